"""The guarantees of running methods: their constants, their bounds, and a run's certificate.

Theorems are numbered as in A. Simonetto, "Time-Varying Convex Optimization via Time-Varying
Averaged Operators".
"""

from tvopt.theory.bounds import (
    mean_residual_bound,
    objective_bound,
    practical_bound,
    tracking_bound,
    tracking_floor,
)
from tvopt.theory.certificate import Certificate, Guarantee
from tvopt.theory.operators import Constants, compose, constants

__all__ = [
    "Certificate",
    "Constants",
    "Guarantee",
    "compose",
    "constants",
    "mean_residual_bound",
    "objective_bound",
    "practical_bound",
    "tracking_bound",
    "tracking_floor",
]
