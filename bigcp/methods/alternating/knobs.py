"""The settings of the paper's Algorithm 1."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real

from bigcp.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Alternating:
    """The paper's method with its knobs, to be passed as ``method=``.

    Each round takes proximal-gradient steps on the image, then one gradient step on each factor of
    the kernel. The weights here are for data scaled to about 0..1. The best values depend on the
    volume; ``method="auto"`` needs none.

    Parameters
    ----------
    max_iterations
        The most rounds to run.
    discrepancy_stop
        Stop at the first round whose rms residual is at or below the noise level.
    image_steps
        Image steps in each round: the paper's n.
    dual_steps
        Steps of the inner iteration that computes the TV prox.
    alpha_start, alpha_min, alpha_decay
        The TV weight starts at the first and is multiplied by the last (the paper's b) after each
        round, down to ``alpha_min``. The ``alpha`` of ``deconvolve`` replaces ``alpha_min``.
    step_scale
        The length of a factor's gradient step: the paper's γ.
    relaxation
        The share of that step which is taken: the paper's ρ.
    positivity
        Set negative entries of the factors to zero.
    rebalance
        Make the three vectors of each term equally long after each step.
    symmetric
        Keep the factors equal at opposite lags, except on a causal axis.
    initial_width
        The standard deviation, in samples, of the Gaussian that the kernel starts from. By
        default it is 0.4 on clean data, where too much blur does great harm, and grows to 1.2 with
        the noise, where a mild blur helps.

    Examples
    --------
    >>> Alternating(max_iterations=20, symmetric=True).alpha_start
    0.02
    """

    max_iterations: int = 100
    discrepancy_stop: bool = True
    image_steps: int = 5
    dual_steps: int = 5
    alpha_start: float = 0.02
    alpha_min: float = 1e-4
    alpha_decay: float = 0.9
    step_scale: float = 0.006
    relaxation: float = 0.5
    positivity: bool = True
    rebalance: bool = False
    symmetric: bool = False
    initial_width: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_iterations", "image_steps", "dual_steps"):
            self._require(name, int, lambda v: v >= 1, "a whole number from 1 up")
        self._require("alpha_start", float, lambda v: v >= 0, "a number from 0 up")
        if self.initial_width is not None:
            self._require("initial_width", float, lambda v: v > 0, "a number above 0")
        for name in ("alpha_decay", "relaxation"):
            self._require(name, float, lambda v: 0 < v <= 1, "a number above 0 and at most 1")
        self._require("step_scale", float, lambda v: 0 <= v <= 1, "a number from 0 to 1")
        limit = f"a number from 0 to alpha_start ({self.alpha_start})"
        self._require("alpha_min", float, lambda v: 0 <= v <= self.alpha_start, limit)
        for name in ("discrepancy_stop", "positivity", "rebalance", "symmetric"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}={getattr(self, name)!r} cannot be used; pass a bool")
            object.__setattr__(self, name, bool(getattr(self, name)))

    def _require(self, name: str, kind: type, allows: Callable[[float], bool], wanted: str) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, Integral if kind is int else Real)
        if isinstance(value, bool) or not (is_number and isfinite(value) and allows(value)):
            raise InputError(f"{name}={value!r} cannot be used; pass {wanted}")
        object.__setattr__(self, name, kind(value))  # NumPy's scalars do not go into JSON
