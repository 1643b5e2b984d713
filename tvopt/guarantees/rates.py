"""How fast a step contracts, and how far the decision moves with the state.

Distances are in the tuning's norm. The scalar formulas serve both Python and the kernels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, concatenate, number
from tvopt.jit.kernel import F, Floats, kernel
from tvopt.linalg.spectrum import gershgorin
from tvopt.oracles.curvature import Curvature, curvature, smooth_curvature
from tvopt.oracles.smooth import Hessian, Smooth
from tvopt.packing import Array

# Nearer 1 than this, a contraction cannot be told from rounding.
SLOWEST = 1 - 1e-11

# The largest constant matrices that are decomposed: by default, and for a `thorough` answer.
_AFFORDABLE = 500
_LARGEST_DENSE = 2500


def _formula(function: F) -> F:
    """Lets kernels call a function that stays plain Python for everyone else."""
    return register_jitable(error_model="numpy")(function)


class Contraction(NamedTuple):
    """The constants of a contraction.

    A relaxed step multiplies the state's distance to a fixed point by at most `rate`.
    With d and d⁺ those distances before and after it, ‖x − x*‖² ≤ (before·d)² + (after·d⁺)².
    """

    rate: Vector
    before: Vector
    after: Vector
    # Orthonormal columns that span where the scaled state can move, if not everywhere.
    range_basis: Array | None = None


def no_contraction() -> Contraction:
    return Contraction(number(1.0), before=number(math.inf), after=number(math.inf))


def compose(first: Any, second: Any) -> Any:
    """α of one averaged operator after another."""
    return (first + second - 2 * first * second) / (1 - first * second)


@_formula
def gradient_alpha(relative_step: Any) -> Any:
    """α of a prox after a gradient step with this λM. With no gradient step, it is ½."""
    return 1 / (2 - relative_step / 2)


@_formula
def gradient_factor(step: float, least: float, greatest: float) -> float:
    return max(abs(1 - step * least), abs(1 - step * greatest))


@_formula
def reflection_factor(step: float, least: float, greatest: float) -> float:
    """The Lipschitz constant of 2·prox − I."""
    return max(1 - 2 / (step * greatest + 1), 2 / (1 + step * least) - 1)


@_formula
def relaxed(rate: float, alpha: float, relaxation: float) -> float:
    """L of I + relaxation·(T − I), for a T that is both α-averaged and `rate`-Lipschitz."""
    by_triangle = abs(1 - relaxation) + relaxation * rate
    if relaxation <= 1 or rate >= 1 or relaxation * alpha >= 1:
        return by_triangle
    # Expand the square, and bound the residual in it by averagedness.
    share = relaxation * (1 - relaxation * alpha) / (1 - alpha)
    return min(by_triangle, math.sqrt(1 - share * (1 - rate**2)))


def gradient_rate(step: Vector, f: Curvature, relaxation: float, g_least: Vector) -> Vector:
    """L of a gradient step on f, followed by the prox of a g with that much curvature."""
    return apply(_gradient_rate, Out(1), step, *f, g_least, relaxation)


def reflection_rate(step: Vector, smooth: list[Curvature], relaxation: float) -> Vector:
    """L of Douglas-Rachford, given the curvature of one of its two functions, or of each."""
    rates = [apply(_reflection_rate, Out(1), step, *each, relaxation) for each in smooth]
    return rates[0] if len(rates) == 1 else -(-concatenate(rates)).max()


def spectrum(hessian: Hessian, thorough: bool) -> Curvature:
    """Bounds on the eigenvalues. Unless `thorough`, they are loose where sharp ones cost much."""
    if thorough or hessian.is_diagonal or (hessian.is_constant and hessian.size <= _AFFORDABLE):
        return curvature(hessian)
    if not hessian.is_constant:
        least = -(-hessian.diagonal).max()
        if least.is_zero:
            return Curvature(least, number(math.inf))
        return Curvature(least, hessian.main_diagonal.dot(Vector(np.ones(hessian.size))))
    diagonal = hessian.diagonal.array
    greatest = gershgorin(diagonal, hessian.explicit.numbers(), hessian.root.numbers())
    return Curvature(number(diagonal.min()), number(greatest))


def smooth_spectrum(f: Smooth, scale: Array, thorough: bool) -> Curvature:
    """m and M of f, as a function of x / scale."""
    return smooth_curvature(f, lambda hessian: spectrum(hessian.scaled(scale), thorough))


def image_of(A: Matrix, scale: Array, metric: Array, thorough: bool) -> tuple[Array, float] | None:
    """A basis of the scaled A's image, and its least nonzero σ²; None if they cost too much."""
    shape = (A.shape[0], len(scale))
    limit = _LARGEST_DENSE if thorough else _AFFORDABLE / 2
    if not A.is_constant or math.prod(shape) > limit**2:
        return None
    scaled = np.sqrt(metric)[:, None] * A.numbers().toarray()[:, : len(scale)] * scale
    basis, sigmas, _ = np.linalg.svd(scaled, full_matrices=False)
    noise = sigmas[0] * max(shape) * np.finfo(float).eps
    nonzero = sigmas > noise
    return (basis[:, nonzero], float(sigmas[nonzero][-1] - noise) ** 2) if nonzero.any() else None


@kernel
def _gradient_rate(
    out: Floats, step: float, least: float, greatest: float, g_least: float, relaxation: float
) -> None:
    rate = gradient_factor(step, least, greatest) / (1 + step * g_least)
    out[0] = relaxed(rate, gradient_alpha(step * greatest), relaxation)


@kernel
def _reflection_rate(
    out: Floats, step: float, least: float, greatest: float, relaxation: float
) -> None:
    factor = reflection_factor(step, least, greatest) if least > 0.0 else 1.0
    out[0] = 1 - relaxation * (1 - factor) / 2
