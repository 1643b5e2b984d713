"""Semismooth Newton steps, alone and inside the method of multipliers, for any model."""
