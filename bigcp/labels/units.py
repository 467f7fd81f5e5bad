"""The units of length and time, under the names that OME-Zarr gives them."""

import re

_DEGREES = re.compile(r"^(°|deg(rees?)?(_?(north|east|[NE]))?)$")
_PREFIXES = {
    **{"yocto": (-24, "y"), "zepto": (-21, "z"), "atto": (-18, "a"), "femto": (-15, "f")},
    **{"pico": (-12, "p"), "nano": (-9, "n"), "micro": (-6, "µ"), "milli": (-3, "m")},
    **{"centi": (-2, "c"), "deci": (-1, "d"), "": (0, ""), "hecto": (2, "h"), "kilo": (3, "k")},
    **{"mega": (6, "M"), "giga": (9, "G"), "tera": (12, "T"), "peta": (15, "P")},
    **{"exa": (18, "E"), "zetta": (21, "Z"), "yotta": (24, "Y")},
}


def _prefixed(name: str, symbol: str) -> dict[str, tuple[float, str]]:
    return {
        prefix + name: (float(f"1e{power}"), letter + symbol)
        for prefix, (power, letter) in _PREFIXES.items()
    }


# name: (size in metres or seconds, OME's symbol)
LENGTHS = _prefixed("meter", "m") | {
    "angstrom": (1e-10, "Å"),
    "inch": (0.0254, "in"),
    "foot": (0.3048, "ft"),
    "yard": (0.9144, "yd"),
    "mile": (1609.344, "mi"),
    "parsec": (3.0856775814913673e16, "pc"),
}
DURATIONS = _prefixed("second", "s") | {
    "minute": (60.0, "min"),
    "hour": (3600.0, "h"),
    "day": (86400.0, "d"),
}
_UNITS = LENGTHS | DURATIONS
_BY_SYMBOL = {symbol: name for name, (_, symbol) in _UNITS.items()}
_SPELLINGS = {
    **{name: name for name in _UNITS},
    **dict.fromkeys(("um", "µm", "μm", "micron", "\\u00b5m"), "micrometer"),
    **dict.fromkeys(("us", "μs", "usec"), "microsecond"),
    **{symbol: _BY_SYMBOL[symbol] for symbol in ("nm", "mm", "cm", "m", "km")},
    **{"å": "angstrom", "inches": "inch", "feet": "foot"},
    **{"msec": "millisecond", "sec": "second", "hr": "hour"},
}


def unit_name(text: object) -> str | None:
    """The usual name of a unit of length or time; other units stay as they are spelled.

    >>> [unit_name(text) for text in ("Microns", "ms", "KM", "picometres", "pixel", "hPa")]
    ['micrometer', 'millisecond', 'kilometer', 'picometer', None, 'hPa']
    """
    spelled = str(text or "").strip()
    word = spelled.lower().replace("metre", "meter")
    singular = word.removesuffix("s") if len(word) > 3 else word
    known = _BY_SYMBOL.get(spelled) or _SPELLINGS.get(word) or _SPELLINGS.get(singular)
    return known or (None if singular in ("", "pixel", "unknown") else spelled)


def unit_symbol(unit: str | None) -> str | None:
    return _UNITS[unit][1] if unit in _UNITS else None


def metres(text: object) -> float | None:
    """The size of a unit of length; None for any other."""
    name = unit_name(text)
    return LENGTHS[name][0] if name in LENGTHS else None


def converted(number: float, unit: str, to: str) -> float | None:
    """The number in another unit; None if they measure unlike things.

    >>> converted(2, "km", "metre"), converted(2, "deg", "degrees_east"), converted(2, "m", "s")
    (2000.0, 2, None)
    """
    old, new = (_DEGREES.sub("degree", unit_name(text) or "") for text in (unit, to))
    for sizes in (LENGTHS, DURATIONS):
        if old in sizes and new in sizes:
            return number * sizes[old][0] / sizes[new][0]
    return number if old == new else None


def length_text(length: float) -> str:
    """A length in metres, in the unit that people would give it.

    >>> [length_text(length) for length in (30, 0.99999e-3, 1.3e-7)]
    ['30 m', '1 mm', '130 nm']
    """
    usual = [LENGTHS[_BY_SYMBOL[symbol]] for symbol in ("km", "m", "mm", "µm", "nm")]
    size, symbol = next((unit for unit in usual if length >= 0.9999 * unit[0]), usual[-1])
    return f"{length / size:.4g} {symbol}"
