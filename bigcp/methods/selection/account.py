"""A choice of the blur, in plain words."""

import numpy as np

from bigcp.methods.notes import NO_BLUR
from bigcp.methods.selection.choice import Choice
from bigcp.methods.settings import Settings
from bigcp.numerics.psf.cp import Taps

_HEAVY_TAIL = 0.05  # of a profile's peak


def notes_on(chosen: Choice, settings: Settings, longest_trail: int) -> list[str]:
    """What was found, where it was held back, and how sure the score is."""
    winner, notes = chosen.winner, []
    if winner.microscope:
        notes.append(
            f"The blur looks like {winner.words}. If you know the optics, pass them: --optics."
        )
    elif winner.blur.envelope.shape == (1, 1, 1) and not winner.search:
        notes.append(NO_BLUR)
    if winner.search and not chosen.verdicts[-2:][0].winner.blur.is_planar:
        notes.append(
            "A blur along {0} was seen and left in, since each plane has a kernel of its own."
        )
    if winner.kind == "trail" and winner.blur.middle.shape[0] == longest_trail:
        notes += _too_short(0, winner.blur.middle, longest_trail)
    for uncut in chosen.uncut:
        taps = uncut.blur.middle
        if settings.rank and max(some.rank for some in uncut.blur.extremes) > settings.rank:
            notes.append(
                f"A blur was seen ({uncut.words}) that needs a higher rank; leave rank out."
            )
        for axis in (n for n in range(3) if not settings.grow[n]):
            notes += _too_short(axis, taps, settings.support[axis])
    if second := chosen.second:
        notes.append(
            f"The choice of the blur is {chosen.sureness:.0%} sure. Second came {second[0].words}, "
            f"which should gain {second[1]:.1f} dB less."
        )
    return list(dict.fromkeys(notes))


def _too_short(axis: int, taps: Taps, length: int) -> list[str]:
    """A note if the kernel is still strong at the end of so many samples."""
    profile = taps.profile(axis)
    if length == 1 or np.count_nonzero(profile > _HEAVY_TAIL * profile.max()) < length:
        return []
    return [
        f"The blur along {{{axis}}} reaches the edge of the support ({length} samples) and may be "
        "wider; pass a larger support, or a measured kernel."
    ]
