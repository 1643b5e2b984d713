"""Derivatives of an exact solution with respect to the parameters."""
