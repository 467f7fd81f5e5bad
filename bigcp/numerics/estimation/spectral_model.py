"""The power spectrum of a blurred, noisy scene, and its fit to a periodogram.

    power = leak(|K|² · S) · gain[first-axis frequency] + σ²
    S = Σ₃ exp(level) · (corner + a·D₀ + b·D₁ + D₂/b)^−p · Π_axis (1 − β·D_axis)²,  D = 4 sin²(ω/2)

The scene S is three anisotropic power laws, with the slight softness β of any sampled picture.
Motion and spectra follow no power law, so along time and bands each frequency has a free gain.

    loss = log(mean squared log-ratio) − λ·log‖k‖² + weak priors on the scene
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigcp.numerics.estimation.levenberg import Derivatives, minimise
from bigcp.numerics.estimation.spectra import along, leakage
from bigcp.numerics.psf.profiles import Profile

_WIDTH_PENALTY = 0.04  # λ
_LEAST_MISFIT = 1e-4
_DELTA = 1e-6

# Rows of (start, lowest, highest, prior mean, prior weight). The levels start relative to the data.
_LAWS = [
    [(level, -25, 30, 0, 0), (-3, -8, 3, 0, 0), (a, -8, 10, 0, 0), (0, -2, 2, 0, 0), p]
    for level, a in ((0, 0), (-1, 3), (-2, -2))
    for p in [(1.3, 0.3, 2, 1.4, 0.1)]
]
_SOFTNESS = (0.08, 0, 0.15, 0.09, 2)
_NOISE = (0, -0.1, 0.1, 0, 0)
_GAIN = (0, -3, 3, 0, 0.005)
_SOFT, _SIGMA, _GAINS = 15, 18, 19  # where these begin among the parameters


@dataclass(frozen=True, eq=False)
class Fit:
    loss: float
    scene: np.ndarray
    blurs: tuple[Profile, ...]


class SpectralModel:
    """A model of ``power``, a folded periodogram over ``window``, in units of the noise variance.

    With a window one deep it may also be a stack of them, one for each of a cube's components.
    ``floor`` is the noise's own power in it. Only the ``usable`` frequencies are fitted.
    """

    def __init__(
        self,
        power: np.ndarray,
        window: Sequence[int],
        free_gains: bool,
        floor: np.ndarray | float = 1.0,
        usable: np.ndarray | bool = True,
    ) -> None:
        self._floor = np.asarray(floor, np.float32)
        self._logs = np.log(np.maximum(power, 1e-3)).astype(np.float32)
        self._frequencies, self._leaks = zip(*map(leakage, window), strict=True)
        planes = window[0] == 1 < len(power)
        if planes:
            self._frequencies = (np.linspace(0, np.pi, len(power)), *self._frequencies[1:])
            self._leaks = (np.eye(len(power), dtype=np.float32), *self._leaks[1:])
        self._d = [
            along((4 * np.sin(omega / 2) ** 2).astype(np.float32), axis)
            for axis, omega in enumerate(self._frequencies)
        ]
        used = np.ones(power.shape, np.float32) * usable
        used[: None if planes else 2, :2, :2] = 0  # each window has lost its mean
        self._weights = used / np.sqrt(used.sum())
        self._gains = len(power) if free_gains else 0
        rows = [row for law in _LAWS for row in law] + [_SOFTNESS] * 3 + [_NOISE]
        self._table = np.array(rows + [_GAIN] * self._gains, float)
        self._table[:_SOFT:5, 0] += self._logs[tuple(n // 4 for n in power.shape)]

    def fit(
        self,
        blurs: Sequence[Profile],
        after: Fit | None = None,
        steps: int = 40,
        tolerance: float = 1e-3,
        scene_only: bool = False,
    ) -> Fit:
        """The fit at the loss's nearest minimum, from these blurs and an earlier fit's scene."""
        scene = after.scene if after else self._table[:, 0]
        start = np.concatenate([scene, *(blur.parameters for blur in blurs)])
        bounds = np.vstack([self._table[:, 1:3], *(blur.bounds() for blur in blurs)])
        if scene_only:
            bounds[len(scene) :] = start[len(scene) :, None]
        functions = partial(self._loss, blurs), partial(self._derivatives, blurs)
        loss, point = minimise(*functions, start, bounds, steps, tolerance)
        return Fit(loss, *self._unpack(blurs, point))

    def power(self, fit: Fit) -> np.ndarray:
        return self._predict(fit.scene, fit.blurs)[0]

    def _unpack(
        self, blurs: Sequence[Profile], point: np.ndarray
    ) -> tuple[np.ndarray, tuple[Profile, ...]]:
        ends = np.cumsum([len(self._table), *(len(blur.parameters) for blur in blurs)])
        scene, *rest = np.split(point, ends[:-1])
        return scene, tuple(map(Profile.at, blurs, rest))

    def _predict(self, scene: np.ndarray, blurs: Sequence[Profile]) -> tuple[np.ndarray, float]:
        """The expected periodogram, and the penalty on these parameters."""
        responses = [blur.response(blur.parameters[None], self._frequencies) for blur in blurs]
        laws = sum(self._law(law)[0] for law in scene[:_SOFT].reshape(3, 5))
        signal = self._leak(laws * self._passed(scene, responses)) * self._gain(scene)
        return signal + self._noise(scene), self._penalty(scene, responses)

    def _loss(self, blurs: Sequence[Profile], point: np.ndarray) -> float:
        power, penalty = self._predict(*self._unpack(blurs, point))
        return float(np.log(self._misfit(power)[1]) + penalty)

    def _derivatives(self, blurs: Sequence[Profile], point: np.ndarray) -> Derivatives:
        scene, blurs = self._unpack(blurs, point)
        responses = [blur.response(_nudged(blur.parameters), self._frequencies) for blur in blurs]
        fine, slopes = self._fine_slopes(scene, responses)
        gain, noise = self._gain(scene), self._noise(scene)
        signal, leaked = self._leak(fine) * gain, self._leak(slopes) * gain
        by_gain = along(np.eye(len(signal), dtype=np.float32)[: self._gains], 0) * signal
        by_noise = np.broadcast_to(noise, signal.shape)[None]
        jacobian = np.concatenate([leaked[:_SIGMA], by_noise, by_gain, leaked[_SIGMA:]])
        jacobian = (jacobian * (self._weights / (signal + noise))).reshape(len(point), -1)
        ratios, misfit = self._misfit(signal + noise)
        _, _, _, mean, weight = self._table.T
        by_width = [-_WIDTH_PENALTY * np.log(n[1:] / n[0]) / _DELTA for _, n in responses]
        gradient = np.concatenate([2 * weight * (scene - mean), *by_width])
        curvature = np.diag(np.pad(2 * weight, (0, len(point) - len(scene))))
        return (
            float(np.log(misfit) + self._penalty(scene, responses)),
            gradient + 2 * (jacobian @ ratios) / misfit,
            curvature + 2 * (jacobian @ jacobian.T) / misfit,
        )

    def _fine_slopes(
        self, scene: np.ndarray, responses: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """|K|²·S before leakage, and its derivatives in the laws, the softness and the blurs."""
        passed = self._passed(scene, responses)
        count = _SIGMA + sum(len(power) - 1 for power, _ in responses)
        slopes = np.empty((count, *passed.shape), np.float32)
        for at in range(0, _SOFT, 5):
            law, base, (corner, first, down, across) = self._law(scene[at : at + 5])
            law *= passed
            by_base = law * np.float32(-scene[at + 4]) / base
            by_shape = (by_base * corner, by_base * first, by_base * (down - across))
            for n, slope in enumerate((law, *by_shape, -law * np.log(base)), at):
                slopes[n] = slope
        fine = slopes[:_SOFT:5].sum(axis=0)
        logarithmic = [
            -2 * d / (1 - beta * d) for beta, d in zip(scene[_SOFT:], self._d, strict=False)
        ]
        logarithmic += [(p / power[0] - 1) / _DELTA for power, _ in responses for p in power[1:]]
        for n, slope in enumerate(logarithmic, _SOFT):
            np.multiply(fine, slope.astype(np.float32), out=slopes[n])
        return fine, slopes

    def _law(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        level, corner, a, b, exponent = parameters.astype(np.float32)
        d = self._d
        terms = [np.exp(corner), np.exp(a) * d[0], np.exp(b) * d[1], np.exp(-b) * d[2]]
        base = terms[0] + terms[1] + terms[2] + terms[3]
        return np.exp(level - exponent * np.log(base)), base, terms

    def _passed(
        self, scene: np.ndarray, responses: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """|K|² times the scene's softness."""
        parts = [(1 - beta * d) ** 2 for beta, d in zip(scene[_SOFT:], self._d, strict=False)]
        parts += [power[0] for power, _ in responses]
        passed = np.ones((1, 1, 1), np.float32)
        for part in sorted(parts, key=np.size):
            passed = passed * part.astype(np.float32)
        return passed

    def _noise(self, scene: np.ndarray) -> np.ndarray:
        return np.asarray(self._floor * np.float32(np.exp(scene[_SIGMA])))

    def _gain(self, scene: np.ndarray) -> np.ndarray:
        return along(np.exp(scene[_GAINS:] if self._gains else np.zeros(1), dtype=np.float32), 0)

    def _leak(self, fine: np.ndarray) -> np.ndarray:
        first, down, across = self._leaks
        planes = down @ (fine @ across.T)
        flat = planes.reshape(*planes.shape[:-2], -1)
        return np.asarray(first @ flat).reshape(*planes.shape[:-3], *self._logs.shape)

    def _misfit(self, power: np.ndarray) -> tuple[np.ndarray, float]:
        ratios = ((np.log(power) - self._logs) * self._weights).ravel()
        return ratios, float(ratios @ ratios) + _LEAST_MISFIT

    def _penalty(self, scene: np.ndarray, responses: list[tuple[np.ndarray, np.ndarray]]) -> float:
        _, _, _, mean, weight = self._table.T
        width = sum(np.log(norms[0]) for _, norms in responses)
        return float(weight @ (scene - mean) ** 2 - _WIDTH_PENALTY * width)


def _nudged(parameters: np.ndarray) -> np.ndarray:
    """Rows for finite differences: the parameters, then each of them moved a little."""
    return np.vstack([parameters, parameters + _DELTA * np.eye(len(parameters))])
