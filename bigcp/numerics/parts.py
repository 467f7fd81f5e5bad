"""The five kinds of part that make a model, and what passes between them.

    minimise  fidelity(blur(basis⁻¹ u), observed) + prior(u)

Each part says how far it reaches, what memory it needs and how it is stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from bigcp.numerics.estimation.flow import Flow
from bigcp.numerics.operators.operator import Operator, Shape
from bigcp.numerics.psf.cp import Taps


@dataclass(frozen=True, eq=False)
class Observation:
    """A block in the sensor's scaled units, with NaN for all that is no measurement."""

    values: np.ndarray
    sigma: float  # the noise's rms
    spread: np.ndarray | None = None  # the noise at each voxel over that, if it is uneven
    at_least: np.ndarray | None = None  # a lower bound for some missing voxels, and NaN elsewhere
    coherence: float = 1.0  # how much more of the noise a wide mean keeps than of white noise
    levels: np.ndarray | None = None  # (bands, 1, 1): what the sensor has divided each band by
    deep: bool = True  # neighbouring planes are related, as principal components are not
    projected: np.ndarray | None = None  # the values in the unknown's basis, if that is another
    grain: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # the noise's spectrum
    completed: np.ndarray | None = None  # the values with their holes filled, if that was done
    flow: Flow | None = None  # of a video whose motion is followed
    wanted: range | None = None  # the planes that must come out right, if not all
    corner: Shape = (0, 0, 0)  # where the block starts in the volume


@dataclass(frozen=True, eq=False)
class Solution:
    """A sharp block with its margins; a function that blurs it again; and what the fit gave up."""

    sharp: np.ndarray
    predict: Callable[[], np.ndarray]
    outliers: np.ndarray | None = None  # from 0 to 1; it broadcasts over the observed block


Solve = Callable[[Operator, Observation], Solution]


@dataclass(frozen=True, eq=False)
class Part:
    """A part of a model, which knows its memory and, by default, is stored as its fields."""

    arrays: ClassVar[int] = 0  # of float32, each as large as the sharp block, at its peak

    def peak_bytes(self, sharp: Shape) -> int:
        return 4 * self.arrays * prod(sharp)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)


class Blur(Part, ABC):
    """The blur of a whole volume. It depends on the place alone, never on the block."""

    @abstractmethod
    def on(self, corner: Shape, shape: Shape) -> Operator:
        """The linear map onto the observed block of this shape that starts at ``corner``."""

    @property
    @abstractmethod
    def envelope(self) -> Taps:
        """A kernel that sums to 1, on all the lags that any place uses: the blur's reach."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes along which the blur changes."""
        return ()

    @property
    def middle(self) -> Taps:
        """The kernel in the middle of the volume."""
        return self.envelope

    @property
    def gain(self) -> float:
        """The sum of a single kernel, which ``on`` leaves out."""
        return 1.0 if self.axes else self.middle.total()

    @property
    def extremes(self) -> tuple[Taps, ...]:
        """Kernels among which are the slowest to undo and the one that reaches furthest."""
        return (self.envelope,)

    @property
    def nominal(self) -> Taps:
        """The kernel that a TV weight is stated for: a point, where the blur varies."""
        return Taps.identity() if self.axes else self.envelope

    @property
    def is_planar(self) -> bool:
        return self.envelope.shape[0] == 1


class Basis(Part):
    """The basis of planes in which a block is solved. This one is the identity."""

    reach: ClassVar[Shape] = (0, 0, 0)  # of the local filters that it applies once
    mixes_planes: ClassVar[bool] = False  # a block must then hold them all

    def solve(self, solve: Solve, blur: Blur, seen: Observation, corner: Shape) -> Solution:
        """The solution for a block, found in this basis and given in the observed planes."""
        return solve(blur.on(corner, seen.values.shape), seen)

    def keeps(self, blur: Blur) -> bool:
        """Whether the solver meets this blur as it is, on related planes."""
        return True

    def total_bytes(self, solving: Callable[[Shape], int], blur: Blur, sharp: Shape) -> int:
        """The peak memory of a solve, given the other parts' for a sharp block of any shape."""
        return solving(sharp)


class Fit(ABC):
    """A fidelity term on one block. At the ``bounded`` places, the data are only a lower bound."""

    outliers: np.ndarray | None = None

    def __init__(self, operator: Operator, seen: Observation) -> None:
        self.operator, self.seen, observed = operator, seen, seen.values
        self.bounded: np.ndarray | None = None
        if seen.at_least is not None and not np.isnan(seen.at_least).all():
            self.bounded, observed = ~np.isnan(seen.at_least), np.fmax(observed, seen.at_least)
        self.observed = np.ascontiguousarray(observed, np.float32)

    @abstractmethod
    def finish(self, iterate: np.ndarray) -> np.ndarray:
        """The sharp block that a solver's last iterate stands for, in its memory."""


class Fidelity(Part, ABC):
    """The noise's negative log-likelihood. It owns the masks, bounds and outlier weights."""

    reach: ClassVar[Shape] = (0, 0, 0)  # of the local filters that it applies once
    needs_counts: ClassVar[bool] = False  # it cannot fit sums and differences of planes

    @abstractmethod
    def on(self, operator: Operator, seen: Observation) -> Fit: ...


@dataclass(frozen=True, eq=False)
class Prior(Part):
    """A regulariser, and its weight."""

    alpha: float

    def for_chroma(self, luma: Taps, chroma: Taps, noisier: float, halved: bool) -> Self:
        """The prior of colour differences with this kernel, which may be on a coarser grid."""
        return replace(self, alpha=noisier * self.alpha)

    def reach(self, iterations: float) -> int:
        """How many samples the prior carries a change in so many iterations."""
        return 0


class Solver(Part, ABC):
    """An algorithm for a fidelity and a prior of the kinds that it ``takes``."""

    takes: ClassVar[tuple[type[Fidelity], type[Prior]]]
    needs_flow: ClassVar[bool] = False

    @property
    def is_single_pass(self) -> bool:
        return False

    def suits(self, blur: Blur, basis: Basis) -> bool:
        return True

    def for_the_volume(self, blur: Blur, basis: Basis, prior: Prior, sigma: float) -> Self:
        """The solver with its final schedule, for this blur and noise."""
        return self

    def for_chroma(self, blur: Blur, sigma: float) -> "Solver":
        """A cheaper solver, for colour differences."""
        return self

    def halo(self, blur: Blur, prior: Prior, local: np.ndarray) -> np.ndarray:
        """Its reach, behind filters with a ``local`` one."""
        own = np.array(self.reach(blur, prior))
        # What a filter misreads at a block's edge must fade too, but only its largest part.
        return np.asarray(np.maximum(own, local + own // 2))

    @abstractmethod
    def solve(self, fit: Any, prior: Any) -> np.ndarray:
        """Minimise the fit plus the prior, and return the last iterate, margins included."""

    @abstractmethod
    def reach(self, blur: Blur, prior: Prior) -> Shape:
        """How far a block's edge is felt by more than 2e-3 of the range."""

    @property
    @abstractmethod
    def nanoseconds(self) -> float:
        """The solver's rough time for each voxel on one core, in nanoseconds."""
