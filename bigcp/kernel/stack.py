"""A PSF for each of several bands, frames or depths, as one kernel that varies."""

from typing import Any

import numpy as np

from bigcp.errors import InputError
from bigcp.kernel import dense
from bigcp.kernel.match import as_kernel, labelled
from bigcp.kernel.model import CPKernel, terms_of
from bigcp.labels import Layout
from bigcp.numerics.operators.variation import Field


def from_stack(psfs: Any, axes: tuple[int, ...], layout: Layout) -> CPKernel:
    """They lie along the dimension of that name, or else the first, and are spread evenly."""
    dim, length = layout.axes[0], layout.shape[-3]
    if axes != (0,):
        raise InputError(
            f"a stack of PSFs can vary along {dim} alone; a kernel that varies in the plane must "
            "come from an earlier result"
        )
    array = dense.as_array(psfs)
    along = dim if dim in array.dims and array.ndim == 3 else array.dims[0]
    if array.ndim not in (3, 4) or not 2 <= array.sizes[along] <= length:
        raise InputError(
            f"a kernel that varies along {dim} is a stack of 2 to {length} PSFs, each 2-D or 3-D, "
            f"and this one has the sizes {dict(array.sizes)}; leave out varies for a single PSF"
        )
    array = array.compute()
    each = [
        terms_of(as_kernel(array.isel({along: n}, drop=True), layout))
        for n in range(array.sizes[along])
    ]
    planes = np.linspace(0, length - 1, len(each))
    field = Field.along_first(
        [terms.taps[0].normalised() for terms in each], planes, layout.shape[-3:]
    )
    field = field.flipped() if layout.descending else field
    return labelled([field.middle] * layout.channels, layout, [field] * layout.channels)
