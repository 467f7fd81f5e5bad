"""A kernel that a finder proposes, with the evidence for it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposed kernel in the plane, a square centred on its centroid, and its evidence."""

    taps: np.ndarray
    words: str  # for the summary; none for the separable kernel, where that is confirmed
    evidence: float  # over the most that sharp scenes have been seen to give
    lopsided: bool = False  # the edges refute its mirror image, which has the same spectrum
