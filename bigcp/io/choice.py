"""Pick the array to open in a file that holds several."""

import math
from collections.abc import Mapping

from bigcp.errors import InputError
from bigcp.location import Location

_LISTED = 12


class SeveralVolumes(InputError):
    """A file holds more than one, and none was chosen."""


def choose(shapes: Mapping[str, tuple[int, ...]], variable: str | None, file: Location) -> str:
    """The array that was asked for, or else the only one that could be the volume."""
    if variable is not None:
        if variable.strip("/") in shapes:
            return variable.strip("/")
        raise InputError(
            f"{file} has no numeric variable {variable!r}; "
            f"pass --variable with one of: {_listing(shapes)}"
        )
    for least in (3, 2):
        found = {name: shape for name, shape in shapes.items() if len(shape) >= least}
        if least == 2:
            found = {name: shape for name, shape in found.items() if min(shape) > 1}
        if len(found) == 1:
            return next(iter(found))
        if found:
            largest = max(found, key=lambda name: math.prod(found[name]))
            raise SeveralVolumes(
                f"{file} holds several volumes: {_listing(found)}; choose one with "
                f"--variable {largest} (variable= in Python)"
            )
    raise InputError(
        f"{file} holds no numeric array of two or more axes (it has: {_listing(shapes)})"
    )


def refuse_variable(variable: str | None, file: Location) -> None:
    if variable is not None:
        raise InputError(f"{file} holds a single unnamed array; leave out --variable")


def _listing(shapes: Mapping[str, tuple[int, ...]]) -> str:
    names = sorted(shapes, key=lambda name: -len(shapes[name]))
    shown = [f"{name} {tuple(shapes[name])}" for name in names[:_LISTED]]
    rest = [f"and {len(names) - _LISTED} more"] if len(names) > _LISTED else []
    return ", ".join(shown + rest) or "nothing"
