"""A cube's bands as a few principal components, with room for rare materials."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bigcp.numerics.holes import filled, local_mean, mean_of_known

_MARGIN = 1.05  # over the largest eigenvalue that noise alone gives
_RARE = (2.5, 4.0)  # deviations of the leftover energy between which it is faded in
_FAINT = (2.0, 3.5)
_AREAS = (5, 11)
_IMPUTATIONS = 6
_FEW_WHOLE = 0.1


def moments(block: np.ndarray) -> np.ndarray:
    """[1, x]ᵀ[1, x], summed over the pixels that lack only bands which the whole block lacks."""
    missing = np.isnan(block)
    holes = missing[~missing.all(axis=(1, 2))].sum(axis=0)
    # A filled hole adds a direction of its own, so they are filled only if few pixels have none.
    if (holes == 0).sum() < _FEW_WHOLE * (holes < len(block) / 2).sum():
        block = _with_holes_filled(block)
    pixels = block.reshape(len(block), -1)
    missing = np.isnan(pixels)
    whole = ~missing[~missing.all(axis=1)].any(axis=0) & ~missing.all()
    rows = np.vstack([np.ones(whole.sum()), np.nan_to_num(pixels[:, whole])])
    return np.asarray(rows @ rows.T)


def _with_holes_filled(block: np.ndarray) -> np.ndarray:
    """From the neighbours in the plane, and the detail that the next bands have at that pixel."""
    smooth = mean_of_known(block, (1, 3, 3))
    detail = np.nan_to_num(mean_of_known(block - smooth, (3, 1, 1)))
    return np.where(np.isnan(block), smooth + detail, block)


@dataclass(frozen=True, eq=False)
class Components:
    """spectrum ≈ mean + basis @ components. The basis is orthonormal, so noise stays white."""

    mean: np.ndarray  # (bands,)
    basis: np.ndarray  # (bands, components)

    @classmethod
    def above_noise(cls, summed: np.ndarray, sigma: float, coherence: float = 1) -> Self | None:
        """Those past the Marchenko–Pastur edge; None if there are too few pixels to tell."""
        count, bands = summed[0, 0], len(summed) - 1
        if count < 100:
            return None
        mean = summed[0, 1:] / count
        variances, directions = np.linalg.eigh(summed[1:, 1:] / count - np.outer(mean, mean))
        edge = _MARGIN * sigma**2 * (1 + np.sqrt(bands * coherence / count)) ** 2
        basis = directions[:, ::-1][:, : max(int((variances > edge).sum()), 1)]
        basis[np.diag(summed)[1:] == 0] = 0  # bands that are never there
        return cls(mean.astype(np.float32), basis.astype(np.float32))

    def project(self, block: np.ndarray, at_least: np.ndarray | None = None) -> np.ndarray:
        """The components. Missing bands are imputed; a pixel with no band at all is NaN.

        ``at_least`` holds a lower bound for some of the missing values, and NaN for the rest.
        """
        mean = self.mean[:, None, None]
        missing = np.isnan(block) & np.reshape(self.basis.any(axis=1), (-1, 1, 1))
        centred = (block if at_least is None else np.fmax(block, at_least)) - mean
        empty = np.isnan(centred).all(axis=0)
        partial = missing.any(axis=0) & ~empty
        if partial.any():
            centred = filled(centred, (1, 3, 3), rounds=1)
        components = np.tensordot(self.basis.T, np.nan_to_num(centred, copy=False), 1)
        known, holes = centred[:, partial], missing[:, partial]
        least = np.nan if at_least is None else at_least[:, partial] - mean[:, 0]
        for _ in range(_IMPUTATIONS * bool(partial.any())):
            guess = np.fmax(self.basis @ components[:, partial], least)
            components[:, partial] = self.basis.T @ np.where(holes, guess, known)
        components[:, empty] = np.nan
        return components

    def expand(self, components: np.ndarray) -> np.ndarray:
        spectra = np.tensordot(self.basis, components, 1)
        spectra += self.mean[:, None, None]
        return spectra

    def rare(
        self, block: np.ndarray, components: np.ndarray, variance: np.ndarray, coherence: float = 1
    ) -> np.ndarray:
        """What these components miss, in the pixels and the areas where it exceeds the noise."""
        leftover = self.expand(components)
        return self.rare_in(np.subtract(block, leftover, out=leftover), variance, coherence)

    def rare_in(self, leftover: np.ndarray, variance: np.ndarray, coherence: float) -> np.ndarray:
        """It overwrites ``leftover``. A wide mean keeps ``coherence`` times white noise's share."""
        np.nan_to_num(leftover, copy=False)
        freedom = int(self.basis.any(axis=1).sum())
        energy = _energy(leftover) / (freedom * variance)
        share = np.maximum(
            _significance(energy, freedom, _RARE),
            _significance(local_mean(energy, (1, 3, 3)), freedom * max(9 / coherence, 1), _RARE),
        )
        # A rare pixel keeps its whole spectrum; its neighbours, with no excess, keep none.
        found = leftover * (share * np.clip(energy - 1, 0, 1)).astype(np.float32)
        leftover -= found
        # A faint feature, such as a plume of gas, shows only in the mean over an area.
        for side in _AREAS:
            mean = local_mean(leftover, (1, side, side))
            energy = _energy(mean) * max(side**2 / coherence, 1) / (freedom * variance)
            share = _significance(energy, freedom, _FAINT) * np.clip(energy - 1, 0, 1)
            mean *= share.astype(np.float32)
            found += mean
            leftover -= mean
        return found


def _energy(spectra: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("bij,bij->ij", spectra, spectra)[None])


def _significance(energy: np.ndarray, freedom: float, fade: tuple[float, float]) -> np.ndarray:
    """From 0 to 1. The cube root of χ² over its freedom is nearly normal (Wilson and Hilferty)."""
    scatter = 2 / (9 * freedom)
    return np.asarray(np.interp((np.cbrt(energy) - 1 + scatter) / np.sqrt(scatter), fade, (0, 1)))
