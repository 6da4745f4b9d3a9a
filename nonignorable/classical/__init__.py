"""Estimates that need no sampler, and so no PyMC."""
