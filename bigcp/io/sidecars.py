"""Files beside an output that describe an earlier one. Readers prefer them to what it says."""

from collections.abc import Iterator
from contextlib import contextmanager

from bigcp.io.formats import table
from bigcp.location import Location

# Overviews, masks, statistics and georeferences, as GDAL, QGIS, ArcGIS and ENVI leave them.
_AFTER_NAME = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".enp", ".sta")
_FOR_SUFFIX = {
    table.TIFF: (".tfw", ".tifw", ".tiffw", ".wld", ".rpb", "_rpc.txt", ".aux", ".rrd"),
    table.ENVI: (".hdr", ".sta", ".aux", ".rrd"),
}


@contextmanager
def cleared(outputs: list[Location]) -> Iterator[None]:
    """Removes them once the outputs are written, but for any that was written along."""
    before = {side: side.stamp() for side in _beside(outputs[-1]) if side not in outputs}
    yield
    for side, stamp in before.items():
        if side.exists() and side.stamp() == stamp:
            side.remove()


def _beside(file: Location) -> list[Location]:
    entry, stem = table.by_name(file), file.name.rpartition(".")[0]
    if entry not in (table.TIFF, table.ENVI, table.NETCDF4):
        return []
    own = _named(file, file.name, (*_AFTER_NAME, *[".hdr"] * (entry is table.ENVI)))
    shared = _named(file, stem, _FOR_SUFFIX.get(entry, ())) if file.exists() else []
    return own + (shared if shared and not _has_namesake(file, stem, own + shared) else [])


def _named(file: Location, base: str, endings: tuple[str, ...]) -> list[Location]:
    """Asked for one by one, as a bucket may be too large to list."""
    names = [base + spelled for end in endings for spelled in (end, end.upper())]
    if file.is_local:  # where a disk ignores case, a.HDR would be found and be a.hdr
        names = sorted(set(names) & set(file.parent.names()))
    return [side for side in map(file.sibling, names) if side.is_file()]


def _has_namesake(file: Location, stem: str, sides: list[Location]) -> bool:
    """scene.wld may as well belong to scene.png."""
    ours = {file.name, *(side.name for side in sides)}
    others = (name for name in file.parent.names() if name not in ours)
    texts = (".xml", ".txt", ".json", ".html", ".hdr", ".prj", ".imd")
    return any(
        stem in (name, name.rpartition(".")[0]) and not name.lower().endswith(texts)
        for name in others
    )
