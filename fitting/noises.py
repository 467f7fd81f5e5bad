"""Random noise and faults for the draws, on values from 0 to about 1."""

import io

import av
import numpy as np
from scipy import ndimage

from fitting.blurs import Random, between

KINDS: dict[str, dict[str, float]] = {
    "time": {"white": 3, "grain": 2, "photons": 2, "codec": 3, "clipped": 1, "hot": 1, "clean": 1},
    "band": {"white": 3, "levels": 2, "photons": 2, "stripes": 2, "clean": 0.5},
    "z": {"white": 3, "grain": 2, "photons": 2, "magnitude": 2, "masked": 0.5, "clean": 0.5},
}


def recorded(random: Random, clean: np.ndarray, kind: str) -> np.ndarray:
    level = between(random, 0.002, 0.035 if random.random() < 0.9 else 0.15)
    white = random.standard_normal(clean.shape, np.float32)
    noisy = clean + level * white
    if kind == "grain":
        grain = ndimage.gaussian_filter(white, (0, *[random.uniform(0.45, 1)] * 2))
        return clean + level * grain / grain.std()
    if kind in ("photons", "few photons"):
        peak = 0.3 / level**2 if kind == "photons" else between(random, 30, 6000)
        counts = (
            random.poisson(peak * (clean / clean.max()).clip(0)) + random.uniform(0.3, 2) * white
        )
        return counts * clean.max() / peak
    if kind == "codec":
        return _through_h264(clean + min(level, 0.03) * white, int(random.integers(15, 28)))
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


def _through_h264(frames: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as video:
        stream = video.add_stream("libx264", 25, {"crf": str(quality), "threads": "1"})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray"
        for frame in np.rint(255 * frames.clip(0, 1)).astype(np.uint8):
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        video.mux(stream.encode())
    file.seek(0)
    with av.open(file, "r") as played:
        return np.array([f.to_ndarray(format="gray") for f in played.decode(video=0)], float) / 255
