"""The text of an ENVI header, as programs write it and as people and their editors leave it."""

import codecs
import re
from collections.abc import Mapping

from bigcp.errors import InputError
from bigcp.location import Location

_LARGEST = 2**24
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Copying from a terminal or a web page leaves colour codes and marks of no width.
_INVISIBLE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\(B|[\xad\u200b-\u200f\u2060\ufeff]")

Fields = dict[str, str]


def decode(data: bytes) -> str:
    for mark, encoding in _BOMS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # only free text, such as "µm", can hold other than ASCII
        return data.decode("cp1252", errors="replace")


def parse(file: Location) -> Fields:
    """Values by lower-case key. Those in braces keep their braces."""
    if (size := file.size()) > _LARGEST:
        raise InputError(f"{file} is past the limit of 16 MiB for an ENVI header")
    text = _INVISIBLE.sub("", decode(file.head(size))).replace("\xa0", " ").strip("\0\x1a")
    lines = iter([line.strip() for line in text.splitlines() if line.strip()[:1] not in ";#"])
    if not next(lines, "").upper().startswith("ENVI"):
        raise InputError(f'{file} is no ENVI header: its first line should be "ENVI"')
    fields: Fields = {}
    for line in lines:
        name, equals, value = line.partition("=")
        key, parts = " ".join(name.lower().replace("_", " ").split()), [value.strip()]
        while parts[0].startswith("{") and "}" not in parts[-1]:
            if (following := next(lines, None)) is None:
                raise InputError(f'{file} is truncated: the "{{" after "{key}" is never closed')
            parts.append(following)
        if equals and key:
            fields[key] = "\n".join(parts)
    return fields


def text_of(value: str) -> str:
    return value[1 : value.rindex("}")].strip() if value.startswith("{") else value


def items_of(value: str) -> list[str]:
    return [item.strip() for item in text_of(value).rstrip(",").split(",")]


def integer(fields: Fields, key: str, file: Location, default: int | None = None) -> int:
    if key not in fields and default is None:
        raise InputError(f'{file} lacks the line "{key} = ..."; add it')
    value = text_of(fields.get(key, str(default)))
    if not (found := re.fullmatch(r"""["']?\+?(\d+)(\.0)?["']?\s*([;#].*)?""", value)):
        raise InputError(f'{file} says "{key} = {value:.40}"; it must be a whole number')
    return int(found[1])


def numbers(fields: Fields, key: str, count: int, file: Location) -> list[float]:
    try:
        values = [float(item) for item in items_of(fields[key])]
    except ValueError as error:
        raise InputError(f'"{key}" in {file} holds other than numbers ({error:}); fix it') from None
    if len(values) != count:
        raise InputError(
            f'"{key}" in {file} has {len(values)} values where {count} are due; correct it '
            "(commas separate values, and the decimal mark is a point) or remove it"
        )
    return values


def braced(items: list[object] | str) -> str:
    """The format has no escapes: braces in a value, and commas in an item, are replaced."""
    text = items if isinstance(items, str) else ", ".join(str(i).replace(",", ";") for i in items)
    return "{" + text.replace("{", "(").replace("}", ")") + "}"


def render(fields: Mapping[str, object]) -> str:
    lines = [f"{key} = {value}" for key, value in fields.items()]
    # GDAL gives up on a line of more than 10,000 characters.
    lines = [line.replace(", ", ",\n ") if len(line) > 4000 else line for line in lines]
    return "\n".join(["ENVI", *lines, ""])
