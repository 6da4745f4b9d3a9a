"""Numba kernels that sum and integrate areas out, and their PyTensor wrapper."""
