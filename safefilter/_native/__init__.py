"""Numba kernels that work on vectors of lanes, and the cache of their machine code."""
