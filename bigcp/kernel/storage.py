"""The kernel file: versioned JSON."""

import json
from typing import Any

import numpy as np

from bigcp.errors import InputError
from bigcp.kernel.terms import KEPT, MAX_SUPPORT, Terms
from bigcp.location import Location
from bigcp.numerics.operators.variation import Field, Frames, Variation
from bigcp.numerics.psf.compress import MAX_RANK
from bigcp.numerics.psf.cp import Taps

FORMAT = "bigcp kernel"
VERSION = 2  # 1 is still written for a kernel that does not vary
_MAX_BYTES = 256 * 2**20


def encode(terms: Terms) -> dict[str, Any]:
    varying = {"varying": list(map(_encoded, terms.variations))} if terms.varies else {}
    return {
        "format": FORMAT,
        "format_version": VERSION if varying else 1,
        "dims": list(terms.order),
        "axes": list(terms.axes),
        "channel": terms.channel,
        "spacing": list(terms.spacing),
        "error": terms.error,
        "kernels": [taps.to_dict() for taps in terms.taps],
        **varying,
        **({KEPT: list(terms.kept)} if terms.kept else {}),
    }


def _encoded(variation: Variation | None) -> dict[str, Any] | None:
    if not isinstance(variation, Frames):
        return {"field": variation.to_dict()} if variation else None
    table = np.asarray(variation.table[:])
    used = np.flatnonzero(table)
    # The shortest decimals that give the same single-precision numbers.
    values = list(map(float, table.ravel()[used].astype(str)))
    sparse = {"side": table.shape[1], "at": used.tolist(), "values": values}
    return {"frames": variation.to_dict(), "table": sparse}


def _decoded(stored: dict[str, Any] | None) -> Variation | None:
    if stored is None or "field" in stored:
        return None if stored is None else Field.from_dict(stored["field"])
    about, sparse = stored["frames"], stored["table"]
    shape, side = tuple(map(int, about["shape"])), int(sparse["side"])
    if len(shape) != 3 or not 0 < shape[0] <= len(sparse["at"]) or side not in range(1, 64, 2):
        raise ValueError("its table needs a small square of odd side for each frame")
    table = np.zeros((shape[0], side, side), np.float32)
    table.flat[list(map(int, sparse["at"]))] = sparse["values"]
    if not np.allclose(table.sum(axis=(1, 2)), 1, atol=1e-3):
        raise ValueError("each frame's kernel must sum to 1")
    reach = int(np.abs(np.argwhere(table.any(axis=0)) - side // 2).max())
    return Frames(
        table,
        shape,
        reach,
        about["most_terms"] and int(about["most_terms"]),
        bool(about["backwards"]),
    )


def decode(stored: Any) -> Terms:
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(
            f'this is not a bigcp kernel, which has "format": "{FORMAT}"; CPKernel.save writes one'
        )
    version = stored.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"the kernel has format version {version}, and this bigcp reads up to {VERSION}; "
            "upgrade bigcp"
        )
    try:
        return _terms(stored)
    except KeyError as missing:
        raise InputError(f"the kernel is damaged: it has no {missing}") from None
    except (ValueError, TypeError, IndexError, OverflowError) as fault:
        raise InputError(f"the kernel is damaged: {fault}") from None


def _terms(stored: dict[str, Any]) -> Terms:
    if stored["format_version"] not in (1, 2):
        raise ValueError(f"its format version is {stored['format_version']!r}")
    terms = Terms(
        taps=tuple(map(Taps.from_dict, stored["kernels"])),
        axes=tuple(stored["axes"]),
        order=tuple(stored["dims"]),
        channel=stored["channel"],
        spacing=tuple(None if step is None else float(step) for step in stored["spacing"]),
        error=float(stored["error"]),
        variations=tuple(map(_decoded, stored["varying"])) if stored["format_version"] > 1 else (),
        kept=tuple(map(float, stored.get(KEPT, ()))),
    )
    check(terms)
    return terms


def check(terms: Terms) -> None:
    """Refuse terms that are no blur, or whose parts do not fit together."""
    named = [dim for dim in (*terms.axes, terms.channel) if dim is not None]
    if not all(
        isinstance(dim, str) and terms.order.count(dim) == named.count(dim) == 1 for dim in named
    ):
        raise InputError(f"its axes {named} must be distinct names among {list(terms.order)}")
    if len(terms.axes) != 3 or len(terms.spacing) != 3:
        raise InputError("it needs three axes and three spacings")
    if not all(step is None or 0 < step < np.inf for step in terms.spacing):
        raise InputError(f"its spacing {terms.spacing} must be positive")
    if not terms.taps or (len(terms.taps) > 1 and not terms.channel):
        raise InputError("it needs one kernel, or one for each channel")
    if len(terms.variations) not in (0, len(terms.taps)):
        raise InputError("it must say for each channel how it varies")
    if len(terms.kept) not in (0, len(terms.taps)) or not all(0 < k < np.inf for k in terms.kept):
        raise InputError(f"its {KEPT} needs a positive number for each channel")
    fields = [some for some in terms.variations if isinstance(some, Field)]
    for taps in (*terms.taps, *(taps for field in fields for taps in field.kernels)):
        if max(taps.shape) > MAX_SUPPORT or taps.rank > MAX_RANK:
            raise InputError(
                f"its support {taps.shape} or rank {taps.rank} is past the limits "
                f"({MAX_SUPPORT} lags, rank {MAX_RANK}); crop it"
            )
        if any(dim is None and n > 1 for dim, n in zip(terms.axes, taps.shape, strict=True)):
            raise InputError("an axis with more than one lag needs a name")
        if not all(np.isfinite(f).all() for f in taps.factors) or not taps.total() > 0:
            raise InputError("its values must be finite and have a positive sum")


def read(place: Location) -> Terms:
    try:
        text = place.head(_MAX_BYTES + 1)
    except OSError as fault:
        reason = fault.strerror or type(fault).__name__
        raise InputError(f"cannot read the kernel {place}: {reason}") from None
    if len(text) > _MAX_BYTES:
        raise InputError(f"{place} is larger than a kernel file can be ({_MAX_BYTES >> 20} MiB)")
    try:
        # Given bytes, json detects UTF-8, -16 and -32, with or without a byte-order mark.
        return decode(json.loads(text))
    except InputError as fault:
        raise InputError(f"{place}: {fault}") from None
    except (ValueError, RecursionError) as fault:
        raise InputError(
            f"{place} is not valid JSON in UTF-8 ({fault}); pass a file that CPKernel.save wrote"
        ) from None
