"""The kinds of microscope, and which of them took each channel of a volume."""

import re

import numpy as np
import xarray as xr

LABEL = "microscope"  # an attribute, and a coordinate that overrules it
CONFOCAL, WIDEFIELD = "confocal", "widefield"
TWO_PHOTON, TRANSMITTED, TIRF = "two-photon", "transmitted", "TIRF"
# The makers' words for each. The first that fits counts: a STED microscope is confocal too.
_WORDS = {
    TRANSMITTED: r"bright.?field|dark.?field|transmi|phase|\bDIC\b|diContrast|Hoffman|\bTL-",
    "STED": r"\bSTED",
    "second-harmonic": r"harmonic",
    TWO_PHOTON: r"(multi|two|2).?photon",
    "light-sheet": r"SPIM|light.?sheet",
    CONFOCAL: r"confocal|spinning.?dis[ck]",
    "structured-illumination": r"structured.?illum|\bi?SIM\b",
    "localisation": r"PALM|STORM|single.?molecule",
    "near-field": r"near.?field",
    TIRF: r"TIRF|total.?internal",
    WIDEFIELD: r"wide.?field",
}


def kind_in(said: object) -> str | None:
    """From a maker's words for how the image was formed.

    >>> [kind_in(said) for said in ("SPIM", "WideField DIC", "MultiPhotonMicroscopy", "Other")]
    ['light-sheet', 'transmitted', 'two-photon', None]
    """
    return next((kind for kind, words in _WORDS.items() if re.search(words, str(said), re.I)), None)


def by_channel(volume: xr.DataArray, channel: str | None, count: int) -> list[str | None]:
    """None where the labels name no kind."""
    label, shared = volume.coords.get(LABEL), str(volume.attrs.get(LABEL))
    is_usable = label is not None and label.dims in ((), (channel,))
    own = np.broadcast_to(label.values if label is not None and is_usable else "", count)
    return [next((k for k in (str(kind), shared) if k in _WORDS), None) for kind in own]


def without_kinds(volume: xr.DataArray) -> xr.DataArray:
    """As releases that knew only the attribute read it."""
    return volume.drop_vars(LABEL, errors="ignore")
