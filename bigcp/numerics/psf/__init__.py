"""Kernels: CP factors, compression, parametric shapes and diffraction."""
