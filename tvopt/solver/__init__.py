"""The exact solver. `ladder.py` lists its ways, and `verdict.py` what it promises."""
