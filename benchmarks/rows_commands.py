"""Whole commands against the same commands at an earlier commit, and against a plain copy."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import recordings
from dask.utils import format_bytes
from measure import Row, at_least, at_most, seconds, sides
from recordings import Recording
from scene import TAPS, Scene

import bigcp

BASELINE = "215546f"
WITHOUT_FLOW = "1b0ff89"  # the last to restore a video as any other volume
_HERE = Path(__file__).resolve().parent
_COMMAND = """
import sys
from bigcp.cli import main
code = main(sys.argv[1:])
import measure
print(measure.peak_resident())
sys.exit(code)
"""
_COPY = """
import sys, bigcp
bigcp.save_volume(bigcp.open_volume(sys.argv[1]), sys.argv[2])
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int
    psnr: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.psnr:.2f} dB)"


def video(scene: Scene) -> Iterator[Row]:
    clip = recordings.video(scene)
    what = f"{len(clip.sharp)} colour frames of {sides(clip.sharp.shape[1:3])}, mp4 to mp4"
    row, new, _ = _against_baseline(scene, clip, f"{what}, kernel given", 5)
    yield row
    blind = _run(_HERE.parent, clip, given=False)
    yield at_most("time of the same blind", blind.seconds / new.seconds, 1.5, str(blind))


def motion(scene: Scene) -> Iterator[Row]:
    for blur, shaken in (("a lens's blur", False), ("streaks", True)):
        clip = recordings.long_video(scene, shaken)
        what = f"{len(clip.sharp)} frames with {blur}, blind, against {WITHOUT_FLOW}"
        yield _against_baseline(scene, clip, what, 1.5, given=False, commit=WITHOUT_FLOW)[0]


def length(scene: Scene) -> Iterator[Row]:
    """The shorter video already gives two threads the largest blocks."""
    clip, peaks = recordings.long_video(scene), {}
    for times in (2, 8):
        arguments = ["deconvolve", recordings.looped(clip.path, times), out := _output(clip)]
        peaks[times * len(clip.sharp)] = int(_python(_HERE.parent, _COMMAND, arguments).split()[-1])
        _remove(out)
    detail = "; ".join(f"{format_bytes(peak)} for {n} frames" for n, peak in peaks.items())
    short, long = peaks.values()
    yield at_most("peak memory on a video four times as long", long / short, 1.15, detail)


def cube(scene: Scene) -> Iterator[Row]:
    bands = recordings.cube(scene)
    what = f"a cube of {sides(bands.sharp.shape)}, one band to a chunk, blind"
    yield _against_baseline(scene, bands, what, 3, given=False)[0]


def stack(scene: Scene) -> Iterator[Row]:
    planes = recordings.stack(scene)
    what = f"a stack of {sides(planes.sharp.shape)} with a widefield PSF"
    row, new, old = _against_baseline(scene, planes, what, 3)
    yield row
    detail = f"{format_bytes(new.peak)} against {format_bytes(old.peak)}"
    yield at_most("peak memory of the same", new.peak / old.peak, 0.5, detail)


def volume(scene: Scene) -> Iterator[Row]:
    np.save(kernel := scene.folder / "gaussian.npy", TAPS.dense())
    stored = Recording(scene.store(scene.shape), TAPS.crop(scene.sharp), kernel)
    yield _against_baseline(scene, stored, "the volume, zarr to zarr, kernel given", 1.5)[0]


def _against_baseline(
    scene: Scene,
    recording: Recording,
    what: str,
    target: float,
    given: bool = True,
    commit: str = BASELINE,
) -> tuple[Row, Run, Run]:
    trees = (_HERE.parent, _baseline(scene.folder, commit))
    # The first run of each fills Numba's cache and the disk's, so the better of two counts.
    runs = [[_run(tree, recording, given) for tree in trees] for _ in range(2)]
    new, old = (min(some, key=lambda run: run.seconds) for some in zip(*runs, strict=True))
    out = _output(recording)
    copy = seconds(lambda: _python(_HERE.parent, _COPY, [recording.path, out]))
    _remove(out)
    detail = f"{new} against {old}; a plain copy takes {copy:.1f} s"
    return at_least(f"speed on {what}", old.seconds / new.seconds, target, detail), new, old


def _run(tree: Path, recording: Recording, given: bool) -> Run:
    out, printed = _output(recording), []
    arguments = ["deconvolve", recording.path, out, *["--kernel", recording.kernel] * given]
    took = seconds(lambda: printed.append(_python(tree, _COMMAND, arguments)))
    run = Run(took, int(printed[0].split()[-1]), np.nan)
    is_video = out.suffix == ".mp4"
    planes = recordings.frames_of(out) if is_video else bigcp.open_volume(out).values
    pairs = zip(planes, recording.sharp, strict=True)
    error = np.mean([np.square(np.subtract(a, b, dtype="f4")).mean() for a, b in pairs])
    _remove(out)
    return replace(run, psnr=10 * np.log10(float(np.ptp(recording.sharp)) ** 2 / error))


def _python(tree: Path, program: str, arguments: Sequence[object]) -> str:
    """In a fresh process that imports the bigcp in ``tree``."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (tree, _HERE)))}
    command = [sys.executable, "-P", "-c", program, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"the bigcp in {tree} failed:\n{done.stderr}")
    return done.stdout


@cache
def _baseline(folder: Path, commit: str) -> Path:
    command = ["git", "archive", commit, "bigcp"]
    done = subprocess.run(command, cwd=_HERE.parent, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(f"this row needs commit {commit}; run it in a full clone")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / commit, filter="data")
    return folder / commit


def _output(recording: Recording) -> Path:
    return recording.path.with_stem("restored")


def _remove(out: Path) -> None:
    for path in out.parent.glob(f"{out.name}*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
