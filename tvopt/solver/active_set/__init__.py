"""A dual active-set method, for strictly convex quadratic programs."""
