"""A blur that a finder proposes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope
from bigcp.numerics.psf.parametric import Parametric


@dataclass(frozen=True)
class Search:
    """The settings of the search for each frame's kernel: a shake, or a round blur."""

    shaking: bool
    own_variance: float  # the softness of the scene itself
    side: int  # of each kernel in the table
    most_terms: int | None = None
    is_planar: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class Candidate:
    """A blur to try. If it is chosen, its ``microscope`` or its ``search`` takes its place."""

    kind: str
    blur: Blur
    words: str
    rung: float = 0.0  # how much wider it is than what its finder fitted, in that finder's steps
    psf: Parametric | None = None
    microscope: Microscope | None = None
    search: Search | None = None
    base: "Candidate | None" = None  # its part in the plane, if it has one along the first axis
    seen: Mapping[str, float] = field(default_factory=dict)  # evidence that only its finder has

    @classmethod
    def none(cls) -> Self:
        return cls("none", Uniform(Taps.identity()), "no blur")

    @classmethod
    def free(cls, taps: np.ndarray, rung: float = 0.0) -> Self:
        """A kernel in the plane that has no name."""
        words = f"shake, {len(taps)} samples across"
        return cls("edges", Uniform(planar_terms(taps, None)[0]), words, rung)

    @classmethod
    def of(cls, psf: Parametric, rung: float = 0.0) -> Self:
        return cls(psf.name, Uniform(planar_terms(psf.taps(), None)[0]), psf.words(), rung, psf)

    def beside(self, words: str) -> str:
        """Its words with those of a blur along the first axis."""
        return words if self.kind == "none" else f"{self.words}, and {words}"

    @cached_property
    def planar(self) -> np.ndarray:
        """Its middle kernel as it acts within a plane."""
        return parametric.in_plane(self.blur.middle)


def stacked(profile: np.ndarray, first: int, planar: Taps) -> Taps:
    """A kernel in the plane, combined with this profile along the first axis."""
    along = profile[:, None] * planar.factors[0]
    return Taps((along, *planar.factors[1:]), (first, *planar.first[1:]))
