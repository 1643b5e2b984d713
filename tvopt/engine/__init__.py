"""Turns formulas over vectors into programs of precompiled kernels, and runs them."""
