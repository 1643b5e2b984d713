"""Solvers of other projects, called directly. What they claim is checked like all else."""
