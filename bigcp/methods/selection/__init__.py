"""Model selection: which of the proposed kernels, and which parts, the data support."""
