"""Blind deconvolution of 3-D volumes of any size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigcp import accessor as _accessor

if TYPE_CHECKING:
    from bigcp.api import (
        blur,
        deconvolve,
        error_ratio,
        estimate_kernel,
        estimate_noise,
        open_volume,
        restore,
        save_volume,
    )
    from bigcp.kernel import CPKernel, Gaussian, Optics
    from bigcp.methods.alternating.knobs import Alternating

__all__ = [
    "Alternating",
    "CPKernel",
    "Gaussian",
    "Optics",
    "blur",
    "deconvolve",
    "error_ratio",
    "estimate_kernel",
    "estimate_noise",
    "open_volume",
    "restore",
    "save_volume",
]

_HOMES = dict.fromkeys(__all__, "api") | {
    "Alternating": "methods.alternating.knobs",
    "CPKernel": "kernel",
    "Gaussian": "kernel",
    "Optics": "kernel",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `bigcp --help` does not wait for Dask, xarray and Numba.
    if name == "__version__":
        return import_module("importlib.metadata").version("bigcp")
    if name not in _HOMES:
        raise AttributeError(f"module 'bigcp' has no attribute {name!r}")
    return getattr(import_module(f"bigcp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_accessor.register_with_xarray()
