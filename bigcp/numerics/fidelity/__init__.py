"""Data terms: how far a blurred block lies from what was observed."""
