"""Runs of bands that are analysed apart, since a factor analysis costs the cube of their number.

A few hundred bands already predict each other as well as thousands do.
"""

from itertools import pairwise

import numpy as np

_MOST_AT_ONCE, _IN_A_GROUP = 512, 256


def groups(bands: int) -> list[slice]:
    count = 1 if bands <= _MOST_AT_ONCE else -(-bands // _IN_A_GROUP)
    return [slice(*ends) for ends in pairwise(bands * n // count for n in range(count + 1))]


def scatter(rows: np.ndarray) -> np.ndarray:
    """Each band's products with those of its group: (bands, the largest group), padded with 0."""
    spans = groups(len(rows))
    products = np.zeros((len(rows), max(span.stop - span.start for span in spans)))
    for span in spans:
        products[span, : span.stop - span.start] = rows[span] @ rows[span].T
    return products
