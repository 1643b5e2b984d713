"""What a method asks of a sum of terms: its gradient, its curvature, its minimizer."""
