"""How fast a step contracts, and the bound on the error that follows with no reference.

Distances are in the tuning's norm. The scalar formulas serve both Python and the kernels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from tvopt.engine.kernel import F, Floats, kernel
from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.smooth import Hessian, Smooth
from tvopt.packing import Array

# Nearer 1 than this, a contraction cannot be told from rounding.
SLOWEST = 1 - 1e-11

# The largest matrices whose eigenvalues are computed only for the sake of `error_bound`: once,
# and whenever they have moved by a fraction of their size.
_AFFORDABLE_ONCE, _AFFORDABLE_MOVING, _SLACK = 500, 100, 0.05
_LARGEST_DENSE = 2500


def _formula(function: F) -> F:
    """Lets kernels call a function that stays plain Python for everyone else."""
    return register_jitable(error_model="numpy")(function)


class Contraction(NamedTuple):
    """A relaxed step multiplies the state's distance to a fixed point by at most `rate`.

    With d and d⁺ those distances before and after it, ‖x − x*‖² ≤ (before·d)² + (after·d⁺)².
    """

    rate: Vector
    before: Vector
    after: Vector
    # Orthonormal columns that span where the scaled state can move, if not everywhere.
    reach: Array | None = None


def number(value: float) -> Vector:
    return Vector(np.array([value]))


def compose(first: Any, second: Any) -> Any:
    """α of one averaged operator after another."""
    return (first + second - 2 * first * second) / (1 - first * second)


@_formula
def gradient_alpha(stride: Any) -> Any:
    """α of a prox after a gradient step with λM = `stride`. With no gradient step, it is ½."""
    return 1 / (2 - stride / 2)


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


def reflection_rate(step: Vector, smooth: Curvature, relaxation: float) -> Vector:
    """L of Douglas-Rachford, given the curvature of either of its two functions."""
    return apply(_reflection_rate, Out(1), step, *smooth, relaxation)


def banach_bound(
    contraction: Contraction, before: Vector, image: Vector, clipped: Vector, metric: Array
) -> Vector:
    """Bounds ‖x − x*‖ after a step to `image`, which a bounding set then moved by `clipped`."""
    return apply(_banach_bound, Out(1), before, image, 1 / metric, clipped, *contraction[:3])


def spectrum(hessian: Hessian, thorough: bool) -> Curvature:
    """Bounds on the eigenvalues. Unless `thorough`, they are loose where sharp ones cost much."""
    limit = _AFFORDABLE_ONCE if hessian.is_constant else _AFFORDABLE_MOVING
    if thorough or hessian.is_diagonal or hessian.size <= limit:
        return curvature(hessian, _SLACK)
    if not hessian.is_constant:
        return Curvature(number(0.0), number(math.inf))
    diagonal, ones = hessian.diagonal.array, np.ones(hessian.size)
    explicit, root = abs(hessian.explicit.numbers()), abs(hessian.root.numbers())
    gershgorin = diagonal + explicit @ ones + root.T @ (root @ ones)
    return Curvature(number(diagonal.min()), number(gershgorin.max()))


def smooth_spectrum(f: Smooth, scale: Array, thorough: bool) -> Curvature:
    """m and M of f, as a function of x / scale."""
    above = spectrum(f.ceiling.scaled(scale), thorough)
    below = above if f.floor is f.ceiling else spectrum(f.floor.scaled(scale), thorough)
    return Curvature(below.least, above.greatest)


def row_gram(A: Matrix, scale: Array, metric: Array) -> Hessian:
    """ÃÃᵀ for Ã = diag(√metric)·A·diag(scale): its eigenvalues are the σ²."""
    columns = Matrix(A.columns, A.rows, A.values, (len(scale), A.shape[0]))
    return Hessian.gram(columns, Vector(scale**2)).scaled(np.sqrt(metric))


def image_of(A: Matrix, scale: Array, metric: Array, thorough: bool) -> tuple[Array, float] | None:
    """A basis of the image of that Ã, and its least nonzero σ²; None if they cost too much."""
    shape, limit = (A.shape[0], len(scale)), _LARGEST_DENSE if thorough else _AFFORDABLE_ONCE / 2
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


@kernel
def _banach_bound(
    out: Floats,
    state: Floats,
    image: Floats,
    weights: Floats,
    clipped: float,
    rate: float,
    before: float,
    after: float,
) -> None:
    total = 0.0
    for i in range(len(state)):
        total += weights[i] * (image[i] - state[i]) ** 2
    distance = math.sqrt(total) / (1 - rate)
    bound = math.sqrt((before * distance) ** 2 + (after * (rate * distance + clipped)) ** 2)
    out[0] = bound if rate < SLOWEST and bound < math.inf else math.nan
