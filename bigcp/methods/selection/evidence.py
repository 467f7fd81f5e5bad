"""The same numbers for every candidate: of its shape, the spectrum, and a trial restoration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.model import Model
from bigcp.methods.selection.trial import Trial, kernel_at
from bigcp.methods.weight import NUDGE
from bigcp.numerics.estimation import edge_profiles
from bigcp.numerics.estimation.edge_profiles import ALONG_FIRST, IN_PLANE
from bigcp.numerics.fidelity.gaussian import Gaussian
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.holes import local_mean
from bigcp.numerics.layers import FAINT, logged
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.priors.tv import ALPHA_PER_NOISE, TotalVariation
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.schedule import iterations_for

Numbers = dict[str, float]

_SOFTER = (0, -1 / 4, 1 / 4, 3 / 5)  # variances of Gaussians that are put on top of a kernel
_INEXACT = 0.015  # of the contrast: no kernel that was found explains the data better
_WEIGHT = 1.3  # times the usual one, as SURE mostly finds it
_ITERATIONS, _DEEP_ITERATIONS = 28, 16
_BORDER = 4  # samples at a patch's edge, where the solver has little to go by
_TAILS = (1, 99)  # percentiles
_WINDOW = (3, 5, 5)


@dataclass(frozen=True, eq=False)
class Evidence:
    numbers: Numbers
    restored: np.ndarray  # the trial's patches, laid out as ``Bench.observed`` is


class Bench:
    """Gathers the evidence in one trial."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.observed = trial, self.laid_out([patch.values for patch in trial.patches])
        self._known = ~np.isnan(self.observed)
        self.contrast = float(np.sqrt(np.ma.masked_invalid(self.observed).var(axis=(1, 2)).mean()))
        self.level = max(trial.sensor.sigma, _INEXACT * self.contrast)

    def laid_out(self, patches: Sequence[np.ndarray]) -> np.ndarray:
        """One on top of the other, without their borders."""
        border = min(_BORDER, min(patches[0].shape[1:]) // 4)
        return np.concatenate(patches)[:, border:-border, border:-border]

    @cached_property
    def context(self) -> Numbers:
        sensor = self.trial.sensor
        return {
            self.trial.stage: 1.0,
            "contrast": float(logged(self.contrast / self.level)),
            "cleanness": float(np.log(self.level / sensor.sigma)),
            "voxels": float(np.log(self._known.sum() + 1)),
            "lossy": float(sensor.lossy),
            "grain": float(np.log(sensor.coherence)),
            "photons": float(bool(sensor.photons)),
            "mixed": float(np.count_nonzero(self.trial.patches[0].mix[0]) > 1),
            **self.trial.context,
        }

    def evidence(self, candidate: Candidate) -> Evidence:
        light = self.trial.as_light(candidate)
        restored, residual, freedom = self._lit(light) if light else self._restored(candidate)
        if self.trial.is_deep and candidate.blur.is_planar:
            candidate = replace(candidate, kind="planar", rung=0)  # its name tells nothing here
        numbers = _shape(candidate) | self._spectrum(candidate) | self._edges(restored)
        if self.trial.is_deep:
            numbers |= {"as light": float(bool(light)), **self._in_depth(restored, residual)}
        numbers |= {f"phases {n}": float(x) for n, x in enumerate(self.trial.phases(candidate))}
        return Evidence(numbers | self._fit(restored, residual, freedom), restored)

    def distances(self, evidence: Sequence[Evidence]) -> np.ndarray:
        """The mean square between each two restorations, over the noise's variance."""
        changes = np.array(
            [(e.restored - evidence[0].restored)[self._known] for e in evidence], float
        )
        products = changes @ changes.T / (max(changes.shape[1], 1) * self.level**2)
        return np.asarray(np.add.outer(*[np.diag(products)] * 2) - 2 * products).clip(0)

    def _spectrum(self, candidate: Candidate) -> Numbers:
        (model, passed, roughness), *others = self.trial.spectra
        own = np.atleast_2d(passed(candidate))
        softer = np.exp(-np.multiply.outer(_SOFTER, roughness))[:, None] * own
        power = np.broadcast_to(model.power, softer.shape).reshape(-1, len(roughness))
        fits = replace(model, power=power).fit(softer.reshape(power.shape))
        misfits, scene = fits.misfit.reshape(len(_SOFTER), -1), fits.scene[: len(own)]
        signal, noise = fits.signal[: len(own)], fits.noise[: len(own)]
        wide = [other.model.fit(other.passed(candidate)).misfit[0] for other in others]
        # What a Wiener filter would gain, were the kernel and its scene true.
        scenery, fine = signal / own, roughness / (roughness + 0.1)
        before = np.mean((scenery * (1 - np.sqrt(own)) ** 2 + noise) * fine)
        after = np.mean(scenery * noise / (signal + noise) * fine)
        return {
            **{f"misfit {n}": float(row.mean()) for n, row in enumerate(misfits)},
            "misfit least": float(misfits.mean(axis=1).min()),
            "misfit wide": float(np.mean(wide or misfits[0])),
            "slope": float(scene[:, 1].mean()),
            "softness": float(scene[:, 2].mean()),
            "slopes differ": float(scene[:, 1].std()),
            "softnesses differ": float(scene[:, 2].std()),
            "directions": float(
                np.sqrt(np.square(scene[:, 3 : 1 + len(model.laws)]).sum(1)).mean()
            ),
            "floor": float(np.log(noise.mean() * self.trial.sensor.sigma**2 / self.level**2)),
            "visible": float(np.mean(signal / (signal + noise))),
            "promise": float(np.log(before / after)),
        }

    def _restored(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray, float]:
        """The patches by TV, their residual, and the share of the noise that the fit follows."""
        level = max(self.level, self.trial.sensor.under(candidate.blur.middle).sigma)
        patches = self.trial.patches
        kernels = [kernel_at(candidate, p) for p in patches[: None if candidate.blur.axes else 1]]
        blocks = np.split(np.concatenate([patch.values for patch in patches]), len(kernels))
        parts = map(
            partial(self._solved, level), kernels, blocks, np.split(self._probe, len(kernels))
        )
        restored, residual, followed = map(self.laid_out, zip(*parts, strict=True))
        freedom = float(followed.sum(where=self._known) / max(self._known.sum(), 1))
        return np.where(self._known, restored, np.nan), np.nan_to_num(residual), freedom

    def _lit(self, model: Model) -> tuple[np.ndarray, np.ndarray, float]:
        """The patch by the Poisson solver, and its residual as if the noise were even."""
        (patch,), law = self.trial.patches, model.fidelity
        assert isinstance(law, PoissonGaussian)
        operator = model.blur.on(patch.corner, patch.values.shape)
        sharp = model.solve(patch.values, patch.corner).sharp
        blurred = operator.forward(sharp)
        variance = law.variance(blurred - law.floor)
        residual = (patch.values - blurred) * np.sqrt(variance.mean() / variance)
        restored = np.where(self._known, self.laid_out([operator.crop(sharp)]), np.nan)
        return restored, np.nan_to_num(self.laid_out([residual])), 0.0

    def _solved(
        self, level: float, taps: Taps, values: np.ndarray, probe: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        blur, sensor, is_deep = Uniform(taps), self.trial.sensor, self.trial.is_deep
        noise = np.sqrt(sensor.noise_through(taps) ** 2 + level**2 - sensor.sigma**2)
        prior = TotalVariation(_WEIGHT * ALPHA_PER_NOISE * float(noise) * blur.envelope.norm())
        iterations = min(iterations_for(taps, level), _DEEP_ITERATIONS if is_deep else _ITERATIONS)
        iterations = min(iterations, sensor.most_iterations(taps))
        solver, operator = FISTA(iterations).warm(None), blur.on((0, 0, 0), values.shape)
        # Mixed planes have even noise, and a single one cannot be taken for a whole cube.
        is_even = self.context["mixed"] or sensor.levels is not None
        law = None if is_even else sensor.photons
        seen = replace(sensor, photons=law, by_place="").observation(values)
        sharp, other = (
            solver.solve(Gaussian().on(operator, replace(seen, values=some, deep=is_deep)), prior)
            for some in (values, values + np.float32(NUDGE * level) * probe)
        )
        blurred = operator.forward(sharp).copy()
        followed = probe * (operator.forward(other) - blurred) / (NUDGE * level)
        return operator.crop(sharp), values - blurred, followed

    @cached_property
    def _probe(self) -> np.ndarray:
        shape, grain = (
            np.concatenate([patch.values for patch in self.trial.patches]).shape,
            self.trial.sensor.grain,
        )
        probe = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape)
        return grain.coloured(probe) if grain else probe

    def _edges(self, restored: np.ndarray) -> Numbers:
        rows = edge_profiles.profiles(restored, IN_PLANE)
        rows[:, 0] -= np.log(self.level)
        tables = {"mean": rows.mean(axis=0), "least": rows.min(axis=0), "most": rows.max(axis=0)}
        if self.trial.is_deep:
            tables["first"] = edge_profiles.profiles(restored, ALONG_FIRST)[0]
            tables["first"][0] -= np.log(self.level)
        return {
            f"edges {name}, {which}": float(number)
            for which, row in tables.items()
            for name, number in zip(edge_profiles.NAMES, row, strict=True)
        }

    def _fit(self, restored: np.ndarray, residual: np.ndarray, freedom: float) -> Numbers:
        count, variance = max(self._known.sum(), 1), self.level**2
        power = float(np.vdot(residual, residual)) / count + FAINT * variance
        along = np.vdot(residual[..., 1:], residual[..., :-1]) + np.vdot(
            residual[:, 1:], residual[:, :-1]
        )
        change = np.square(np.nan_to_num(restored - self.observed))
        low, high = (self._ends(restored) - self._observed_ends) / (self.contrast + self.level)
        risk = power / variance + 2 * freedom - 1
        return {
            "residual": float(np.log(power / variance)),
            "residual's coherence": float(along / (2 * count * power)),
            "residual at edges": float(
                logged(np.vdot(residual**2, change) / (change.sum() * power + 1e-30))
            ),
            "freedom": freedom,
            "risk": float(np.arcsinh(4 * risk)),
            "change": float(logged(change.sum() / count / variance)),
            "undershoot": float(np.arcsinh(-10 * low)),
            "overshoot": float(np.arcsinh(10 * high)),
        }

    def _in_depth(self, restored: np.ndarray, residual: np.ndarray) -> Numbers:
        """Too much blur along the first axis leaves a smooth residual, and empties the dark."""
        power = float(np.square(residual).mean()) + FAINT * self.level**2
        coarse = float(np.square(local_mean(residual, _WINDOW)).mean()) + 1e-6 * self.level**2
        after, before = (np.nan_to_num(v - np.nanmean(v)) for v in (restored, self.observed))
        darkest = np.percentile(self.observed[self._known], _TAILS[0]) if before.any() else 0
        return {
            "residual's depth": float(np.mean(residual[1:] * residual[:-1]) / power),
            "residual's coarseness": float(np.log(coarse / power)),
            "coarse residual": float(np.log(coarse / (self.contrast + self.level) ** 2)),
            "darkened": float(np.mean(restored < darkest)),
            "kurtosis": _log_kurtosis(after) - _log_kurtosis(before),
            "kurtosis of steps": _log_kurtosis(np.diff(after, axis=0))
            - _log_kurtosis(np.diff(before, axis=0)),
        }

    @cached_property
    def _observed_ends(self) -> np.ndarray:
        return self._ends(self.observed)

    def _ends(self, values: np.ndarray) -> np.ndarray:
        """The darkest and the brightest values of the first plane that has any."""
        plane = int(self._known.any(axis=(1, 2)).argmax())
        known = values[plane][self._known[plane]]
        return np.percentile(known, _TAILS) if known.size else np.zeros(2)


def _log_kurtosis(values: np.ndarray) -> float:
    squares = np.square(values, dtype=float) + 1e-30
    return float(np.log(np.square(squares).mean() / squares.mean() ** 2))


def _shape(candidate: Candidate) -> Numbers:
    taps, planar = candidate.blur.middle.normalised(), candidate.planar
    along, norms = taps.profile(0).clip(0), [some.norm() for some in candidate.blur.extremes]
    short, long = np.log1p(parametric.spreads(planar))
    return {
        f"is {candidate.kind}": 1.0,
        "rung": candidate.rung,
        **candidate.seen,
        "short": float(short),
        "long": float(long),
        "deep": float(np.log1p(np.cov(np.arange(len(along) + 1), aweights=[*along, 0], ddof=0))),
        "norm": float(np.log(max(norms))),
        "least norm": float(np.log(min(norms))),
        "shapeliness": parametric.shapeliness(planar),
        "lopsidedness": parametric.difference(planar, planar[::-1, ::-1]),
    }
