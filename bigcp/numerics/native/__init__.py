"""What makes the loops fast: compile options, SIMD, the FFT and threads."""
