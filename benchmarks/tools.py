"""The command that each tool's user would run on a recording."""

import io
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import richardson_lucy
import tifffile
from dask.system import CPU_COUNT
from recordings import Recording

import bigcp
from bigcp.io.formats.video.codecs import H264, OPTIONS

_ROOT = Path(__file__).resolve().parents[1]
_COPY = "import sys, bigcp; bigcp.save_volume(bigcp.open_volume(sys.argv[1]), sys.argv[2])"
_FILTERS = {
    "`hqdn3d`, `unsharp`": "hqdn3d,unsharp",
    "`nlmeans`, `unsharp`": "nlmeans,unsharp",
    "transcode": "null",
}
_COUNTS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
_CROP = (64, 160, 160)
_DECONWOLF_ITERATIONS = 50


@dataclass(frozen=True)
class Tool:
    name: str
    command: Sequence[object]
    environment: Mapping[str, str] = field(default_factory=dict)
    adds: float = 0.0  # to its output, before that is scored


def ours(recording: Recording, given: bool, commit: str | None = None) -> Tool:
    name = "bigcp" + f" at {commit}" * bool(commit) + (", kernel given" if given else ", blind")
    words = [
        "deconvolve",
        recording.path,
        recording.output,
        *["--kernel", recording.kernel] * given,
    ]
    tree = _checkout(recording.path.parent, commit) if commit else _ROOT
    return Tool(name, [sys.executable, "-P", "-m", "bigcp", *words], {"PYTHONPATH": str(tree)})


def copy(recording: Recording) -> Tool:
    return Tool("a copy", [sys.executable, "-c", _COPY, recording.path, recording.output])


def ffmpeg(recording: Recording) -> Iterator[Tool]:
    if not _is_on_path("ffmpeg"):
        return
    encoder = ["-c:v", "libx264", "-crf", OPTIONS[H264]["crf"], "-preset", OPTIONS[H264]["preset"]]
    for name, filters in _FILTERS.items():
        words = ["-nostdin", "-i", recording.path, "-vf", filters, *encoder, recording.output]
        yield Tool(f"FFmpeg, {name}", ["ffmpeg", *words])


def libraries(recording: Recording) -> Iterator[Tool]:
    is_planar = np.load(recording.kernel).ndim < 3  # RedLionfish then diverges
    for library in ["scikit-image"] if is_planar else richardson_lucy.LIBRARIES:
        count = _best_count(library, recording)
        files = recording.path, recording.kernel, recording.output
        command = [sys.executable, richardson_lucy.__file__, library, *files, recording.dark, count]
        yield Tool(f"{library}, {count} iterations", command)


def deconwolf(recording: Recording) -> Iterator[Tool]:
    """It reads only TIFF, and gets the stack without its offset, like the others."""
    if not _is_on_path("dw"):
        return
    files = {
        recording.path.with_stem("light"): tifffile.imread(recording.path) - recording.dark,
        recording.kernel.with_suffix(".tif"): np.load(recording.kernel),
    }
    for path, values in files.items():
        tifffile.imwrite(path, values.clip(0).astype("f4"), imagej=True, metadata={"axes": "ZYX"})
    options = ["--iter", _DECONWOLF_ITERATIONS, "--threads", CPU_COUNT, "--float"]
    command = ["dw", *options, "--out", recording.output, *files]
    yield Tool(f"deconwolf, {_DECONWOLF_ITERATIONS} iterations", command, adds=recording.dark)


def _best_count(library: str, recording: Recording) -> int:
    """Of iterations, by the truth in the middle of the volume."""
    spans = zip(recording.sharp.shape, _CROP, strict=True)
    crop = tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in spans)
    observed, psf = bigcp.open_volume(recording.path)[crop].values, np.load(recording.kernel)
    scores: list[tuple[float, int]] = []
    for count in _COUNTS:
        sharp = richardson_lucy.restored(library, observed, psf, recording.dark, count)
        scores.append((recording.psnr(sharp, crop), count))
        if max(scores) not in scores[-2:]:  # it has fallen twice
            break
    return max(scores)[1]


@cache
def _is_on_path(program: str) -> bool:
    if not (found := shutil.which(program)):
        print(f"{program} is not on the PATH, so it is left out.", file=sys.stderr)
    return bool(found)


@cache
def _checkout(folder: Path, commit: str) -> Path:
    command = ["git", "archive", "--", commit, "bigcp"]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(f"this clone has no commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / "earlier", filter="data")
    return folder / "earlier"
