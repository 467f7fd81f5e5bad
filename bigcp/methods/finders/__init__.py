"""Finders propose kernels, each from its own evidence, and ``choice`` decides among them."""
