"""What can be proven of a method: rates, bounds on the error, and certificates of runs."""
