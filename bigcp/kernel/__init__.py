"""Blur kernels with labels: the public type, its file, and PSFs as users bring them."""

from bigcp.kernel.gaussian import Gaussian
from bigcp.kernel.match import as_kernel, labelled
from bigcp.kernel.model import CPKernel, from_json, terms_of, to_json
from bigcp.kernel.optics import Optics

__all__ = [
    "CPKernel",
    "Gaussian",
    "Optics",
    "as_kernel",
    "from_json",
    "labelled",
    "terms_of",
    "to_json",
]
