"""Statistics of blocks that tell of the blur and the noise."""
