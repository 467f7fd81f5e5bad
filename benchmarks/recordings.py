"""Files as users have them: colour clips, a cube stored by band, a widefield stack, a volume."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np
import tifffile
import zarr
from scene import NOISE, TAPS, Scene, bunny_path, mirrored
from scipy import ndimage, signal

import bigcp
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.diffraction import Lens

PLANAR = Taps.separable([[1.0], TAPS.profile(1), TAPS.profile(2)])
_FIRST_FRAME, _FRAMES, _VIDEO_NOISE, _CRF = 6, 120, 2.0, 18
_BT601 = 6
_EXPOSED = np.linspace(-0.35, 0.35, 9)  # moments, in frame periods
_MATERIALS = 12
_PHOTONS, _OFFSET, _READ_NOISE = 1000, 100, 2.0


@dataclass(frozen=True)
class Recording:
    path: Path
    sharp: np.ndarray
    kernel: Path
    dark: float = 0.0  # the camera's offset

    @property
    def output(self) -> Path:
        return self.path.with_stem("restored")

    def psnr(self, planes: Iterable[np.ndarray], crop: tuple[slice, ...] = ()) -> float:
        """Without the kernel's reach at each face, where some tools wrap around or see zeros."""
        sharp, support = self.sharp[crop], (1, *np.load(self.kernel).shape)[-3:]
        margins = [min(k // 2, n // 4) for k, n in zip(support, sharp.shape, strict=False)]
        depth, *inner = (slice(margin, -margin or None) for margin in margins)
        errors = [
            np.square(np.subtract(found, true, dtype="f4")[*inner]).mean()
            for found, true in zip(planes, sharp, strict=True)
        ]
        return float(10 * np.log10(float(np.ptp(sharp)) ** 2 / np.mean(errors[depth])))


def frames_of(path: Path) -> Iterator[np.ndarray]:
    with av.open(str(path)) as video:
        for frame in video.decode(video=0):
            yield frame.reformat(format="rgb24", interpolation=UNBIASED).to_ndarray()


def video(scene: Scene, shaken: bool = False) -> Recording:
    """Through a lens's blur, or from a camera that shakes."""
    count, step = (8, 4) if scene.small else (_FRAMES, 1)
    frames = islice(frames_of(bunny_path()), _FIRST_FRAME, _FIRST_FRAME + count)
    sharp = np.stack([frame[::step, ::step] for frame in frames])
    path, rng = scene.folder / ("shaken.mp4" if shaken else "soft.mp4"), np.random.default_rng(0)
    with av.open(str(path), "w") as out:
        stream = out.add_stream("libx264", 25, {"crf": str(_CRF)})
        stream.height, stream.width, stream.pix_fmt = *sharp.shape[1:3], "yuv420p"
        stream.codec_context.colorspace = _BT601  # the converter's; untagged HD is read as BT.709
        for n, frame in enumerate(sharp):
            if shaken:
                seen = sum(_moved(frame, n + t).astype("f4") for t in _EXPOSED) / len(_EXPOSED)
                frame[...] = _moved(frame, n)
            else:
                seen = _blurred(frame, (0, 1))
            seen += _VIDEO_NOISE * rng.standard_normal(frame.shape, "f4")
            picture = av.VideoFrame.from_ndarray(seen.round().clip(0, 255).astype("u1"), "rgb24")
            out.mux(stream.encode(picture.reformat(format="yuv420p", interpolation=UNBIASED)))
        out.mux(stream.encode())
    return Recording(path, sharp, _saved(scene, "planar", PLANAR.dense()))


def _moved(frame: np.ndarray, t: float) -> np.ndarray:
    x = 14 * np.sin(0.7 * t) + 6 * np.sin(1.3 * t + 1)
    y = 10 * np.sin(0.55 * t + 2) + 5 * np.sin(1.1 * t)
    shift = np.float32([[1, 0, x], [0, 1, y]])
    return cv2.warpAffine(frame, shift, frame.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def looped(path: Path, times: int) -> Path:
    """A video several times in a row, without encoding it again."""
    longer = path.with_stem(f"{path.stem}-{times}")
    with av.open(str(longer), "w") as out:
        for turn in range(times):
            with av.open(str(path)) as video:
                own = video.streams.video[0]
                stream = out.streams[0] if turn else out.add_stream_from_template(own)
                later = turn * own.duration
                for packet in (packet for packet in video.demux(own) if packet.size):
                    packet.pts, packet.dts = packet.pts + later, packet.dts + later
                    packet.stream = stream
                    out.mux(packet)
    return longer


def cube(scene: Scene) -> Recording:
    """Smooth spectra mixed by frames of the clip, unless a real cube was named."""
    shape = (40, 96, 96) if scene.small else (175, 768, 768)
    if scene.cube:
        values = bigcp.open_volume(scene.cube).squeeze().values.astype("f4")
    else:
        rng = np.random.default_rng(0)
        spectra = ndimage.gaussian_filter1d(rng.random((shape[0], _MATERIALS), "f4"), 4, axis=0)
        shares = scene.sharp[:: len(scene.sharp) // _MATERIALS][:_MATERIALS]
        values = np.tensordot(spectra * 0.7 ** np.arange(_MATERIALS, dtype="f4"), shares, 1)
    sharp = mirrored((values - values.min()) / np.ptp(values), tuple(map(slice, (0, 0, 0), shape)))
    path, rng = scene.folder / "cube.zarr", np.random.default_rng(1)
    stored = zarr.create_array(
        path, shape=shape, chunks=(1, *shape[1:]), dtype="f4", dimension_names=("band", "y", "x")
    )
    for band, plane in enumerate(sharp):
        stored[band] = _blurred(plane, (0, 1)) + NOISE * rng.standard_normal(plane.shape, "f4")
    return Recording(path, sharp, _saved(scene, "planar", PLANAR.dense()))


def stack(scene: Scene) -> Recording:
    """Shells and spots on a dark ground, with photon noise."""
    shape = (16, 64, 64) if scene.small else (64, 256, 256)
    psf = bigcp.open_volume(scene.psf).values if scene.psf else _widefield()
    psf, rng = (psf / psf.sum()).astype("f4"), np.random.default_rng(0)
    wide = np.add(shape, psf.shape) - 1
    z, y, x = np.ogrid[: wide[0], : wide[1], : wide[2]]
    light = np.zeros(wide, "f4")
    for a, b, c in rng.random((wide.prod() // 400_000, 3)) * wide:
        distance = np.sqrt((2.8 * (z - a)) ** 2 + (y - b) ** 2 + (x - c) ** 2, dtype="f4")
        radius = rng.uniform(15, 35)
        light += np.exp(-np.square(distance - radius) / 2) + 0.1 * (distance < radius)
    light += 60 * ndimage.gaussian_filter((rng.random(wide) < 5e-5).astype("f4"), (0.6, 1.2, 1.2))
    seen = signal.fftconvolve(light, psf, "valid").clip(0)
    gain = _PHOTONS / seen.max()
    counts = rng.poisson(gain * seen) + _OFFSET + _READ_NOISE * rng.standard_normal(shape)
    path = scene.folder / "stack.tif"
    tifffile.imwrite(path, counts.round().astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    inner = tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True))
    return Recording(path, gain * light[inner] + _OFFSET, _saved(scene, "widefield", psf), _OFFSET)


def volume(scene: Scene) -> Recording:
    kernel = _saved(scene, "gaussian", TAPS.dense())
    return Recording(scene.store(scene.shape), TAPS.crop(scene.sharp), kernel)


def _widefield() -> np.ndarray:
    """NA 1.4 in oil at 520 nm, on 25×47×47 voxels of 250×90×90 nm."""
    return Lens(1.4, 520, 1.515, 1.515).psf((250, 90, 90), (12, 23, 23), 0)


def _blurred(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    for axis in axes:
        values = ndimage.convolve1d(values, PLANAR.profile(1), axis, "f4")
    return values


def _saved(scene: Scene, name: str, kernel: np.ndarray) -> Path:
    np.save(path := scene.folder / f"{name}.npy", kernel.squeeze())
    return path
