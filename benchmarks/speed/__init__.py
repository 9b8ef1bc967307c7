"""How long the kernels and a step take."""
