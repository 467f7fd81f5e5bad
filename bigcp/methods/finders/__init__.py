"""Finders only propose blurs, each as ``propose(clues, earlier)``. ``selection`` chooses."""
