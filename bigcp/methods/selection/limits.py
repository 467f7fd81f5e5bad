"""A candidate, cut to the ``support`` and the ``rank`` that the user allows."""

from dataclasses import replace

import numpy as np

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.settings import Settings
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps


def limited(candidate: Candidate, settings: Settings) -> Candidate:
    """The very same candidate, if it keeps to the limits."""
    blur, search = candidate.blur, candidate.search
    kernels = blur.kernels if isinstance(blur, Field) else (blur.middle,)
    cut = tuple(_within(taps, settings) for taps in kernels)
    if search:
        sides = (
            n for n, free in zip(settings.support[1:], settings.grow[1:], strict=True) if not free
        )
        search = replace(search, side=min([search.side, *sides]), most_terms=settings.rank)
    if all(new is old for new, old in zip(cut, kernels, strict=True)):
        return candidate if search == candidate.search else replace(candidate, search=search)
    # A lens is computed again for the volume, in as many terms as allowed but never in one.
    is_lens = cut[0].shape == kernels[0].shape and settings.rank != 1
    return replace(
        candidate,
        blur=replace(blur, kernels=cut) if isinstance(blur, Field) else Uniform(cut[0]),
        words=f"{candidate.words}, cut to the limits",
        psf=None,
        base=None,
        microscope=candidate.microscope if is_lens else None,
        search=search,
    )


def _within(taps: Taps, settings: Settings) -> Taps:
    kept = [
        np.isin(taps.lags(axis) - first, range(length)) | free
        for axis, (first, length, free) in enumerate(
            zip(settings.first, settings.support, settings.grow, strict=True)
        )
    ]
    if all(map(np.all, kept)) and taps.rank <= (settings.rank or taps.rank):
        return taps
    factors = tuple(factor[rows] for factor, rows in zip(taps.factors, kept, strict=True))
    cut = Taps(factors, tuple(int(taps.lags(axis)[rows][0]) for axis, rows in enumerate(kept)))
    light = Taps(tuple(f[:, : settings.rank] for f in factors), cut.first).total()
    return cut.leading(settings.rank) if light > 1e-3 else Taps.identity()
