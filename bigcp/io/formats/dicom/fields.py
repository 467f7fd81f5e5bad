"""The fields of a DICOM header that apply to one frame, wherever the file keeps them."""

from typing import Any

import numpy as np
import pydicom
from pydicom.multival import MultiValue

# The functional groups of an enhanced file that hold what a classic file has at its top level.
_GROUPS = (
    *("PixelMeasures", "PlanePosition", "PlaneOrientation", "PixelValueTransformation"),
    *("FrameContent", "MREcho", "MRDiffusion", "MRImageFrameType", "CTImageFrameType"),
    *("CardiacSynchronization", "MRTimingAndRelatedParameters"),
)


Numbers = tuple[float, ...]


def flattened(items: Any, at: int) -> list[Any]:
    groups = (items[at].get(f"{name}Sequence") for name in _GROUPS)
    found = [group[0] for group in groups if group]
    inner = (group.get("DiffusionGradientDirectionSequence") for group in found)
    return found + [group[0] for group in inner if group]


def item(header: pydicom.Dataset, vector: str, at: int) -> float | None:
    """A frame's number in one of nuclear medicine's lists."""
    said = header.get(vector)
    numbers = said if isinstance(said, MultiValue | list) else [said] * (said is not None)
    return float(numbers[at]) if at < len(numbers) else None


class Fields:
    """A frame's own fields, then those that its file's frames share, then the file's."""

    def __init__(self, layers: list[Any]) -> None:
        self._layers, self.header = layers, layers[-1]

    def get(self, *keys: str) -> Any:
        values = (layer.get(key) for key in keys for layer in self._layers)
        return next((value for value in values if value is not None and value != ""), None)

    def numbers(self, *keys: str, count: int | None = None) -> Numbers:
        try:
            found = tuple(map(float, words(self.get(*keys))))
        except ValueError:
            return ()
        return found if count in (None, len(found)) and np.isfinite(found).all() else ()

    def number(self, *keys: str) -> float | None:
        return next(iter(self.numbers(*keys)), None)


def words(value: Any) -> list[str]:
    if value is None:
        return []
    return [str(word) for word in (value if isinstance(value, MultiValue | list) else [value])]
