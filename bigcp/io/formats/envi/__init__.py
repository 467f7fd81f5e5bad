"""ENVI: a text header beside a binary."""
