"""Which header goes with which binary. Either may be named, in any letter case."""

from bigcp.errors import InputError
from bigcp.location import Location

SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".envi", ".bin", ".cube")


def header_beside(binary: Location) -> Location | None:
    found = _existing(binary, [f"{binary.name}.hdr", f"{_stem(binary)}.hdr"])
    return found[0] if found else None


def binaries_beside(header: Location) -> list[Location]:
    stem = _stem(header)
    return _existing(header, [stem, *(stem + suffix for suffix in SUFFIXES)])


def for_reading(file: Location) -> tuple[Location, Location]:
    """The header and the binary."""
    if not _is_header(file):
        if header := header_beside(file):
            return header, file
        raise InputError(f"{file} has no header: put {_stem(file)}.hdr beside it")
    binaries = binaries_beside(file)
    if len(binaries) != 1:
        found = " and ".join(binary.name for binary in binaries) or "no binary"
        raise InputError(f"{file} has {found} beside it; pass the path of the binary itself")
    return file, binaries[0]


def for_writing(file: Location) -> tuple[Location, Location]:
    if _is_header(file):
        stem = _stem(file)
        return file, file.sibling(stem if stem.lower().endswith(SUFFIXES) else f"{stem}.img")
    return file.sibling(f"{_stem(file)}.hdr"), file


def _is_header(file: Location) -> bool:
    return file.name.lower().endswith(".hdr")


def _stem(file: Location) -> str:
    return file.name.rpartition(".")[0] or file.name


def _existing(file: Location, names: list[str]) -> list[Location]:
    if file.is_local:
        listed = file.parent.names()
        found = [
            match
            for name in names
            for match in ([name] if name in listed else listed)
            if match.lower() == name.lower()
        ]
    else:  # a bucket may be huge, and HTTP has no listing
        parts = (name.rpartition(".") for name in names)
        found = [*names, *(f"{stem}.{suffix.upper()}" for stem, _, suffix in parts if stem)]
    return [file.sibling(name) for name in dict.fromkeys(found) if file.sibling(name).is_file()]
