"""How much of a video's change is one steady movement."""

import numpy as np
from scipy import fft

_GAP = 2  # frames, so that half a sample a frame shows as a whole one
_REACH = 12


def shift_sums(block: np.ndarray) -> np.ndarray:
    """The correlation of frame differences with later ones at each shift, then their energy."""
    change = np.nan_to_num(np.diff(block, axis=0))
    size = [fft.next_fast_len(n + _REACH + 1, real=True) for n in block.shape[1:]]
    spectra = fft.rfft2(change, size)
    products = fft.irfft2((spectra[_GAP:] * spectra[:-_GAP].conj()).sum(axis=0), size)
    shifts = np.arange(-_REACH, _REACH + 1)
    # Each shift is measured on the part of the frame that stays in view.
    in_view = np.outer(*(np.maximum(1 - np.abs(shifts) / n, 0.5) for n in block.shape[1:]))
    energy = (np.square(change[_GAP:]).sum() + np.square(change[:-_GAP]).sum()) / 2
    return np.append(products[np.ix_(shifts, shifts)] / in_view, energy)


def steadiness(sums: np.ndarray) -> float:
    """The best correlation, from 0 to 1, that a movement gives; 0 if standing still is as good."""
    products, energy = sums[:-1], sums[-1]
    if energy <= 0 or products.argmax() == len(products) // 2:
        return 0.0
    return float(products.max() / energy)
