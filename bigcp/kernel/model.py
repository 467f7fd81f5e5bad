"""The public kernel type."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.kernel import dense, pictures, storage, view
from bigcp.kernel.terms import KEPT, Terms
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.compress import MAX_RANK
from bigcp.numerics.psf.cp import Taps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CPKernel:
    """A blur kernel k = Σ_r a_r ⊗ b_r ⊗ c_r, with observed[i] = Σ k[lag] · sharp[i − lag].

    Parameters
    ----------
    factors
        One to three arrays, each (length, rank) or, for rank 1, (length,). They are used as given.
    dims
        Their dimensions. Without names, they meet a volume's dimensions by position.
    first_lags
        The lag of each factor's first row; centred by default. 0 makes a factor causal.

    Examples
    --------
    >>> trail, lens = [0.6, 0.3, 0.1], [0.25, 0.5, 0.25]
    >>> kernel = CPKernel([trail, lens, lens], dims=("time", "y", "x"), first_lags=(0, -1, -1))
    >>> float(kernel.to_xarray().sel(time=1, y=0, x=0))
    0.075
    """

    _terms: Terms

    def __init__(
        self,
        factors: Sequence[Any],
        *,
        dims: Sequence[str] | None = None,
        first_lags: Sequence[int] | None = None,
    ) -> None:
        try:
            self._terms = _from_factors(factors, dims, first_lags)
            storage.check(self._terms)
        except (ValueError, TypeError) as fault:
            raise InputError(f"these factors make no kernel: {fault}") from None

    @classmethod
    def _of(cls, terms: Terms) -> Self:
        kernel = cls.__new__(cls)
        kernel._terms = terms
        return kernel

    @classmethod
    def from_dense(
        cls, psf: Any, *, rank: int | None = None, tolerance: float | None = None
    ) -> Self:
        """Compress a dense kernel. The result's ``error`` says how well that went.

        Parameters
        ----------
        psf
            A DataArray with integer lags as coordinates is taken as it is. Anything else is a
            measured PSF: its background is removed, and it is normalised and centred.
        rank
            The number of separable terms. By default, as few as ``tolerance`` allows.
        tolerance
            The relative error allowed: by default 0.01 for a measured PSF, else 1e-6.

        Examples
        --------
        >>> z, y, x = np.ogrid[-4:5, -8:9, -8:9]
        >>> bead = 100 + 4000 * np.exp(-(z**2) / 2 - (y**2 + x**2) / 4)
        >>> kernel = CPKernel.from_dense(bead)
        >>> kernel.rank, kernel.error < 0.01
        (1, True)
        """
        if rank is not None and not (isinstance(rank, Integral) and 1 <= rank <= MAX_RANK):
            raise InputError(f"rank={rank!r} must be a whole number from 1 to {MAX_RANK}")
        if tolerance is not None and not 0 < tolerance < 1:
            raise InputError(f"tolerance={tolerance!r} must lie between 0 and 1, such as 0.01")
        return cls._of(dense.to_terms(dense.as_array(psf), dense.Grid(), rank, tolerance))

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions that the factors belong to, in the volume's order."""
        return self._terms.dims

    @property
    def lags(self) -> dict[str, np.ndarray]:
        """The lag of each row of each factor. Along time, a positive lag is the past."""
        return {dim: self._terms.lags(self._terms.axes.index(dim)) for dim in self.dims}

    @property
    def rank(self) -> int:
        """The number of separable terms."""
        return self._terms.rank

    @property
    def error(self) -> float:
        """The relative error ‖k − k̂‖₂ / ‖k‖₂ of ``from_dense``; 0 if nothing was compressed."""
        return self._terms.error

    @property
    def factors(self) -> list[np.ndarray]:
        """One (length, rank) array for each of ``dims``; with channels, (channel, length, rank)."""
        terms = self._terms
        by_axis = zip(*(taps.factors for taps in terms.padded()), strict=True)
        stacks = [np.stack(factors) for factors in by_axis]
        factors = [stacks[terms.axes.index(dim)] for dim in self.dims]
        for dim, stack in zip(terms.axes, stacks, strict=True):
            if dim is None:
                factors[0] = factors[0] * stack
        return factors if terms.channel else [factor[0] for factor in factors]

    @property
    def varies(self) -> tuple[str, ...]:
        """The dimensions along which the blur changes. All else describes it in their middle."""
        return self._terms.varies

    def at(self, **indices: int) -> Self:
        """The one kernel that holds at these indices, and in the middle of the other dimensions.

        Examples
        --------
        >>> CPKernel([[0.25, 0.5, 0.25]], dims=["x"]).at(x=40).varies
        ()
        """
        terms = self._terms
        for dim in set(indices) - set(terms.dims):
            raise InputError(f"the kernel has no dimension {dim}; pass any of {list(terms.dims)}")
        taps = [
            some.at(_place(indices, terms.axes, some.shape)) if some else middle
            for middle, some in zip(terms.taps, map(terms.variation, count()), strict=False)
        ]
        return self._of(replace(terms, taps=tuple(taps), variations=()))

    def to_xarray(self) -> xr.DataArray:
        """The dense kernel with the volume's dimensions, and the integer lags as coordinates."""
        terms = self._terms
        lags = self.lags
        dims = list(filter(None, (terms.channel, *terms.axes)))
        values = np.stack([taps.dense() for taps in terms.padded()])
        values = values.reshape([len(lags.get(dim, terms.taps)) for dim in dims])
        kernel = xr.DataArray(values, lags, dims, name="kernel")
        kernel.attrs = {KEPT: list(terms.kept)} if terms.kept else {}
        batch = {dim: [0] for dim in terms.order if dim not in dims}
        return kernel.expand_dims(batch).transpose(*terms.order)

    def to_tensorly(self) -> Any:
        """A ``tensorly.CPTensor`` over ``dims``; with channels, a list with one for each."""
        from tensorly.cp_tensor import CPTensor

        if not self._terms.channel:
            return CPTensor((np.ones(self.rank), self.factors))
        return [CPTensor((np.ones(self.rank), list(f))) for f in zip(*self.factors, strict=True)]

    def save(self, path: PathLike, *, storage_options: StorageOptions = None) -> None:
        """Write the kernel as JSON, which ``load`` and ``--kernel`` read."""
        Location.of(path, storage_options).write_json(to_json(self))

    @classmethod
    def load(cls, path: PathLike, *, storage_options: StorageOptions = None) -> Self:
        """Read a kernel that ``save`` wrote, in this or any earlier release."""
        return cls._of(storage.read(Location.of(path, storage_options)))

    def plot(self) -> "Figure":
        """Draw the profile along each dimension, the kernel in the plane, and how it changes."""
        import matplotlib.pyplot as plt

        return pictures.draw(self._terms, plt.figure(layout="constrained"))

    def __repr__(self) -> str:
        terms = self._terms
        error = f", error {terms.error:.2g}" if terms.error > dense.EXACT_TOLERANCE else ""
        return "\n  ".join([f"<bigcp.CPKernel rank {self.rank}{error}>", *view.describe(terms)])


def terms_of(kernel: CPKernel) -> Terms:
    """What the other layers need of a kernel, and users do not."""
    return kernel._terms


def with_variations(kernel: CPKernel, variations: tuple[Variation | None, ...]) -> CPKernel:
    return CPKernel._of(replace(kernel._terms, variations=variations))


def to_json(kernel: CPKernel) -> dict[str, Any]:
    return storage.encode(kernel._terms)


def from_json(stored: Any) -> CPKernel:
    return CPKernel._of(storage.decode(stored))


def _place(indices: dict[str, int], axes: Sequence[Any], shape: Sequence[int]) -> list[int]:
    place = [indices.get(dim, n // 2) for dim, n in zip(axes, shape, strict=True)]
    for dim, index, n in zip(axes, place, shape, strict=True):
        if not isinstance(index, Integral) or not -n <= index < n:
            raise InputError(f"{dim}={index!r} is no index; pass a whole number from 0 to {n - 1}")
    return [index % n for index, n in zip(place, shape, strict=True)]


def _from_factors(
    factors: Sequence[Any], dims: Sequence[str] | None, first_lags: Sequence[int] | None
) -> Terms:
    columns = [np.array(factor, np.float64).reshape(len(factor), -1) for factor in factors]
    names = tuple(dims or (f"dim_{n}" for n in range(len(columns))))
    first = [-(len(c) // 2) for c in columns] if first_lags is None else list(map(int, first_lags))
    if not 1 <= len(columns) == len(names) == len(first) <= 3:
        raise ValueError("pass one to three factors, and as many dims and first_lags")
    missing = 3 - len(columns)
    flat = [np.ones((1, columns[0].shape[1]))] * missing
    taps = Taps((*flat, *columns), (*[0] * missing, *first))
    return Terms((taps,), (*[None] * missing, *names), names)
