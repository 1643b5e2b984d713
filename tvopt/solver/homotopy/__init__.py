"""Pivoting on sparse factors, for large linear and quadratic programs."""
