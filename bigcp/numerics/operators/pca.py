"""PCA: a cube's bands as a few principal components, with room for rare materials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any, Self

import numpy as np
from numba import types
from scipy import linalg

from bigcp.numerics.holes import FEW_WHOLE, LocalMeans, filled, local_mean, mean_of_known
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.operator import Operator, Shape, as_block
from bigcp.numerics.parts import Basis, Blur, Observation, Solution, Solve

_MARGIN = 1.05  # over the largest eigenvalue that noise alone gives
_RARE, _FAINT = 2.5, 2.0  # deviations of the leftover energy, from which it is faded in
_FADE = 1.5  # over so many more
_AREAS = (5, 11)
_IMPUTATIONS = 6
_CACHED = 2**18  # voxels


def whole_spectra(block: np.ndarray) -> np.ndarray:
    """As (bands, pixels), those of the pixels that have every band that the block has."""
    missing = np.isnan(block)
    holes = missing[~missing.all(axis=(1, 2))].sum(axis=0)
    # A filled hole adds a direction of its own, so they are filled only if few pixels have none.
    if (holes == 0).sum() < FEW_WHOLE * (holes < len(block) / 2).sum():
        block = _with_holes_filled(block)
    pixels = block.reshape(len(block), -1)
    missing = np.isnan(pixels)
    whole = ~missing[~missing.all(axis=1)].any(axis=0) & ~missing.all()
    return np.nan_to_num(pixels[:, whole], copy=False)


def moments(parts: Sequence[np.ndarray]) -> np.ndarray:
    """[1, x]ᵀ[1, x] over all these spectra. One sum is held, since it is bands² in size."""
    summed = np.zeros((len(parts[0]) + 1,) * 2)
    for spectra in parts:
        rows = np.vstack([np.ones(spectra.shape[1]), spectra])
        summed += rows @ rows.T
    return summed


def _with_holes_filled(block: np.ndarray) -> np.ndarray:
    """A cube with holes filled from the neighbours in the plane and the next bands' detail."""
    smooth = mean_of_known(block, (1, 3, 3))
    detail = np.nan_to_num(mean_of_known(block - smooth, (3, 1, 1)))
    return np.where(np.isnan(block), smooth + detail, block)


@dataclass(frozen=True, eq=False)
class Components(Basis):
    """A cube's PCA: spectrum ≈ mean + basis @ components. It is orthonormal: noise stays white."""

    mean: np.ndarray  # (bands,)
    basis: np.ndarray  # (bands, components)
    mixes_planes = True
    reach = (0, max(_AREAS) // 2, max(_AREAS) // 2)

    @classmethod
    def above_noise(cls, summed: np.ndarray, sigma: float, coherence: float = 1) -> Self | None:
        """The PCA components past the Marchenko–Pastur edge; None if there are too few pixels."""
        count, bands = summed[0, 0], len(summed) - 1
        if count < 100:
            return None
        mean = summed[0, 1:] / count
        covariance = summed[1:, 1:] / count - np.outer(mean, mean)
        edge = _MARGIN * sigma**2 * (1 + np.sqrt(bands * coherence / count)) ** 2
        basis = linalg.eigh(covariance, subset_by_value=(edge, np.inf))[1][:, ::-1]
        if not basis.size:
            basis = linalg.eigh(covariance, subset_by_index=(bands - 1, bands - 1))[1]
        basis[np.diag(summed)[1:] == 0] = 0  # bands that are never there
        return cls(as_block(mean), as_block(basis))

    def project(self, block: np.ndarray, at_least: np.ndarray | None = None) -> np.ndarray:
        """A block's PCA components. Missing bands are imputed; a pixel with no band is NaN.

        ``at_least`` holds a lower bound for some of the missing values, and NaN for the rest.
        """
        mean = self.mean[:, None, None]
        components = np.tensordot(self.basis.T, block, 1)
        components -= np.tensordot(self.basis.T, mean, 1)
        if not np.isnan(components).any():
            return components
        missing = np.isnan(block) & np.reshape(self.basis.any(axis=1), (-1, 1, 1))
        centred = (block if at_least is None else np.fmax(block, at_least)) - mean
        empty = np.isnan(centred).all(axis=0)
        partial = missing.any(axis=0) & ~empty
        if partial.any():
            centred = filled(centred, (1, 3, 3), rounds=1)
        components = np.tensordot(self.basis.T, _zeroed(centred), 1)
        known, holes = centred[:, partial], missing[:, partial]
        least = np.nan if at_least is None else at_least[:, partial] - mean[:, 0]
        for _ in range(_IMPUTATIONS * bool(partial.any())):
            guess = np.fmax(self.basis @ components[:, partial], least)
            components[:, partial] = self.basis.T @ np.where(holes, guess, known)
        components[:, empty] = np.nan
        return components

    def expand(self, components: np.ndarray) -> np.ndarray:
        ones = np.ones_like(components[:1])
        return np.tensordot(np.c_[self.basis, self.mean], np.concatenate([components, ones]), 1)

    def solve(self, solve: Solve, blur: Blur, seen: Observation, corner: Shape) -> Solution:
        on_bands, mean = partial(blur.on, corner, seen.values.shape), self.mean[:, None, None]
        projected, crop = self.project(seen.values, seen.at_least), blur.envelope.crop
        if seen.spread is not None:  # the components share one value in each pixel
            seen = replace(seen, spread=np.sqrt(np.square(seen.spread).mean(axis=0, keepdims=True)))
        if not blur.is_planar:
            return self._across_bands(solve, on_bands(), seen, self.expand(projected))
        if 0 in blur.axes:
            least = None if seen.at_least is None else seen.at_least - mean
            bands = replace(seen, values=seen.values - mean, at_least=least, projected=projected)
            found = solve(_ThroughBands(on_bands(), self.basis), replace(bands, deep=False))
            del bands, least
        else:  # the same blur in every band is the same in every component
            alone = replace(seen, values=projected, at_least=None, deep=False)
            found = solve(blur.on(corner, projected.shape), alone)
        explained = found.predict() + mean if 0 in blur.axes else self.expand(found.predict())
        sharp, outliers = self.expand(found.sharp), found.outliers
        del found
        if outliers is not None:  # what was left as it is did not pass through the blur
            outliers = outliers.max(axis=0, keepdims=True)
            some: Any = np.s_[:], *np.nonzero(outliers[0])
            explained[some] += outliers[some] * (crop(sharp)[some] - explained[some])
        crop(sharp)[...] += self._rare(seen, explained)
        return Solution(sharp, lambda: on_bands().forward(sharp), outliers)

    def _across_bands(
        self, solve: Solve, bands: Operator, seen: Observation, denoised: np.ndarray
    ) -> Solution:
        """The solution for a blur across bands, on the denoised bands at their true levels."""
        levels = np.ones((len(denoised), 1, 1), "f4") if seen.levels is None else seen.levels
        denoised += self._rare(seen, denoised.copy())
        found = solve(bands, replace(seen, values=denoised * levels, at_least=None))
        sharp = found.sharp / np.pad(levels, [bands.margins[0], (0, 0), (0, 0)], "edge")
        return Solution(sharp, lambda: found.predict() / levels, found.outliers)

    def keeps(self, blur: Blur) -> bool:
        return not blur.is_planar

    def total_bytes(self, solving: Callable[[Shape], int], blur: Blur, sharp: Shape) -> int:
        if not blur.is_planar:
            return 4 * 5 * prod(sharp) + solving(sharp)
        bands = blur.peak_bytes(sharp) if 0 in blur.axes else 0
        return 4 * 5 * prod(sharp) + solving((self.basis.shape[1], *sharp[1:])) + bands

    def to_dict(self) -> dict[str, Any]:
        return {"mean": self.mean.tolist(), "basis": self.basis.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(as_block(stored["mean"]), as_block(stored["basis"]))

    def _rare(self, seen: Observation, explained: np.ndarray) -> np.ndarray:
        """The rare spectra that ``explained`` misses, in pixels and areas above the noise."""
        variance = np.square(np.float32(seen.sigma) * (1 if seen.spread is None else seen.spread))
        leftover, coherence = np.subtract(seen.values, explained, out=explained), seen.coherence
        leftover = _zeroed(as_block(leftover))
        freedom = int(self.basis.any(axis=1).sum())
        energy = _energy(leftover) / (freedom * variance)
        share = np.maximum(
            _significance(energy, freedom, _RARE),
            _significance(local_mean(energy, (1, 3, 3)), freedom * max(9 / coherence, 1), _RARE),
        )
        # A rare pixel keeps its whole spectrum; its neighbours, with no excess, keep none.
        found = np.zeros(leftover.shape, np.float32)
        _move(share * np.clip(energy - 1, 0, 1), leftover, leftover, found)
        # A faint feature, such as a plume of gas, shows only in the mean over an area.
        mean = np.empty_like(leftover)
        for side in _AREAS:
            _planar_means(leftover, side, mean)
            energy = _energy(mean) * max(side**2 / coherence, 1) / (freedom * variance)
            share = _significance(energy, freedom, _FAINT) * np.clip(energy - 1, 0, 1)
            _move(share, mean, leftover, found)
        return found


class _ThroughBands(Operator):
    """The operator that expands PCA components to bands, then blurs each band by its own kernel."""

    def __init__(self, blur: Operator, basis: np.ndarray) -> None:
        super().__init__(blur.shape, blur.margins)
        self.sharp_shape, self._blur, self._basis = (
            (basis.shape[1], *blur.sharp_shape[1:]),
            blur,
            basis,
        )
        self.norms = None if blur.norms is None else blur.norms.mean(axis=0, keepdims=True)

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        return self._blur.forward(np.tensordot(self._basis, sharp, 1))

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return np.tensordot(self._basis.T, self._blur.adjoint(residual), 1)


def _zeroed(values: np.ndarray) -> np.ndarray:
    """The values with 0 for NaN, in place."""
    np.copyto(values, 0, where=np.isnan(values))
    return values


def _planar_means(spectra: np.ndarray, side: int, out: np.ndarray) -> None:
    """Write each band's local means over squares, a few bands at a time, to stay in the cache."""
    step = max(_CACHED // spectra[0].size, 1)
    means = cache(lambda count: LocalMeans((count, *spectra.shape[1:]), (1, side, side)))
    for start in range(0, len(spectra), step):
        some = spectra[start : start + step]
        means(len(some)).values[...] = some
        means(len(some)).write(out[start : start + step])


def _move(share: np.ndarray, part: np.ndarray, leftover: np.ndarray, found: np.ndarray) -> None:
    """Move each pixel's share of ``part`` from ``leftover`` to ``found``. Most pixels have none."""
    shares = as_block(share)[0]
    _move_rows(shares, np.flatnonzero(shares.any(axis=1)), part, leftover, found)


@kernel(reads(2), reads(1, types.intp), reads(3), writes(3), writes(3))
def _move_rows(shares: Any, rows: Any, part: Any, leftover: Any, found: Any) -> None:
    moved = np.empty(part.shape[2], np.float32)
    for band in range(len(part)):
        for y in rows:
            share, some = shares[y], part[band, y]
            source, target = leftover[band, y], found[band, y]
            for x in range(len(moved)):
                moved[x] = share[x] * some[x]
            for x in range(len(moved)):
                source[x] -= moved[x]
                target[x] += moved[x]


def _energy(spectra: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("bij,bij->ij", spectra, spectra)[None])


def _significance(energy: np.ndarray, freedom: float, least: float) -> np.ndarray:
    """The significance of a χ² energy, from 0 to 1, by Wilson and Hilferty's normal cube root."""
    scatter = 2 / (9 * freedom)
    deviations = (np.cbrt(energy) - 1 + scatter) / np.sqrt(scatter)
    return np.asarray(np.interp(deviations, (least, least + _FADE), (0, 1)))
