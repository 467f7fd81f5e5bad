"""Random noise and faults for the draws, on values from 0 to about 1."""

import io
from typing import Any

import av
import numpy as np
from PIL import Image
from scipy import fft, ndimage

from fitting.blurs import Random, between, picked

KINDS: dict[str, dict[str, float]] = {
    "time": {"white": 3, "grain": 2, "photons": 2, "codec": 4, "clipped": 1, "hot": 1, "clean": 1},
    "band": {"white": 3, "levels": 2, "photons": 2, "stripes": 2, "clean": 0.5},
    "z": {"white": 3, "grain": 2, "photons": 2, "magnitude": 2, "masked": 0.5, "clean": 0.5},
}
KINDS["time"] |= {"camera": 0.5, "speckle": 0.2}
KINDS["z"] |= {"dim": 0.8}


def recorded(random: Random, clean: np.ndarray, kind: str) -> np.ndarray:
    level = between(random, 0.002, 0.035 if random.random() < 0.8 else 0.15)
    white = random.standard_normal(clean.shape, np.float32)
    noisy = clean + level * white
    if kind == "grain":
        return clean + level * _growth(random, clean) * coloured(random, white)
    if kind == "camera":
        grain = coloured(random, white, picked(random, {"film": 1, "blotchy": 2}))
        noisy = clean + level * _growth(random, clean) * grain
        return through_jpeg(noisy, int(random.integers(88, 101)))
    if kind in ("photons", "few photons"):
        peak = 0.3 / level**2 if kind == "photons" else between(random, 30, 6000)
        counts = (
            random.poisson(peak * (clean / clean.max()).clip(0)) + random.uniform(0.3, 2) * white
        )
        return counts * clean.max() / peak
    if kind == "dim":
        photon = np.ptp(clean) / between(random, 0.3, 20) + 1e-6
        return clean.min() + photon * random.poisson((clean - clean.min()) / photon)
    if kind == "speckle":
        looks = between(random, 2, 50)
        return clean * random.gamma(looks, 1 / looks, clean.shape)
    if kind == "codec":
        return through_codec(clean + min(level, 0.03) * white, int(random.integers(15, 28)))
    if kind == "photograph":
        fine = ndimage.gaussian_filter(white, (0, *[random.uniform(0, 0.45)] * 2))
        return np.rint(255 * (clean + random.uniform(0.002, 0.007) * fine)) / 255
    if kind == "clipped":
        return np.minimum(noisy, np.quantile(noisy, random.uniform(0.95, 0.995)))
    if kind == "hot":
        return np.where(random.random(clean.shape[1:]) < 4e-4, 1.05, noisy)
    if kind == "clean":
        return np.rint(255 * clean) / 255 if random.random() < 0.6 else clean
    if kind == "magnitude":
        return np.abs(noisy + 1j * level * random.standard_normal(clean.shape))
    if kind == "masked":
        y, x = np.ix_(*(np.linspace(-1, 1, n) for n in clean.shape[1:]))
        return np.where(np.hypot(y, x) > random.uniform(0.7, 1.1), np.nan, noisy)
    if kind in ("levels", "stripes"):
        curve = ndimage.gaussian_filter1d(random.normal(size=len(clean)), 2, axis=0)
        noisy = clean + level * np.exp(curve / curve.std() / 2)[:, None, None] * white
    if kind == "stripes":
        columns = (len(clean), 1, clean.shape[2])
        noisy = (noisy + random.normal(0, level / 2, columns)) * (random.random(columns) > 2e-3)
    return noisy


def _growth(random: Random, clean: np.ndarray) -> np.ndarray:
    """The noise at each voxel, over its rms: mostly even, or else higher where it is bright."""
    variance = 1 + (random.random() < 0.25) * between(random, 1, 20) * clean.clip(0)
    return np.asarray(np.sqrt(variance / variance.mean()))


def coloured(random: Random, white: np.ndarray, kind: str = "") -> np.ndarray:
    """Noise of unit rms, as film, a camera, resampling or a scanner's reconstruction leave it."""
    down, across = np.meshgrid(
        fft.fftfreq(white.shape[1]), fft.rfftfreq(white.shape[2]), indexing="ij"
    )
    stretch = random.choice([1, 1, 1, between(random, 0.5, 2)])
    down, across, edge = np.abs(down) * stretch, across / stretch, random.uniform(0.22, 0.5)
    radius = np.hypot(down, across)
    bell = np.exp(-2 * (np.pi * between(random, 0.4, 1.3) * radius) ** 2)
    knee = between(random, 0.04, 0.25)
    taps = np.exp(-np.square(np.arange(-3, 4) / random.uniform(0.45, 1)) / 2)
    sampled = [
        np.cos(2 * np.pi * np.multiply.outer(f, range(-3, 4))) @ taps for f in (down, across)
    ]
    gains = {
        "film": (6, sampled[0] * sampled[1]),
        "wide": (2, bell),
        "mixed": (2, np.hypot(bell, between(random, 0.03, 0.5))),
        "blotchy": (4, np.sqrt(bell) * (1 + (radius / knee) ** 2) ** -random.uniform(0.15, 0.9)),
        "linear": (2, np.square(np.sinc(down / edge / 2) * np.sinc(across / edge / 2))),
        "zero-filled": (2, (np.maximum(down, across) < edge) * bell ** random.choice([0, 0.3])),
        "back-projected": (
            2,
            np.sqrt(radius + 0.02) * np.cos(np.pi / 2 * np.minimum(radius / edge / 1.3, 1)),
        ),
    }
    kind = kind or picked(random, {name: share for name, (share, _) in gains.items()})
    grain = fft.irfft2(fft.rfft2(white) * gains[kind][1], white.shape[1:])
    if random.random() < 0.12:
        grain = ndimage.gaussian_filter1d(grain, random.uniform(0.3, 0.7), axis=0)
    return np.asarray(grain / grain.std())


def through_jpeg(frames: np.ndarray, quality: int) -> np.ndarray:
    files = [io.BytesIO() for _ in frames]
    for frame, file in zip(np.rint(255 * frames.clip(0, 1)).astype(np.uint8), files, strict=True):
        Image.fromarray(frame).save(file, "JPEG", quality=quality)
    return np.array([Image.open(file) for file in files], float) / 255


def through_codec(frames: np.ndarray, quality: int, encoder: str = "libx264") -> np.ndarray:
    """``quality`` is a constant rate factor, or MPEG-4's quantiser."""
    # With its assembly code, x264 gives other bytes each time.
    options = {
        "libx264": {"crf": str(quality), "x264-params": "no-asm=1"},
        "libx265": {"crf": str(quality), "x265-params": "log-level=none:pools=none"},
        "mpeg4": {"qmin": str(quality), "qmax": str(quality)},
    }[encoder]
    file, height = io.BytesIO(), frames.shape[1]
    with av.open(file, "w", format="mp4") as video:
        stream: Any = video.add_stream(encoder, 25, {"threads": "1", **options})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "yuv420p"
        for frame in np.rint(255 * frames.clip(0, 1)).astype(np.uint8):
            planes = np.vstack([frame, np.full_like(frame[::2], 128)])
            video.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv420p")))
        video.mux(stream.encode())
    file.seek(0)
    with av.open(file, "r") as played:
        return np.array([f.to_ndarray()[:height] for f in played.decode(video=0)], float) / 255
