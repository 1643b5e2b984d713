"""Models of the sizes at which a CVXPY loop takes 20 ms to a second a sample."""
