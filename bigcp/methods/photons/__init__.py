"""The path for photon counts: light is not negative, and its noise grows with it."""
