"""How every Numba kernel is compiled: serial, without the GIL, and cached on disk."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import locket
import numba
from numba import types

# NaN and infinity keep their meaning, since NaN marks missing data.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
}

inlined: Any = numba.njit(inline="always", **_OPTIONS)
called: Any = numba.njit(**_OPTIONS)  # compiles much sooner, for code that seldom runs


def reads(ndim: int, dtype: Any = types.float32) -> types.Array:
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(ndim: int, dtype: Any = types.float32) -> types.Array:
    return types.Array(dtype, ndim, "C")


def kernel(*argument_types: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for these types alone, when it is first called."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def machine_code() -> Any:
            dispatcher = numba.njit(**_OPTIONS)(function)
            with _cached(dispatcher):
                dispatcher.compile(argument_types)
            dispatcher.disable_compile()
            return dispatcher

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return machine_code()(*arguments)

        return call

    return decorate


def _cached(dispatcher: Any) -> AbstractContextManager[Any]:
    """Turn the disk cache on, behind a lock: processes that fill it at once can corrupt it."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # no folder is writable, so compile each time
        return nullcontext()
    return locket.lock_file(Path(dispatcher.stats.cache_path) / "compile.lock")
