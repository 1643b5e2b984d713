"""Functions of one number each, and where a force puts them: z = argmin f(z) + force·z.

Each f is a quadratic on an interval, plus any number of kinks, plus at most one smooth function of
the catalogue. A *budget* limits a sum of magnitudes or of squares over several scalars. Its
multiplier deepens their kinks, or adds to their curvature.
"""

import math
from typing import Any, NamedTuple

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import clip
from tvopt.functions.base import Function
from tvopt.jit.kernel import Floats, Indices, kernel, routine
from tvopt.solver import hessians


class Scalars(NamedTuple):
    """½·curvature·z² + slope·z, from `lower` to `upper`."""

    curvature: Floats
    slope: Floats
    lower: Floats
    upper: Floats
    units: Floats
    stiffness: Floats  # the unit of the curvature, or 0 where that is sure to be enough


class Kinks(NamedTuple):
    """weight·|z − position|. Those that belong to budgets come last."""

    owners: Indices
    order: Indices  # by owner, and then by position
    positions: Floats
    weights: Floats
    slopes: Floats  # of the owner's smooth function there


class Charges(NamedTuple):
    """What scalars take from budgets: rate·|z − position|, or ½·rate·(z − position)²."""

    owners: Indices
    budgets: Indices  # as rows of the coupling matrix
    entries: Indices  # of that matrix, which take the charge's derivative
    positions: Floats
    rates: Floats


class Response(NamedTuple):
    """The minimizer of f(z) + force·z + ½·tether·(z − centre)²."""

    force: Floats
    tether: Floats
    centre: Floats
    z: Floats
    compliance: Floats  # −dz/dforce, which is 0 at a kink or a bound
    pull: Floats  # the three last are work
    curvature: Floats
    corner: Floats  # the kink that holds z, or NaN


class Arguments(NamedTuple):
    """weight·φ(factor·z + offset)."""

    owners: Indices
    factors: Floats
    offsets: Floats
    weights: Floats


class Smooth(NamedTuple):
    function: Function
    arguments: Any  # traced `Arguments`
    data: list[Vector]


class _Prox(NamedTuple):
    v: Floats
    step: Floats
    u: Floats
    hessian: Floats


def trace_smooth(smooth: Smooth, response: Any, work: list[Vector], stage: Stage) -> None:
    """Between `find_pieces` and `confine`. `work` has five vectors, the last of them infinite."""
    function, arguments, data = smooth
    *parts, cap = work
    at = _Prox._make(parts)
    assert function.prox is not None
    stage.emit(_before_prox, at, arguments, response)
    stage.emit(function.prox, at.u, at.v, at.step, *data)
    stage.emit(hessians.OF_ENTRIES[function], at.hessian, at.u, cap, arguments.weights, *data)
    stage.emit(_after_prox, at, arguments, response)


@routine
def sort_kinks(kinks: Kinks) -> None:
    """By insertion, since a scalar has few."""
    order, owners, positions = kinks.order, kinks.owners, kinks.positions
    for k in range(1, len(order)):
        kink, place = order[k], k
        while place and (
            owners[order[place - 1]] == owners[kink]
            and positions[order[place - 1]] > positions[kink]
        ):
            order[place] = order[place - 1]
            place -= 1
        order[place] = kink


@kernel
def find_pieces(
    response: Response,
    scalars: Scalars,
    kinks: Kinks,
    magnitudes: Charges,
    squares: Charges,
    multipliers: Floats,
) -> None:
    """From left to right, each kink takes as much of the pull as is left beyond it."""
    pull, curvature, corner = response.pull, response.curvature, response.corner
    for j in range(len(pull)):
        pull[j] = response.tether[j] * response.centre[j] - scalars.slope[j] - response.force[j]
    for j in range(len(pull)):
        curvature[j] = scalars.curvature[j] + response.tether[j]
        corner[j] = math.nan
    for k in range(len(squares.owners)):
        added = multipliers[squares.budgets[k]] * squares.rates[k]
        curvature[squares.owners[k]] += added
        pull[squares.owners[k]] += added * squares.positions[k]
    charged = kinks.weights[len(kinks.weights) - len(magnitudes.owners) :]
    for k in range(len(charged)):
        charged[k] = multipliers[magnitudes.budgets[k]] * magnitudes.rates[k]
    for k in range(len(kinks.owners)):
        pull[kinks.owners[k]] += kinks.weights[k]
    for k in kinks.order:
        j, position = kinks.owners[k], kinks.positions[k]
        needed, before = curvature[j] * position + kinks.slopes[k], pull[j]
        after, held = before - 2.0 * kinks.weights[k], corner[j]
        pull[j] = min(before, max(needed, after))
        corner[j] = position if (after < needed) & (needed <= before) else held
    for j in range(len(pull)):
        response.compliance[j] = compliance = 1.0 / curvature[j]
        response.z[j] = pull[j] * compliance


@kernel
def _before_prox(at: _Prox, arguments: Arguments, response: Response) -> None:
    for k in range(len(at.v)):
        j, factor = arguments.owners[k], arguments.factors[k]
        at.v[k] = factor * response.z[j] + arguments.offsets[k]
        at.step[k] = max(arguments.weights[k], 0.0) * factor**2 * response.compliance[j]


@kernel
def _after_prox(at: _Prox, arguments: Arguments, response: Response) -> None:
    for k in range(len(at.v)):
        j, factor = arguments.owners[k], arguments.factors[k]
        response.z[j] = (at.u[k] - arguments.offsets[k]) / factor
        response.compliance[j] = 1.0 / (response.curvature[j] + factor**2 * at.hessian[k])


@kernel
def confine(response: Response, scalars: Scalars) -> None:
    z, compliance, corner = response.z, response.compliance, response.corner
    lower, upper = scalars.lower, scalars.upper
    for j in range(len(z)):
        is_free = (corner[j] != corner[j]) & (lower[j] < z[j]) & (z[j] < upper[j])
        compliance[j] *= is_free
    for j in range(len(z)):
        free, held, least, most = z[j], corner[j], lower[j], upper[j]
        z[j] = clip(free if held != held else held, least, most)
