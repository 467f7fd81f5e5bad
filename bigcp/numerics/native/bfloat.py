"""Weights kept as bfloat16, the upper half of a float32: within 0.4%, in half the memory."""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import inlined, kernel, reads, writes

BITS = types.uint16  # of positive numbers, they sort as the numbers do


@inlined
def short(value: Any) -> Any:
    return np.uint16((np.float32(value).view(np.uint32) + 0x8000) >> 16)


@inlined
def full(bits: Any) -> Any:
    return np.uint32(bits << 16).view(np.float32)


def packed(values: np.ndarray) -> np.ndarray:
    out = np.empty(values.shape, np.uint16)
    _pack(values.ravel(), out.ravel())
    return out


def unpacked(bits: np.ndarray) -> np.ndarray:
    return np.left_shift(bits, 16, dtype=np.uint32).view(np.float32)


@kernel(reads(1), writes(1, BITS))
def _pack(values: Any, out: Any) -> None:
    for n in range(len(out)):
        out[n] = short(values[n])
