"""Fits the score that chooses the blur: ``make fit``."""
