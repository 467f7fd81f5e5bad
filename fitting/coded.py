"""Draws for the weights that read a codec's errors: coded films and pictures, and uncoded ones."""

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor import codec
from bigcp.methods.sensor.spectrum import calm_windows
from bigcp.numerics.estimation import calm
from fitting import blurs, draws, noises, spectra
from fitting.blurs import Random, between, picked

# Each encoder's share of the draws, and its usual range of quality.
_ENCODERS = {"libx264": (12, 10, 31), "libx265": (2, 14, 30), "mpeg4": (2, 2, 9)}
HABIT = spectra.Habit(too_much=1, decay=0.5, jitter=0.3)
_EACH = 6  # recordings of one scene


def examples(seed: int, library: draws.Library) -> list[spectra.Example]:
    random = np.random.default_rng([seed, 4])
    first_dim = picked(random, {"time": 9, "z": 1})
    name = draws.scene_for(random, library, first_dim, "planar")
    planes = int(random.choice([1, 1, 3, 8, 16, 16, 24]))
    side = int(between(random, 80, 200)) * (1 + (planes == 1))
    truth = draws.varied(random, library[name][0](random, first_dim, (planes, side, side)))
    truth = truth[:, : truth.shape[1] // 2 * 2, : truth.shape[2] // 2 * 2]
    found = []
    for _ in range(_EACH):
        blur = picked(random, blurs.PLANAR)
        kernel = blurs.planar(random, blur, between(random, 0.5, 4))[None]
        clean = blurs.convolved(truth, kernel) * random.choice([1, random.uniform(0.4, 1)])
        kind, observed, step = _recorded(random, clean, is_film=first_dim == "time")
        low, high = np.quantile(observed, (1e-4, 1 - 1e-4))
        if high <= low:
            continue
        observed, clean = (((v - low) / (high - low)).astype("f4") for v in (observed, clean))
        sample, step = Sample.draw(Source(observed), np.std, False), step / (high - low)
        white = spectra.white_level(observed)
        if white < codec.MOST_STEPS * step and (calmest := calm_windows(sample, is_cube=False)):
            power = np.square(calm.windows(observed - clean, 500)).mean(axis=(0, 1))
            evidence = codec.evidence(sample, calmest, white, step)
            found.append(spectra.Example(name, f"{blur} {kind}", evidence, calm.by_ring(power)))
    return found


def _recorded(random: Random, clean: np.ndarray, is_film: bool) -> tuple[str, np.ndarray, float]:
    """The kind of recording, its values, and their step."""
    shares = {name: share * is_film * (len(clean) > 1) for name, (share, *_) in _ENCODERS.items()}
    kind = picked(random, shares | {"uncoded": 6, "jpeg": 2 * is_film})
    white = random.standard_normal(clean.shape)
    if kind == "uncoded":
        step = 1 / random.choice([255, 255, between(random, 40, 4000)])
        grain = noises.coloured(random, white) if random.random() < 0.3 else white
        return kind, step * np.rint(clean / step + between(random, 0.05, 8) * grain), step
    noisy = (clean + between(random, 0.001, 0.035) * white).clip(0, 1)
    if kind == "jpeg":
        return kind, noises.through_jpeg(noisy, int(random.integers(55, 99))), 1 / 255
    levels = random.choice([255, 219])  # the latter in video range
    quality = int(random.integers(*_ENCODERS[kind][1:]))
    coded = noises.through_codec(noisy * levels / 255, quality, kind)
    return kind, np.rint(255 * coded * 255 / levels) / 255, 1 / 255
