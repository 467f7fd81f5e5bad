"""Blurs and bases, and the linear maps that they make on one block."""
