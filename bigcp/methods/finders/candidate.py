"""What a finder proposes."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel in the plane: a square whose centroid is its middle."""

    taps: np.ndarray
    words: str  # for the summary; none for the separable kernel, where that is confirmed
    evidence: float  # over the most that sharp scenes have been seen to give
    lopsided: bool = False  # the edges refute its mirror image, which has the same spectrum
