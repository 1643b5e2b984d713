"""`model.solve(method="tvopt")`: exact tracking behind CVXPY's own interface."""
