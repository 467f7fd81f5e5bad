"""An OME-Zarr plate: rows of wells, each with its fields, which are ordinary images."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import zarr
from zarr.errors import ContainsArrayError, GroupNotFoundError, ZarrUserWarning

from bigcp.errors import InputError
from bigcp.io import record as records
from bigcp.io.formats.zarr import ngff
from bigcp.io.formats.zarr.stores import is_listable, other_members, store_of
from bigcp.location import Location

# They describe the images on their grid, which a restoration keeps.
COPIED = ("labels", "tables")
# It promises an OME-XML file, whose pixel type would be wrong for the result.
_LAYOUT = "bioformats2raw.layout"


@dataclass(frozen=True)
class Plate:
    """All paths count from the plate's root, which is ""."""

    file: Location
    zarr_format: Literal[2, 3]
    groups: dict[str, dict[str, Any]]  # the attributes of the root, the rows and the wells
    fields: list[str]
    absent: list[str]  # wells and fields that are listed, but not there

    def others(self, path: str, own: Sequence[str]) -> list[str]:
        """The members of a group, but for ``own``."""
        return [_below(path, name) for name in other_members(self.file, path, own)]

    def others_above_fields(self) -> Iterator[str]:
        for path in self.groups:
            parts = (known.rpartition("/") for known in (*self.groups, *self.fields))
            yield from self.others(path, [name for parent, _, name in parts if parent == path])

    def can_copy(self, path: str) -> bool:
        return is_listable(self.file) and path.rpartition("/")[2] in COPIED


def read(file: Location) -> Plate | None:
    """None for any other store."""
    try:
        root = zarr.open_group(store_of(file), mode="r", use_consolidated=False)
    except (GroupNotFoundError, ContainsArrayError):
        return None
    return of_group(file, root)


def of_group(file: Location, root: zarr.Group) -> Plate | None:
    plate = ngff.metadata(root.attrs).get("plate")
    if not isinstance(plate, Mapping) or not plate.get("wells"):
        return None
    records.check_finished(root.attrs.get(records.KEY), file)
    groups: dict[str, dict[str, Any]] = {}
    wells, fields, absent = [], [], []
    for entry in plate["wells"]:
        path = _checked(entry["path"], 2, file)
        well = root.get(path)
        if not isinstance(well, zarr.Group):
            absent.append(path)
            continue
        described = ngff.metadata(well.attrs).get("well") or {"images": _unlisted(file, well)}
        listed = {_checked(image["path"], 1, file): image for image in described["images"]}
        images = {name: image for name, image in listed.items() if ngff.is_image(well.get(name))}
        absent += [_below(path, name) for name in listed if name not in images]
        if images and path not in groups:
            row = path.partition("/")[0]
            groups.setdefault(row, dict(getattr(root.get(row), "attrs", {})))
            groups[path] = _with(well, "well", {**described, "images": list(images.values())})
            fields += [_below(path, name) for name in images]
            wells.append(entry)
        elif not listed:
            absent.append(path)
    if not fields:
        raise InputError(f"{file} is a plate, but none of the wells that it lists holds an image")
    groups = {"": _with(root, "plate", {**plate, "wells": wells}), **groups}
    return Plate(file, root.metadata.zarr_format, groups, fields, absent)


def create_groups(plate: Plate, file: Location, record: Mapping[str, Any]) -> None:
    """All of a plate like this one but its fields. The root goes first, marked as unfinished."""
    for path, attributes in plate.groups.items():
        marker = {} if path else {records.KEY: records.stamped(record, complete=False)}
        group = zarr.open_group(
            store_of(file, "a"),
            path=path,
            mode="a",
            zarr_format=plate.zarr_format,
            attributes=attributes | marker,
            use_consolidated=False,
        )
        if dict(group.attrs) != attributes | marker:  # a kill came between its two files
            group.attrs.update(attributes | marker)


def _checked(path: Any, depth: int, file: Location) -> str:
    """The output is written under the same paths, so none may lead out of the plate."""
    parts = str(path).strip("/").split("/")
    if len(parts) != depth or any(part in ("", ".", "..") or "\\" in part for part in parts):
        what = "well" if depth == 2 else "field"
        raise InputError(f"{file} lists a {what} at {path!r}, which is no {what}'s path; mend it")
    return "/".join(parts)


def _unlisted(file: Location, well: zarr.Group) -> list[dict[str, str]]:
    """Some programs leave out a well's own metadata."""
    with warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        names = ["0"] if file.is_http else sorted(well.keys(), key=lambda name: (len(name), name))
    return [{"path": name} for name in names if ngff.is_image(well.get(name))]


def _with(group: zarr.Group, key: str, content: dict[str, Any]) -> dict[str, Any]:
    """The group's attributes, with ``content`` where its version of OME-Zarr wants it."""
    attributes = {k: v for k, v in group.attrs.items() if k not in (_LAYOUT, records.KEY, key)}
    if group.metadata.zarr_format == 2:
        return attributes | {key: {**content, "version": "0.4"}}
    ome = {k: v for k, v in ngff.nested(attributes).items() if k != _LAYOUT}
    return attributes | {"ome": {**ome, "version": "0.5", key: content}}


def _below(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name
