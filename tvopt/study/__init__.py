"""Many runs side by side: comparisons of methods, and sweeps over a grid of cases."""
