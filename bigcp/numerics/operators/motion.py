"""The part of a model that follows a video's motion: its flow, and the streaks that this shows."""

from dataclasses import dataclass, field
from math import prod
from typing import Any, Self

import numpy as np

from bigcp import stopping
from bigcp.numerics.estimation import shutter
from bigcp.numerics.estimation.flow import Flow, inpainted
from bigcp.numerics.operators import streaks
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Part
from bigcp.numerics.solvers import merge
from bigcp.numerics.solvers.tiles import STEP

UNIT = 16  # pixels: panes and their margins are multiples of it
_MARGIN = 48  # pixels around a pane
_FRAMES_IN_PASSING = 80  # of float32, whatever the length of the run


@dataclass(frozen=True, eq=False)
class Motion(Part):
    """The flow is that of a whole picture, so a large frame is always cut into the same panes."""

    pane: tuple[int, ...]  # its height and width
    shutters: tuple[float, ...] = ()  # each shot has one of them, or none
    travels: bool = False  # the scene moves several pixels a frame, along a smooth path
    stated: bool = False  # the one shutter holds everywhere
    side: int = 64  # of the tiles in which streaks are undone
    longest: float = 0.0  # of the streaks in the sample, in pixels
    shown: dict[str, Any] = field(default_factory=dict)  # a "frame", and "streaks" (x, y, dx, dy)

    def reach(self, before: Shape) -> Shape:
        """Together with that of the solver before it."""
        frames, *sides = before
        frames += STEP * -(-merge.REACH // STEP) * bool(self.shutters)
        return frames, *(UNIT * -(-max(n, _MARGIN) // UNIT) for n in sides)

    @property
    def nanoseconds(self) -> float:
        """Roughly, per voxel on one core."""
        return 25 + 150 * bool(self.shutters)

    def peak_bytes(self, sharp: Shape) -> int:
        return 4 * ((1 + bool(self.shutters)) * sharp[0] + _FRAMES_IN_PASSING) * prod(sharp[1:])

    def on(self, frames: np.ndarray, first: int, wanted: range) -> "Moving":
        """For a run from frame ``first`` on. Only its ``wanted`` frames lose their streaks."""
        flow = Flow.of(frames, first)
        if not self.shutters:
            return Moving(flow, wanted, {}, self.side)
        moving = streaks.motion(flow)
        opened = self._opened(frames, flow, moving, wanted)
        views = merge.views(frames, flow, moving, opened, self.side)
        return Moving(flow, wanted, views, self.side)

    def streaked(self, observed: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """The sharp frames, blurred along the streaks of the observed ones, whose range is 1."""
        flow, result = Flow.of(observed), sharp.copy()
        moving = streaks.motion(flow)
        for n, open_for in self._opened(observed, flow, moving, range(len(sharp))).items():
            result[n] = streaks.blurred(sharp[n], moving[n], open_for)
        return result

    def _opened(
        self, frames: np.ndarray, flow: Flow, moving: np.ndarray, wanted: range
    ) -> dict[int, float]:
        """The shutter of each wanted frame."""
        if self.stated:
            return dict.fromkeys(wanted, self.shutters[0])
        found = shutter.followed(frames, flow, moving, self.shutters, wanted)
        return dict(zip(wanted, found, strict=True))

    def words(self) -> str:
        """For the summary; none without streaks."""
        shutters = " or ".join(f"{value:g}" for value in self.shutters)
        return shutters and (
            f"motion blur: shutter {shutters}, streaks of up to {self.longest:.0f} pixels"
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{**stored, **{name: tuple(stored[name]) for name in ("pane", "shutters")}})


@dataclass(frozen=True, eq=False)
class Moving:
    """The motion of one run of frames, which its luma and chroma share."""

    flow: Flow
    wanted: range
    views: dict[int, list[merge.View]]  # for each frame that has streaks to undo
    side: int

    @property
    def needed(self) -> range:
        """The frames that the wanted ones are merged from."""
        frames = [*self.wanted, *(view.frame for views in self.views.values() for view in views)]
        return range(min(frames), max(frames) + 1)

    def unstreaked(self, frames: np.ndarray) -> np.ndarray:
        """The wanted ones of ``frames``, which have the flow's size or half of it."""
        result, scale = frames[self.wanted.start : self.wanted.stop], self.flow.scale_of(frames)
        result = result.copy() if self.views else result
        for n, views in self.views.items():
            stopping.check()
            result[n - self.wanted.start] = merge.merged(frames, views, self.side // scale, scale)
        return result


def completed(values: np.ndarray, at_least: np.ndarray | None) -> np.ndarray:
    """Frames that have no holes: saturated pixels as recorded, and the rest filled smoothly."""
    frames = values if at_least is None else np.fmax(values, at_least)
    for n in np.flatnonzero(np.isnan(frames.sum(axis=(1, 2)))):
        frames = frames.copy() if frames is values else frames
        frames[n] = inpainted(frames[n])
    return frames
