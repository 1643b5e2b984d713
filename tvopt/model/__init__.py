"""The normal form: a sum of terms w(θ)·φ(A(θ)x + b(θ)), free of CVXPY."""
