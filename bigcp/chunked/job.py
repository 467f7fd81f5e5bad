"""Work that can be done one block at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BlockJob:
    """A function of a 3-D block, and what the planner must know about it.

    The function is picklable, leaves its input alone and returns an array of the same shape.
    The caller adds the halo, clipped at the volume's edges, and trims it off again.
    """

    function: Callable[..., np.ndarray]
    halo: tuple[int, ...]
    # What the function allocates for a padded block of this shape: its result, but not its input.
    peak_bytes: Callable[[tuple[int, ...]], int]
    whole_axes: tuple[int, ...] = ()  # never split
    nanoseconds: float = 300.0  # roughly, per padded voxel on one core
    placed: bool = False  # the function is also told where the padded block starts
    channels: int = 1  # if there are more, the block and its result have them on an axis in front
    threads: int = 1  # that the function may use; see numerics.native.thread_pool
    # For a function whose result depends on where a block's edges lie. It is always given one pane
    # of the last two sides, on planes from one multiple of the first to another, with their halo.
    # It is told which of those planes are ``wanted``, and returns those alone.
    panes: tuple[int, ...] = ()
