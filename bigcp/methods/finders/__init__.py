"""Finders propose kernels, each from its own evidence, and ``selection`` decides among them."""
