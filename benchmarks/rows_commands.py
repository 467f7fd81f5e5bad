"""Whole commands from file to file: ours, the ones that a user would pick instead, and a copy."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import recordings
import tools
from measure import Comparison, Run, process, sides
from recordings import Recording
from scene import Scene
from tools import Tool

import bigcp

_LONG = 60  # seconds: a run that takes longer is not repeated


def video(scene: Scene) -> Comparison:
    clip = recordings.video(scene)
    work = f"{len(clip.sharp)} soft frames of {sides(clip.sharp.shape[2:0:-1])}, mp4"
    return _compared(scene, work, clip, [False], tools.ffmpeg(clip))


def shaken(scene: Scene) -> Comparison:
    clip = recordings.video(scene, shaken=True)
    others = (tool for tool in tools.ffmpeg(clip) if "nlmeans" not in tool.name)
    return _compared(scene, "the same with streaks", clip, [False], others)


def cube(scene: Scene) -> Comparison:
    bands = recordings.cube(scene)
    work = f"a cube of {sides(bands.sharp.shape)}, zarr"
    return _compared(scene, work, bands, [False], [*tools.libraries(bands), tools.copy(bands)])


def stack(scene: Scene) -> Comparison:
    planes = recordings.stack(scene)
    work = f"a widefield stack of {sides(planes.sharp.shape)}, TIFF"
    others = [*tools.libraries(planes), *tools.deconwolf(planes), tools.copy(planes)]
    return _compared(scene, work, planes, [True], others)


def volume(scene: Scene) -> Comparison:
    stored = recordings.volume(scene)
    work = f"a volume of {sides(stored.sharp.shape)}, zarr"
    others = [*tools.libraries(stored), tools.copy(stored)]
    return _compared(scene, work, stored, [True, False], others)


def length(scene: Scene) -> Comparison:
    """The shorter video already gives two threads the largest blocks."""
    clip, runs = recordings.video(scene), []
    for times in (2, 8):
        longer = Recording(recordings.looped(clip.path, times), clip.sharp, clip.kernel)
        tool = tools.ours(longer, given=False)
        runs.append(
            Run(f"{times * len(clip.sharp)} frames", *process(tool.command, tool.environment))
        )
        _remove(longer.output)
    return Comparison("a longer video", runs)


def _compared(
    scene: Scene, work: str, recording: Recording, given: Sequence[bool], others: Iterable[Tool]
) -> Comparison:
    commits = (None, scene.against) if scene.against else (None,)
    every = [*(tools.ours(recording, one, commit) for one in given for commit in commits), *others]
    # The first turn fills Numba's cache and the disk's, so the better of two counts.
    first = [_run(tool, recording) for tool in every]
    best = [
        run if run.seconds > _LONG else min(run, _run(tool, recording), key=lambda r: r.seconds)
        for tool, run in zip(every, first, strict=True)
    ]
    return Comparison(work, best)


def _run(tool: Tool, recording: Recording) -> Run:
    took, peak = process(tool.command, tool.environment)
    if recording.output.suffix == ".mp4":
        psnr = recording.psnr(recordings.frames_of(recording.output))
    else:
        psnr = recording.psnr(bigcp.open_volume(recording.output).values + tool.adds)
    _remove(recording.output)
    return Run(tool.name, took, peak, psnr)


def _remove(out: Path) -> None:
    for path in out.parent.glob(f"{out.name}*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
