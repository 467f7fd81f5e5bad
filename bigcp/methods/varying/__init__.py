"""Blur that changes by band, frame, depth or place: the evidence, the fit and the restoration."""
