"""Motion blur: the path of each place while the shutter is open, as the optical flow shows it.

The flow samples that path once a frame, so a streak is known only up to an error. It is taken as
straight, with a Gaussian error in its length and direction. Its transfer function then has a mean
and a variance at each frequency, and a solver counts the variance as noise.
"""

from functools import cache

import numpy as np

from bigcp.numerics.estimation.flow import CELL, Flow, carried, warped

# The variance of a velocity, in (pixels a frame)², has these parts.
_ALONG, _ANY_WAY = 0.03, 0.005  # of the speed²
_SWERVE = 0.025  # of the acceleration²
_ONE_SIDED = 0.1  # of the speed², where only one neighbour tells of it
_JERK = 0.12  # a central difference of mean places misses this much of the third difference

PHASE_STEPS, DOUBT_STEPS = 32, 8  # to a unit of the table's two arguments
_PHASES, _DOUBTS = 8, 8  # units


def motion(flow: Flow) -> np.ndarray:
    """For each frame and cell: the velocity (x, y), the acceleration, and the trust in both."""
    (ahead, behind), trust = flow.steps, flow.trust[..., None]
    linked = trust.max(axis=(2, 3), keepdims=True) > 0
    velocity = (ahead - behind) / np.maximum(linked.sum(axis=0, dtype=np.float32), 1)
    both = linked[0] & linked[1]
    acceleration = (ahead + behind) * both
    for n in np.flatnonzero(both):
        if both[n - 1] and both[n + 1]:
            jerk = carried(acceleration[n + 1], ahead[n]) - carried(acceleration[n - 1], behind[n])
            velocity[n] -= np.float32(_JERK) * jerk
    sure = trust.prod(axis=0) * both
    return np.concatenate([velocity, acceleration, sure], axis=-1)


def streaks(moving: np.ndarray, shutter: float) -> np.ndarray:
    """From a frame's ``motion``: the streak (x, y) in pixels, and its covariance (xx, xy, yy)."""
    x, y, swerve_x, swerve_y, sure = np.moveaxis(moving, -1, 0)
    speed, swerve = x * x + y * y, swerve_x**2 + swerve_y**2
    even = (_ANY_WAY + _ONE_SIDED * (1 - sure)) * speed + _SWERVE * swerve / 2
    covariance = (
        _ALONG * x * x + _SWERVE * swerve_x**2 + even,
        _ALONG * x * y + _SWERVE * swerve_x * swerve_y,
        _ALONG * y * y + _SWERVE * swerve_y**2 + even,
    )
    return np.stack([shutter * x, shutter * y, *(shutter**2 * c for c in covariance)], axis=-1)


def lag(moving: np.ndarray, shutter: float) -> np.ndarray:
    """How far a blurred frame's scene lies from where it was in the middle of the exposure."""
    return np.float32(shutter**2 / 24) * moving[..., 2:4]  # the mean of a·t² / 2


def fastest(moving: np.ndarray) -> float:
    """The highest speed in some ``motion``, but for a few stray cells."""
    return float(np.quantile(np.hypot(moving[..., 0], moving[..., 1]), 0.99))


def blurred(frame: np.ndarray, moving: np.ndarray, shutter: float) -> np.ndarray:
    """A sharp frame's mean along its streaks, taken about once a pixel."""
    streak, late = np.float32(shutter) * moving[..., :2], lag(moving, shutter)
    count = int(fastest(streak)) + 2
    times = (np.arange(count, dtype=np.float32) + 0.5) / count - 0.5
    return np.asarray(sum(warped(frame, t * streak - late, CELL) for t in times) / count)


@cache
def transfer_table() -> np.ndarray:
    """The mean and variance of the transfer function, by |f · streak| and π √(f · covariance f)."""
    times = (np.arange(64) + 0.5) / 64
    phase = np.pi * times * (np.arange(_PHASES * PHASE_STEPS) / PHASE_STEPS)[:, None, None]
    doubt = (times * (np.arange(_DOUBTS * DOUBT_STEPS) / DOUBT_STEPS)[:, None]) ** 2
    mean = (np.cos(phase) * np.exp(-doubt / 2)).mean(axis=-1)
    square = (2 * (1 - times) * np.cos(2 * phase) * np.exp(-2 * doubt)).mean(axis=-1)
    fade = np.clip(np.linspace(_PHASES / 2, 0, len(mean)), 0, 1)[:, None]
    return np.stack([mean * fade, np.maximum(square - mean**2, 0)], axis=-1).astype(np.float32)
