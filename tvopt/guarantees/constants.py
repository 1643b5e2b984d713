"""α, L and the safe steps of each method, from the constants of a problem."""

import functools
import math
from typing import NamedTuple

from tvopt import checks
from tvopt.guarantees import rates
from tvopt.methods.registry import METHODS


class Constants(NamedTuple):
    """One step is `alpha`-averaged and `rate`-Lipschitz. Steps below `step_limit` are safe."""

    alpha: float
    rate: float
    step_limit: float


def compose(*alphas: float) -> float:
    """α of averaged operators applied one after another. A projection or a prox has α = ½."""
    checks.require(alphas, "alphas", "one number or more", alphas)
    for alpha in alphas:
        checks.require(checks.within(alpha, 0, 1), "alpha", "between 0 and 1", alpha)
    return float(functools.reduce(rates.compose, alphas))


def constants(
    method: str,
    step: float,
    *,
    m: float = 0.0,
    M: float = math.inf,
    sigma_min: float = 0.0,
    sigma_max: float = 1.0,
) -> Constants:
    """The constants of a textbook step. A `rate` of 1 means that no contraction is known.

    Args:
        method: A name such as "forward_backward".
        step: λ.
        m: f is m-strongly convex.
        M: f is M-smooth. Leave it infinite if f is not smooth or, for the last three methods, is
            confined to a set.
        sigma_min: The least singular value of A, for dual ascent and ADMM. It is 0 unless A has
            full row rank.
        sigma_max: The largest one.
    """
    known = isinstance(method, str) and method in METHODS
    checks.require(known, "method", f"one of {', '.join(map(repr, METHODS))}", method)
    checks.positive(step=step, sigma_max=sigma_max)
    checks.nonnegative(m=m, sigma_min=sigma_min)
    checks.require(math.inf == M or (checks.within(M, 0, math.inf) and m <= M), "M", "≥ m, > 0", M)
    checks.require(sigma_min <= sigma_max, "sigma_min", "at most `sigma_max`", sigma_min)

    if method == "proximal_point":
        return Constants(0.5, 1 / (1 + step * m), math.inf)
    if method in ("dual_ascent", "admm"):  # they act on the dual function
        m, M = sigma_min**2 / M, sigma_max**2 / m if m else math.inf
    if method in ("douglas_rachford", "admm"):
        return Constants(0.5, (1 + rates.reflection_factor(step, m, M)) / 2, math.inf)
    limit = "2m/σ²_max" if method == "dual_ascent" else "2/M"
    checks.require(step * M < 2, "step", f"below {limit} = {2 / M:.6g}", step)
    return Constants(rates.gradient_alpha(step * M), rates.gradient_factor(step, m, M), 2 / M)
