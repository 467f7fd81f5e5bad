"""The layers of the small fitted networks, and the data files that hold them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

Weights = Mapping[str, np.ndarray]

VERSION = 1


def through(values: np.ndarray, layer: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """In NumPy or a stand-in for it. The layer's last row is its bias."""
    rows = xp.dot(xp.reshape(values, (-1, values.shape[-1])), layer[:-1]) + layer[-1]
    return xp.reshape(rows, (*values.shape[:-1], -1))  # type: ignore[no-any-return]


def fits(stacked: Weights) -> Iterator[Weights]:
    return (dict(zip(stacked, w, strict=True)) for w in zip(*stacked.values(), strict=True))


def save(path: Path, fields: Mapping[str, Any]) -> None:
    """A network's fields, of which one is its ``weights``."""
    weights = {f"weights {name}": w.astype(np.float16) for name, w in fields["weights"].items()}
    others = {name: value for name, value in fields.items() if name != "weights"}
    stored: dict[str, Any] = {"version": VERSION, **others, **weights}
    np.savez_compressed(path, **stored)


def load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        stored = dict(np.load(file))
    if stored.pop("version") != VERSION:
        raise RuntimeError(f"{path} is from another version of bigcp; install bigcp again")
    names = [name for name in stored if name.startswith("weights ")]
    weights = {name.split()[1]: stored.pop(name).astype(np.float32) for name in names}
    plain = {name: a if a.dtype.kind == "f" else a.tolist() for name, a in stored.items()}
    return {"weights": weights, **plain}
