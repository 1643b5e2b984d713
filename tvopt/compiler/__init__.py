"""From CVXPY expressions to the normal form. Every use of CVXPY's internals is here."""
