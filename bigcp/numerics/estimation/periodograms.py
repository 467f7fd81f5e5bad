"""Three ways to lay a periodogram's bins before the scene's model: by direction, ring or depth.

Power is in units of the noise's variance. D = 4 sin²(ω/2) is the roughness of a frequency.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from bigcp.numerics.estimation import spectra
from bigcp.numerics.estimation.scene import SceneModel, Term
from bigcp.numerics.estimation.spectra import leakage, roughness, waves

_REACH = 32  # bins: a wide window is for a wide blur, which passes no more
_LOWEST = 2.2  # bins: nearer ones have lost the window's mean
_CORNER = 0.005
_HARMONICS = 6
_LEAST_PASSED = 1e-7
# The usual, the lowest, the highest and the firmness. A softness is the variance of a Gaussian.
_SLOPE, _SOFTNESS = (1.3, 0.7, 1.8, 1e-3), (0.15, 0.0, 0.35, 1e-2)
_SPECIMEN = (0.4, 0.0, 1.5)  # a stack's softness within its planes
_FIRM_SLOPE = 0.05  # rings are too few to tell it
_PATTERN = 1e3  # the factor by which a camera's fixed pattern may differ from its noise, in power
_STRETCHES = (1 / 16, 1 / 2, 4, 32)  # of the roughness along the depth


class Noise(NamedTuple):
    """What a sensor adds, on a grid of frequencies down and across."""

    floors: Sequence[Term]
    veil: float  # white power that is added, to hide what no kernel or floor is exact enough for
    usable: np.ndarray


Sensor = Callable[[np.ndarray, np.ndarray], Noise]


class Planar:
    """A plane's periodogram with its signs kept, as ``rfft2`` lays it out, or a stack of them."""

    def __init__(self, power: np.ndarray, sensor: Sensor) -> None:
        self.side = side = power.shape[-2]
        self._reach = reach = min(side // 2, _REACH)
        rows, columns = np.arange(-reach, reach + (2 * reach < side)), np.arange(reach + 1)
        noise = sensor(rows / side, columns / side)
        used = (np.hypot(rows[:, None], columns) > _LOWEST) & noise.usable
        self._used = np.nonzero(used)
        self.down, self.across = rows[self._used[0]], columns[self._used[1]]
        self.roughness = rough = roughness(self.down / side) + roughness(self.across / side)
        turns = np.outer(2 * np.arange(1, _HARMONICS + 1), np.arctan2(self.down, self.across))
        laws = [Term(-np.log(rough + _CORNER), *_SLOPE), Term(-rough, *_SOFTNESS)]
        laws += map(Term, [*np.cos(turns), *np.sin(turns)])
        floors = [floor._replace(values=floor.values[used]) for floor in noise.floors]
        self.model = SceneModel(power[..., self.down, self.across] + noise.veil, laws, floors)

    def passed(self, taps: np.ndarray) -> np.ndarray:
        """|K|² of a square kernel in each bin."""
        basis = waves(self.side, self._reach, len(taps))
        return self.leaked(spectra.power(basis @ taps.astype(np.float32) @ basis.T))

    def leaked(self, fine: np.ndarray) -> np.ndarray:
        """From power on the grid of ``leakage``, or a stack of such, to each bin."""
        leak = leakage(self.side, self._reach)[1]
        return np.asarray((leak @ fine @ leak[self._reach :].T)[..., *self._used] + _LEAST_PASSED)

    def cepstrum(self, taps: np.ndarray) -> np.ndarray:
        """Of what this kernel leaves unexplained, by lag. A row of zeros is a dip in it."""
        rest = np.zeros((self.side, self.side // 2 + 1))
        rest[self.down, self.across] = self.model.unexplained(self.passed(taps))
        return np.asarray(fft.irfft2(rest, (self.side, self.side)))

    def rings(self) -> np.ndarray:
        """The matrix that takes the mean of the bins in each ring."""
        radii = np.rint(np.hypot(self.down, self.across))
        members = np.equal.outer(radii, np.unique(radii))
        return np.asarray(members / members.sum(axis=0), np.float32)


class Radial:
    """The rings of many small periodograms: cheap enough to ask of every plane and every place."""

    def __init__(self, power: np.ndarray, sensor: Sensor) -> None:
        self._planar = planar = Planar(power, sensor)
        self._rings, (slope, softness, *_) = planar.rings(), planar.model.laws
        slope = slope._replace(values=slope.values @ self._rings, firmness=_FIRM_SLOPE)
        softness = Term(softness.values @ self._rings, *[softness.usual] * 3)
        floors = [f._replace(values=f.values @ self._rings) for f in planar.model.floors]
        self.model = SceneModel(planar.model.power @ self._rings, [slope, softness], floors)

    def misfits(self, kernels: Sequence[np.ndarray]) -> np.ndarray:
        """As (periodograms, kernels)."""
        passed = np.array([self._planar.passed(taps) for taps in kernels]) @ self._rings
        model = replace(self.model, power=np.repeat(self.model.power, len(passed), axis=0))
        misfits = model.fit(np.tile(passed, (len(self.model.power), 1))).misfit
        return misfits.reshape(-1, len(passed))


class Axial:
    """A volume's periodogram, by the frequency along its first axis and the ring in the plane."""

    def __init__(self, power: np.ndarray, sensor: Sensor) -> None:
        self.depth, half = len(power), len(power) // 2
        folded = (power[: half + 1] + power[-np.arange(half + 1)]) / 2
        self._planar = planar = Planar(folded, sensor)
        self._rings = rings = planar.rings()
        axial, leak = leakage(self.depth, half)
        self._leak, along, across = leak[half:], roughness(axial), planar.roughness @ rings
        scenes = [(across + s * along[:, None] + _CORNER) ** -_SLOPE[0] for s in _STRETCHES]
        self._scene = scenes[1]
        first, *others = (np.log(self._leak @ scene).ravel() / _SLOPE[0] for scene in scenes)
        self.roughness = np.add.outer(self._leak @ along, across).ravel()
        each = np.ones((half + 1, 1))
        laws = [Term(first, *_SLOPE), Term(-(each * across).ravel(), *_SPECIMEN)]
        laws += [Term(other - first, 1 / 3, -1, 2) for other in others]
        laws.append(Term(-(self.roughness + laws[1].values), *_SOFTNESS))
        floors = [
            f._replace(values=(each * (f.values @ rings)).ravel()) for f in planar.model.floors
        ]
        pattern = np.outer(self._leak[:, axial == 0], np.ones_like(across))  # the camera's own
        floors.append(Term.floor(pattern.ravel(), 1 / _PATTERN, _PATTERN))
        weights = (each * np.sqrt(np.count_nonzero(rings, axis=0))).ravel()
        power = (planar.model.power @ rings).ravel()
        self.model = SceneModel(power, laws, floors, weights / weights.mean(), steps=8)

    def passed(self, dense: np.ndarray) -> np.ndarray:
        """|K|² of a dense kernel in each bin."""
        side, reach = self._planar.side, min(self._planar.side // 2, _REACH)
        down, across = (waves(side, reach, n) for n in dense.shape[1:])
        planes = down @ dense.astype(np.float32) @ across.T
        whole = np.tensordot(waves(self.depth, self.depth // 2, len(dense)), planes, 1)
        return self._leaked(self._planar.leaked(spectra.power(whole)) @ self._rings)

    def passed_along(self, profiles: Sequence[np.ndarray], planar: np.ndarray) -> np.ndarray:
        """A row for each profile along the first axis, on top of one kernel in the plane."""
        across = self._planar.passed(planar) @ self._rings
        gains = (waves(self.depth, self.depth // 2, len(taps)) @ taps for taps in profiles)
        return np.array([self._leaked(np.outer(spectra.power(gain), across)) for gain in gains])

    def _leaked(self, fine: np.ndarray) -> np.ndarray:
        """From power at the fine frequencies along the first axis, by ring, to each bin."""
        seen = self._leak @ (fine * self._scene) / (self._leak @ self._scene)
        return np.asarray(seen.ravel() + _LEAST_PASSED)
