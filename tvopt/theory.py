"""The guarantees of running methods: their constants, their bounds, and a run's certificate.

Theorems are numbered as in A. Simonetto, "Time-Varying Convex Optimization via Time-Varying
Averaged Operators".
"""

from tvopt.guarantees.bounds import (
    mean_residual_bound,
    objective_bound,
    practical_bound,
    tracking_bound,
    tracking_floor,
)
from tvopt.guarantees.constants import Constants, compose, constants
from tvopt.results.certificate import Certificate, Guarantee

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
