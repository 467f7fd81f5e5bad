"""Any kernel that a user may pass, laid on the axes of a volume."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.kernel import dense, psf
from bigcp.kernel.model import CPKernel
from bigcp.kernel.terms import Terms
from bigcp.labels import Layout
from bigcp.labels.kinds import UNKNOWN, is_placeholder, kind_of_name
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope


def labelled(
    taps: Sequence[Taps],
    layout: Layout,
    variations: Sequence[Variation | None] = (),
    kept: Sequence[float] = (),
) -> CPKernel:
    """The public form of one Taps per channel, and of how each varies."""
    terms = Terms(tuple(taps), layout.axes, layout.order, layout.channel, layout.spacing)
    terms = replace(terms, kept=tuple(kept) if set(kept) - {1} else ())
    return CPKernel._of(replace(terms, variations=turned(variations, layout.descending)))


def turned(
    variations: Sequence[Variation | None], descending: bool
) -> tuple[Variation | None, ...]:
    """Between the volume's indices and the methods', for which time always runs forwards."""
    each = tuple(some and (some.flipped() if descending else some) for some in variations)
    return each if any(each) else ()


class ByChannel(tuple[Any, ...]):
    """A kernel of any kind for each channel."""


def computed(microscopes: Sequence[Microscope | None], note: str, layout: Layout) -> CPKernel:
    """Each channel's PSF in the middle of the stack; a point for one that has no microscope."""
    psfs = {m: m.kernels(layout.shape[-3:]) if m else [Taps.identity()] for m in set(microscopes)}
    terms = labelled([psfs[m][len(psfs[m]) // 2] for m in microscopes], layout)._terms
    return CPKernel._of(replace(terms, notes=(note,)))


def as_kernel(kernel: Any, layout: Layout) -> CPKernel:
    """The kernel with the volume's dimensions, channels and voxel size."""
    if isinstance(kernel, ByChannel):
        return _joined(kernel, layout)
    terms = kernel._terms if isinstance(kernel, CPKernel) else _from_array(kernel, layout)
    if len(terms.taps) not in (1, layout.channels):
        raise InputError(
            f"the kernel has {len(terms.taps)} channels and the volume {layout.channels}; "
            "pass one kernel for all channels, or one for each"
        )
    lengths = {dim: len(terms.lags(terms.axes.index(dim))) for dim in terms.dims}
    slots = _slots(lengths, layout)
    if layout.axes[0] is None and any(lengths[dim] > 1 for dim in slots if slots[dim] == 0):
        raise InputError("the kernel is 3-D and the image 2-D; select one plane of the kernel")
    sources = {slot: terms.axes.index(dim) for dim, slot in slots.items()}
    steps = {s: dense.step_between(terms.spacing[a], layout.spacing[s]) for s, a in sources.items()}
    taps = [_moved(one, sources, steps) for one in terms.taps]
    notes = terms.notes
    if set(steps.values()) - {1}:
        notes += ("The kernel was resampled to the volume's voxel size.",)
    for variation in filter(None, terms.variations):
        _check_same_volume(variation, terms, layout, sources, steps)
    times = layout.channels // len(taps)
    fitted = replace(labelled(taps * times, layout)._terms, variations=terms.variations * times)
    return CPKernel._of(replace(fitted, error=terms.error, notes=notes, kept=terms.kept * times))


def _check_same_volume(
    variation: Variation,
    terms: Terms,
    layout: Layout,
    sources: dict[int, int],
    steps: dict[int, float],
) -> None:
    theirs = {terms.axes[axis]: variation.shape[axis] for axis in variation.axes}
    ours = {layout.axes[axis]: layout.shape[axis - 3] for axis in variation.axes}
    moved = any(slot != axis for slot, axis in sources.items()) or set(steps.values()) - {1}
    if moved or list(theirs.values()) != list(ours.values()):
        raise InputError(
            f"the kernel varies over a volume of {theirs}, and this one has {ours}, another order "
            "or another voxel size; pass the kernel of one place, as kernel.at() gives it"
        )


def _joined(kernels: ByChannel, layout: Layout) -> CPKernel:
    if len(kernels) != layout.channels:
        raise InputError(
            f"{len(kernels)} kernels were given and the volume has {layout.channels} "
            f"channel{'s' * (layout.channels > 1)}; pass one kernel for all, or one for each"
        )
    each = [as_kernel(kernel, layout)._terms for kernel in kernels]
    kept = [one.kept_in(channel) for channel, one in enumerate(each)]
    terms = labelled(
        [one.taps[channel] for channel, one in enumerate(each)], layout, (), kept
    )._terms
    notes = tuple(dict.fromkeys(note for one in each for note in one.notes))
    variations = [one.variation(channel) for channel, one in enumerate(each)]
    terms = replace(terms, variations=turned(variations, False))
    return CPKernel._of(replace(terms, error=max(one.error for one in each), notes=notes))


def _from_array(kernel: Any, layout: Layout) -> Terms:
    array = _named_like_volume(dense.as_array(kernel), layout)
    dims = dense.dims_of(array)[1]
    slots = _slots({dim: array.sizes[dim] for dim in dims}, layout)
    targets = [*[None] * (3 - len(dims)), *(slots.get(dim) for dim in dims)]
    if layout.descending and not dense.has_lags(array):
        array = array.isel({dim: slice(None, None, -1) for dim in slots if slots[dim] == 0})
    grid = dense.Grid(
        spacing=[None if slot is None else layout.spacing[slot] for slot in targets],
        lengths=[1 if slot is None else layout.shape[slot - 3] for slot in targets],
    )
    return dense.to_terms(array, grid, rank=None, tolerance=None)


def _named_like_volume(array: xr.DataArray, layout: Layout) -> xr.DataArray:
    """An array with an axis for each of the volume's, channels too, takes the volume's names."""
    unnamed = all(map(is_placeholder, array.dims))
    if array.dims != layout.order and not (unnamed and array.ndim == len(layout.order)):
        return array
    sizes = dict(zip(layout.order, array.shape, strict=True))
    if any(sizes[dim] > 1 for dim in layout.batch):
        return array
    if layout.channel and sizes[layout.channel] not in (1, layout.channels):
        return array
    names = ["channel" if dim == layout.channel else dim for dim in layout.order]
    coords = {
        new: (new, array[old].values, array[old].attrs)
        for old, new in zip(array.dims, names, strict=True)
        if old in array.coords
    }
    return xr.DataArray(array.data, coords, names, attrs=array.attrs).squeeze(
        layout.batch, drop=True
    )


def _slots(lengths: dict[str, int], layout: Layout) -> dict[str, int]:
    """The volume's axis for each of the kernel's dimensions: by name, else by position."""
    same_names = set(lengths) == set(filter(None, layout.axes))
    slots: dict[str, int] = {}
    rest = []
    for dim, length in lengths.items():
        slot = _by_name(dim, layout) if same_names or not is_placeholder(dim) else None
        if slot is not None and slot not in slots.values():
            slots[dim] = slot
        elif length > 1 or kind_of_name(dim) == UNKNOWN:
            rest.append(dim)
    free = [slot for slot in (0, 1, 2) if slot not in slots.values()]
    free = free[len(free) - len(rest) :]  # a flat kernel lies in the image plane
    free.sort(key=lambda slot: (None, *layout.order).index(layout.axes[slot]))
    for dim, slot in zip(rest, free, strict=True):
        name = layout.axes[slot]
        if name and UNKNOWN not in (kind_of_name(dim), layout.kinds[name]):
            raise InputError(
                f"the kernel extends along {dim}, but the volume is deconvolved along "
                f"{', '.join(filter(None, layout.axes))}; give both the same names "
                "(--dims renames the volume's)"
            )
        slots[dim] = slot
    return slots


def _by_name(dim: str, layout: Layout) -> int | None:
    try:
        return layout.axis_of(dim)
    except InputError:
        return None


def _moved(taps: Taps, sources: dict[int, int], steps: dict[int, float]) -> Taps:
    """Put the factor ``sources[slot]`` on each slot, rebinned by ``steps[slot]``."""
    factors, first = [np.ones((1, taps.rank))] * 3, [0] * 3
    for slot, axis in sources.items():
        factors[slot], first[slot] = taps.factors[axis], taps.first[axis]
        if (step := steps[slot]) != 1:
            before, after = np.ceil((np.array(taps.margins[axis][::-1]) + 0.5) / step - 0.5)
            lags = np.arange(-before, after + 1)
            factors[slot] = psf.rebinned(factors[slot], 0, lags * step - first[slot], step)
            first[slot] = -int(before)
    for axis in set(range(3)) - set(sources.values()):
        factors[0] = factors[0] * taps.factors[axis]  # a single lag, which may hold the weights
    return Taps(tuple(factors), tuple(first))
