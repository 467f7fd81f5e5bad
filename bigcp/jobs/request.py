"""What the user asked for, checked and resolved onto the volume's axes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.labels import Layout
from bigcp.location import StorageOptions
from bigcp.methods.alternating.knobs import Alternating
from bigcp.methods.settings import Settings

DEFAULT_SUPPORT = Settings().support
MAX_SUPPORT = 255
MAX_RANK = 16
_MOST_SMOOTHING = 1000
_BY_CHANNEL = ("noise", "alpha", "dark_level")

Support = int | Sequence[int] | Mapping[str, int] | None
Levels = float | Sequence[float] | np.ndarray | xr.DataArray | None  # one, or one for each channel
Varies = str | Sequence[str] | None


@dataclass(frozen=True)
class Request:
    """The options of ``deconvolve``. With a ``kernel``, the blur is known."""

    kernel: Any = None
    support: Support = None
    rank: int | None = None
    method: str | Alternating = "auto"
    causal_len: int | None = None
    noise: Levels = None
    alpha: Levels = None
    keep_defects: bool = False
    storage_options: StorageOptions = field(default=None, repr=False)  # for a kernel's URL
    varies: Varies = None
    shutter: float | None = None
    like: Any = None
    smoothing: float = 1.0
    dark_level: Levels = None

    @classmethod
    def known(cls, kernel: Any, noise: Levels = None, alpha: Levels = None) -> Self:
        if kernel is None:
            raise InputError("kernel=None is no kernel; deconvolve finds one where it is unknown")
        return cls(kernel, noise=noise, alpha=alpha)

    @property
    def knobs(self) -> Alternating | None:
        """The alternating method's knobs, if that is the method."""
        if isinstance(self.method, Alternating):
            return self.method
        if not isinstance(self.method, str) or self.method not in ("auto", "alternating"):
            raise InputError(
                f'method={self.method!r} is unknown; pass "auto", "alternating" or Alternating(...)'
            )
        return Alternating() if self.method == "alternating" else None

    @property
    def is_by_channel(self) -> bool:
        """Whether a level is given for each channel."""
        return any(np.size(_levels(name, getattr(self, name)) or 0) > 1 for name in _BY_CHANNEL)

    def resolve(self, layout: Layout, channel: int = 0) -> Settings:
        """The settings of one channel. Those of the others differ at most in their levels."""
        self._check_like()
        self._check_known_kernel()
        _factor("smoothing", self.smoothing)
        causal = self._causal(layout)
        chosen = _by_axis(self.support, layout)
        for axis, length in chosen.items():
            _check_support(length, axis, layout, odd=not (causal and axis == 0))
        if self.causal_len:
            chosen[0] = self.causal_len
        defaults = map(_clamped, DEFAULT_SUPPORT, layout.shape[-3:], (not causal, True, True))
        return Settings(
            roles=tuple(layout.roles),
            support=tuple(int(chosen.get(axis, n)) for axis, n in enumerate(defaults)),
            grow=tuple(axis not in chosen for axis in range(3)),
            rank=None if self.rank is None else _whole_number("rank", self.rank, 1, MAX_RANK),
            causal=causal,
            noise=_of_channel("noise", self.noise, layout, channel),
            alpha=_of_channel("alpha", self.alpha, layout, channel),
            dark_level=_of_channel("dark_level", self.dark_level, layout, channel),
            keep_defects=_truth("keep_defects", self.keep_defects),
            varies=self._varies(layout),
            is_video=layout.is_series,
            shutter=self._shutter(layout),
        )

    def _shutter(self, layout: Layout) -> float | None:
        if (value := self.shutter) is None:
            return None
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise InputError(
                f"shutter={value!r} cannot be used; pass the share of the frame period that was "
                "exposed, from 0 to 1 (0.5 for a 180° shutter), or leave it out to have it found"
            )
        if value and not layout.is_series:
            raise InputError(
                f"shutter={value!r} needs a video, with the dimensions time, y, x and perhaps "
                f"colour, and this volume has {', '.join(map(str, layout.order))}; leave it out"
            )
        if value and self.knobs:
            raise InputError(
                'the paper\'s method finds one kernel; pass method="auto" with shutter'
            )
        return float(value)

    @property
    def _varying_dims(self) -> list[str] | None:
        if self.varies is None or isinstance(self.varies, str):
            return None if self.varies is None else [self.varies]
        if not isinstance(self.varies, Sequence) or not all(
            isinstance(d, str) for d in self.varies
        ):
            raise InputError(
                f"varies={self.varies!r} cannot be used; pass the names of dimensions, or () for "
                "one kernel"
            )
        return list(self.varies)

    def _varies(self, layout: Layout) -> tuple[int, ...] | None:
        if (dims := self._varying_dims) is None:
            return None
        axes = tuple(sorted({layout.axis_of(dim) for dim in dims}))
        if axes and self.knobs:
            raise InputError('the paper\'s method finds one kernel; pass method="auto" with varies')
        if len(axes) > 1 and axes[0] == 0 and layout.is_series:
            raise InputError(
                f"varies={self.varies!r}: a video's blur is followed by frame or by place; "
                "name one or the other"
            )
        return axes

    def as_given(self) -> dict[str, Any]:
        """The options as JSON, from which the run can be repeated. Call ``resolve`` first."""
        blind = "alternating" if self.knobs else "auto"
        return {
            "method": blind if self.kernel is None and self.like is None else "known kernel",
            "alternating": _plain(asdict(self.knobs)) if self.knobs else None,
            **{name: _plain(getattr(self, name)) for name in ("support", "rank", "causal_len")},
            **{name: _levels(name, getattr(self, name)) for name in _BY_CHANNEL},
            "smoothing": float(self.smoothing),
            "keep_defects": bool(self.keep_defects),
            "varies": self._varying_dims,
            "shutter": _levels("shutter", self.shutter),
        }

    def _check_like(self) -> None:
        own = ("kernel", "support", "rank", "causal_len", "varies", "shutter", *_BY_CHANNEL)
        clashes = [name for name in own if getattr(self, name) is not None]
        if self.like is not None and (clashes := clashes + ["method"] * bool(self.knobs)):
            raise InputError(
                f"like applies an earlier result's settings unchanged, so {clashes[0]} cannot be "
                "given with it; leave one out, or pass that result as kernel= (--kernel)"
            )

    def _check_known_kernel(self) -> None:
        blind_only = {
            "support": self.support is not None,
            "rank": self.rank not in (None, 1),
            "method": self.knobs is not None,
            "causal_len": self.causal_len is not None,
        }
        clashes = [name for name, given in blind_only.items() if given]
        if self.kernel is not None and clashes:
            raise InputError(
                f"{clashes[0]} steers the search for a kernel, and the kernel was given; "
                "pass one or the other"
            )

    def _causal(self, layout: Layout) -> bool:
        if self.causal_len is None:
            return layout.roles[0] == "time"
        if not _whole_number("causal_len", self.causal_len, 0, MAX_SUPPORT):
            return False
        if layout.axes[0] is None:
            raise InputError("causal_len needs a third axis, and this is a 2-D image; leave it out")
        if self.causal_len > (size := layout.shape[-3]):
            raise InputError(
                f"causal_len={self.causal_len} is longer than {layout.axes[0]} ({size} samples); "
                f"pass {size} or less"
            )
        return True


def _by_axis(support: Support, layout: Layout) -> dict[int, Any]:
    if support is None:
        return {}
    if isinstance(support, Mapping):
        return {layout.axis_of(name): length for name, length in support.items()}
    if isinstance(support, str) or np.ndim(support) == 0:
        return {axis: support for axis, size in enumerate(layout.shape[-3:]) if size > 1}
    names = [name for name in layout.order if name in layout.axes]
    lengths = list(np.asarray(support, object))
    if len(lengths) != len(names):
        raise InputError(
            f"support={support} has {len(lengths)} lengths; pass one, or one for each of "
            + ", ".join(map(str, names))
        )
    return {layout.axes.index(name): n for name, n in zip(names, lengths, strict=True)}


def _check_support(length: Any, axis: int, layout: Layout, odd: bool) -> None:
    name, size = layout.axes[axis], layout.shape[-3:][axis]
    _whole_number(f"support {name}", length, 1, MAX_SUPPORT)
    if length > size:
        raise InputError(
            f"support {name}={length} is longer than the axis ({size} samples); "
            f'pass support={{"{name}": {_clamped(size, size, odd)}}} or less'
        )
    if odd and length % 2 == 0:
        raise InputError(
            f"support {name}={length} is even, so the kernel would have no centre; "
            f"pass an odd length, such as {length - 1}"
        )


def _clamped(length: int, size: int, odd: bool) -> int:
    return min(length, size - 1 if odd and size % 2 == 0 else size)


def _whole_number(name: str, value: Any, least: int, most: int) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):
        raise InputError(f"{name}={value!r} cannot be used; pass a whole number, {least} to {most}")
    return int(value)


def _truth(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} cannot be used; pass True or False")
    return bool(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _factor(name: str, value: Any) -> None:
    if not (_is_number(value) and 1 / _MOST_SMOOTHING <= value <= _MOST_SMOOTHING):
        raise InputError(
            f"{name}={value!r} cannot be used; pass a factor on the weight from "
            f"{1 / _MOST_SMOOTHING:g} to {_MOST_SMOOTHING}, such as 0.5 for crisper or 2 for softer"
        )


def _level(name: str, value: Any) -> float:
    is_signed = name == "dark_level"
    if not (_is_number(value) and (is_signed or value >= 0)):
        raise InputError(
            f"{name}={value!r} cannot be used; pass a number{' of 0 or more' * (not is_signed)} in "
            "the data's units, or leave it out to have it estimated"
        )
    return float(value)


def _levels(name: str, value: Any) -> float | list[float] | None:
    plain = np.asarray(value, object).tolist()
    if isinstance(plain, list):
        return [_level(name, one) for one in plain]
    return None if plain is None else _level(name, plain)


def _of_channel(name: str, value: Levels, layout: Layout, channel: int) -> float | None:
    if not isinstance(levels := _levels(name, value), list):
        return levels
    if len(levels) not in (1, layout.channels):
        raise InputError(
            f"{name} has {len(levels)} values and the volume {layout.channels} "
            f"channel{'s' * (layout.channels > 1)}; pass one for all channels, or one for each"
        )
    return levels[channel % len(levels)]


def _plain(value: Any) -> Any:
    """The same value without NumPy's types."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    return np.asarray(value).tolist()
