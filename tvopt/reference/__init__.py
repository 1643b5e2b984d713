"""CVXPY's solutions of the samples, refined and verified, by which a run is judged."""
