"""Datasets whose values lie in other files. HDF5 reads zeros from a virtual source that is gone."""

import os
from pathlib import Path

import h5py

from bigcp.errors import InputError
from bigcp.location import Location

_DEEPEST = 8


def external_links(handle: h5py.File) -> dict[str, str]:
    """The file behind each link, by the link's path."""
    names: list[str] = []
    handle.visit_links(names.append)
    links = {name: handle.get(name, getlink=True) for name in names}
    return {name: to.filename for name, to in links.items() if isinstance(to, h5py.ExternalLink)}


def virtual_sources(file: Location, dataset: h5py.Dataset, depth: int = 0) -> list[str]:
    """The other files that ``dataset`` reads. Raises unless each is there, with its dataset."""
    if not dataset.is_virtual or depth > _DEEPEST:
        return []
    found = []
    for name, path in dict.fromkeys(source[1:3] for source in dataset.virtual_sources()):
        if "%b" in name + path:  # a pattern: the dataset is as long as its matches
            continue
        if name == ".":
            is_there = path in dataset.file
        elif is_there := bool(place := file.is_local and _find(name, Path(dataset.file.filename))):
            with h5py.File(place, "r") as handle:
                if is_there := isinstance(source := handle.get(path), h5py.Dataset):
                    found += [str(place), *virtual_sources(file, source, depth + 1)]
        if not is_there:
            raise missing(file, dataset.name, f"{path} in {name}")
    return found


def missing(file: Location, name: str, target: str) -> InputError:
    return InputError(
        f"{name} in {file} takes its values from {target}, which cannot be opened; "
        "the files must lie beside each other, on a disk"
    )


def _find(name: str, holder: Path) -> Path | None:
    """In the order in which HDF5 looks."""
    given = Path(name.replace("%%", "%"))
    short = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        holder.parent,
        ".",
        holder.resolve().parent,
    ]
    places = [given] * given.is_absolute() + [Path(folder, short) for folder in folders]
    return next((place.absolute() for place in places if place.is_file()), None)
