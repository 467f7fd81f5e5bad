"""A dense kernel as a short sum of separable terms."""

import warnings

import numpy as np

from bigcp.numerics.psf.cp import Taps

MAX_RANK = 512
FOUND_TOLERANCE = 0.03  # a kernel that was found is several times less exact than this
_FITTED_RANKS = (1, 2, 3, 4, 6, 8, 12)
_CORE_SIDE = 16

Factors = tuple[np.ndarray, ...]


def compress(dense: np.ndarray, tolerance: float, rank: int | None = None) -> tuple[Factors, float]:
    """A dense kernel's three CP factors, and their relative error ‖k − k̂‖₂ / ‖k‖₂.

    Without a rank, the first that keeps the error within ``tolerance`` is used. The error of the
    kernel's sum must be within it too: a faint, wide halo holds much light but little of the norm.
    """
    if len(dense) == 1:  # a matrix, for which the largest singular vectors are the best
        factors = expand(dense, 0.0 if rank else tolerance)
        factors = tuple(_with_columns(factor, rank or factor.shape[1]) for factor in factors)
        return factors, _errors(dense, factors)[0]
    least = rank or least_rank(dense, tolerance)
    for trial in (rank,) if rank else (r for r in _FITTED_RANKS if r >= least):
        factors = _fit(dense, trial)
        error, light = _errors(dense, factors)
        if rank or max(error, light) <= tolerance:
            return factors, error
    factors = expand(dense, tolerance)
    return factors, _errors(dense, factors)[0]


def planar_terms(planar: np.ndarray, most: int | None) -> tuple[Taps, float]:
    """A centred square kernel as the fewest separable terms, up to ``most``; and their error."""
    factors, error = compress(planar[None], FOUND_TOLERANCE)
    if most and factors[0].shape[1] > most:
        factors, error = compress(planar[None], FOUND_TOLERANCE, most)
    down, across = (
        f * np.reshape(planar.any(axis=1 - n), (-1, 1)) for n, f in enumerate(factors[1:])
    )
    half = len(planar) // 2
    return Taps((factors[0], down, across), (0, -half, -half)).normalised().trimmed(), error


def least_rank(dense: np.ndarray, tolerance: float) -> int:
    """A lower bound on the CP rank within ``tolerance``, from each unfolding's singular values."""
    ranks = []
    for axis in range(3):
        rows = np.moveaxis(dense, axis, 0).reshape(dense.shape[axis], -1).astype(np.float64)
        missed = np.cumsum(np.linalg.eigvalsh(rows @ rows.T))
        ranks.append(int(np.count_nonzero(missed > 1.01 * tolerance**2 * missed[-1])))
    return max(ranks)


def _with_columns(factor: np.ndarray, count: int) -> np.ndarray:
    return np.pad(factor[:, :count], [(0, 0), (0, max(count - factor.shape[1], 0))])


def _errors(dense: np.ndarray, factors: Factors) -> tuple[float, float]:
    miss = Taps(factors, (0, 0, 0)).dense() - dense
    light = abs(miss.sum()) / np.abs(dense).sum()
    return float(np.linalg.norm(miss) / np.linalg.norm(dense)), float(light)


def _fit(dense: np.ndarray, rank: int) -> Factors:
    """CP factors by alternating least squares on the Tucker core, which is always small."""
    # TensorLy is slow to import, and most runs never compress a kernel.
    from tensorly import unfold
    from tensorly.decomposition import parafac
    from tensorly.tenalg import multi_mode_dot

    scale = np.linalg.norm(dense)
    bases = [
        np.linalg.svd(unfold(dense, axis), full_matrices=False)[0][:, : max(rank, _CORE_SIDE)]
        for axis in range(3)
    ]
    core = multi_mode_dot(dense / scale, bases, transpose=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a rank above a side is padded at random
        # The ridge keeps the system solvable when the kernel has a lower rank than asked for.
        _, small = parafac(
            core, rank, n_iter_max=300, tol=1e-12, linesearch=True, l2_reg=1e-12, random_state=0
        )
    first, second, third = (basis @ f for basis, f in zip(bases, small, strict=True))
    return _tidy((first * scale, second, third))


def expand(dense: np.ndarray, tolerance: float) -> Factors:
    """CP factors from the largest terms of an SVD of an SVD: orthogonal, so the error is known."""
    from tensorly import truncated_svd, unfold

    n0, n1, n2 = dense.shape
    across, strengths, planes = truncated_svd(unfold(dense, 0), min(n0, n1 * n2))
    rows, shares, columns = np.linalg.svd(planes.reshape(-1, n1, n2), full_matrices=False)
    weights = strengths[:, None] * shares
    plane, term = np.unravel_index(np.argsort(-weights, axis=None), weights.shape)
    weights = weights[plane, term]
    terms = (across[:, plane] * weights, rows[plane, :, term].T, columns[plane, term].T)
    left = np.sqrt(np.append(np.cumsum(weights[::-1] ** 2)[-2::-1], 0)) / np.linalg.norm(dense)
    light = np.cumsum(np.prod([factor.sum(axis=0) for factor in terms], axis=0)) - dense.sum()
    enough = np.maximum(left, np.abs(light) / np.abs(dense).sum()) <= tolerance
    rank = min(int(np.argmax(enough)) + 1 if enough.any() else len(weights), MAX_RANK)
    return _tidy(tuple(factor[:, :rank] for factor in terms))


def _tidy(factors: Factors) -> Factors:
    """The CP factors with each term's size and sign moved into the first factor."""
    first, *others = factors
    for axis, factor in enumerate(others):
        size = np.abs(factor).sum(axis=0) * np.where(factor.sum(axis=0) < 0, -1, 1)
        size[size == 0] = 1
        first, others[axis] = first * size, factor / size
    return tuple(np.ascontiguousarray(factor) for factor in (first, *others))
