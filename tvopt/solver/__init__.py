"""The exact solver. `solve.py` has its ladder of ways, and `verdict.py` what it promises."""
