"""The catalogue: value, gradient, prox or projection of each function and set."""
