"""Dense kernels, with lags or without, turned into separable terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.kernel import psf
from bigcp.kernel.terms import KEPT, MAX_SUPPORT, Terms
from bigcp.labels.kinds import is_placeholder, kinds_of
from bigcp.labels.steps import voxel_size
from bigcp.numerics.operators.convolution import is_dense
from bigcp.numerics.psf.compress import compress, least_rank
from bigcp.numerics.psf.cp import Taps

PSF_TOLERANCE = 0.01
EXACT_TOLERANCE = 1e-6
_DENSE_TOLERANCE = 1e-3
_MAX_SAMPLES = 2**27


@dataclass(frozen=True)
class Grid:
    """What a PSF is fitted to, for each of its three axes."""

    spacing: Sequence[float | None] = (None, None, None)
    lengths: Sequence[int] = (MAX_SUPPORT,) * 3


def as_array(kernel: Any) -> xr.DataArray:
    try:
        array = kernel if isinstance(kernel, xr.DataArray) else xr.DataArray(np.asarray(kernel))
    except (ValueError, TypeError):
        array = xr.DataArray()
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise InputError(
            f"a kernel is a CPKernel or an array of real numbers, not a {type(kernel).__name__}; "
            "open a file with CPKernel.load or open_volume"
        )
    if array.size > _MAX_SAMPLES:
        raise InputError(
            f"the PSF has {array.size:,} samples and the limit is {_MAX_SAMPLES:,}; "
            "crop it to one bead"
        )
    return array


def dims_of(array: xr.DataArray) -> tuple[str | None, list[str]]:
    """The channel dimension, and the at most three that the kernel extends along."""
    kinds = kinds_of(array)
    channel = next((dim for dim, kind in kinds.items() if kind == "channel"), None)
    dims = [str(dim) for dim in array.dims if dim != channel]
    # Files wrap a stack in axes of length one; unnamed ones are told apart by position alone.
    spare = sorted((dim for dim in dims if array.sizes[dim] == 1), key=is_placeholder)
    for dim in spare[: max(len(dims) - 3, 0)]:
        dims.remove(dim)
    if len(dims) > 3:
        raise InputError(
            f"the kernel extends along {len(dims)} dimensions ({', '.join(dims)}) and the limit "
            "is 3; select one PSF, or call the extra dimension 'channel'"
        )
    return channel, dims


def has_lags(array: xr.DataArray) -> bool:
    """Integer coordinates without units, on every dimension that has a length."""

    def labelled(dim: str) -> bool:
        return (
            dim in array.coords
            and array[dim].dtype.kind in "iu"
            and not array[dim].attrs.get("units")
        )

    dims = dims_of(array)[1]
    return any(map(labelled, dims)) and all(labelled(d) or array.sizes[d] == 1 for d in dims)


def to_terms(array: xr.DataArray, grid: Grid, rank: int | None, tolerance: float | None) -> Terms:
    channel, dims = dims_of(array)
    axes = (*[None] * (3 - len(dims)), *dims)
    exact = has_lags(array)
    array = _on_consecutive_lags(array, dims) if exact else array
    stack = array.transpose(*filter(None, [channel]), ..., *dims).values.astype(np.float64)
    stack = stack.reshape(-1, *(array.sizes[dim] if dim else 1 for dim in axes))
    own = [voxel_size(array, dim) for dim in axes]
    notes: list[str] = []
    taps, errors = [], []
    for dense in stack:
        if exact:
            first = tuple(int(array[dim][0]) if dim else 0 for dim in axes)
            _check_exact(dense, first, notes)
        else:
            dense = _prepared(dense, own, grid, notes)
            first = tuple(-(n // 2) for n in dense.shape)
        wanted = tolerance or (EXACT_TOLERANCE if exact else PSF_TOLERANCE)
        free = not (rank or tolerance or exact)
        if free and _is_far_from_separable(dense, least_rank(dense, wanted)):
            wanted = _DENSE_TOLERANCE  # the FFT takes any rank for free
        factors, error = compress(dense, wanted, rank)
        if (
            free
            and wanted > _DENSE_TOLERANCE
            and _is_far_from_separable(dense, factors[0].shape[1])
        ):
            factors, error = compress(dense, _DENSE_TOLERANCE)
        taps.append(Taps(factors, first) if exact else Taps(factors, first).normalised())
        errors.append(error)
    kept = np.ravel(array.attrs.get(KEPT, ())).astype(float)
    return Terms(
        taps=tuple(taps),
        axes=axes,
        order=tuple(str(dim) for dim in array.dims if dim == channel or dim in dims),
        channel=channel,
        spacing=tuple(mine and (new or mine) for mine, new in zip(own, grid.spacing, strict=True)),
        error=max(errors),
        notes=tuple(dict.fromkeys(notes)),
        kept=tuple(kept.tolist()) if exact and len(kept) == len(taps) else (),
    )


def _on_consecutive_lags(array: xr.DataArray, dims: list[str]) -> xr.DataArray:
    for dim in dims:
        lags = array[dim].values
        lags = lags.astype(int) if lags.dtype.kind in "iu" else np.zeros(1, int)
        low, high = min(lags.min(), 0), max(lags.max(), 0)
        if high - low >= MAX_SUPPORT or len(set(lags)) < len(lags):
            raise InputError(
                f"the kernel's integer coordinate {dim} is read as lags, which must be distinct "
                f"and span at most {MAX_SUPPORT} with 0; for a measured PSF, drop the coordinates"
            )
        array = array.assign_coords({dim: lags}).reindex({dim: range(low, high + 1)}, fill_value=0)
    return array


def _check_exact(dense: np.ndarray, first: tuple[int, ...], notes: list[str]) -> None:
    if not np.isfinite(dense).all() or not dense.sum() > 0:
        raise InputError(
            "a kernel labelled with lags is used as it is, so its values must be finite and "
            "have a positive sum; for a measured PSF, drop the coordinates"
        )
    if first == (0, 0, 0) and np.count_nonzero(np.unravel_index(dense.argmax(), dense.shape)) > 1:
        notes.append(
            "The kernel's coordinates are read as lags and start at 0, so the result is shifted. "
            "If they only count the samples of a PSF, drop them."
        )


def _prepared(
    dense: np.ndarray, own: Sequence[float | None], grid: Grid, notes: list[str]
) -> np.ndarray:
    dense, offset = psf.without_background(dense)
    if offset:
        notes.append(f"A background of {offset:.4g} was taken off the PSF.")
    steps = [step_between(old, new) for old, new in zip(own, grid.spacing, strict=True)]
    if steps != [1, 1, 1]:
        notes.append("The PSF was resampled to the volume's voxel size.")
    return psf.centred(dense, steps, [min(n, MAX_SUPPORT) for n in grid.lengths])


def step_between(old: float | None, new: float | None) -> float:
    """The new voxel size in old samples: 1 where either is unknown or they agree within 1%."""
    if not old or not new or abs(new / old - 1) < 0.01:
        return 1.0
    if not 0.02 <= new / old <= 50:
        raise InputError(
            f"the kernel's voxel size ({old:.3g} m) and the volume's ({new:.3g} m) are too far "
            "apart to both be right; correct the units, or pass the PSF without coordinates"
        )
    return new / old


def _is_far_from_separable(dense: np.ndarray, rank: int) -> bool:
    """Whether even half as many terms would take the FFT."""
    return is_dense(dense.shape, rank / 2)
