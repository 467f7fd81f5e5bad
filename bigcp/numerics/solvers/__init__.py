"""Algorithms that minimise fidelity plus prior on one block."""
