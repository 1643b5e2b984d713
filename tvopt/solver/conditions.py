"""The optimality conditions, evaluated on the sample's own data at any point (x, y).

With s = Ax + b and penalties σ, the prox of h gives a pair that satisfies y⁺ ∈ ∂h(u) exactly:

    u = prox_{h/σ}(s + y/σ),    y⁺ = y + σ(s − u).

Then (x, y⁺) is a solution if s = u and Px + q + Aᵀy⁺ = 0. Each of these residuals is taken relative
to its own terms, so it tells how far the data must change for the point to be exact.
"""

from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.units import Units

# The entries of `errors`. The last three are in the problem's units.
RELATIVE, PRIMAL, DUAL, SIZE = range(4)

# Terms that are zero at the solution leave rounding from the others. So a residual's own terms
# count as at least a share of the largest of their kind, and a far smaller share of the other kind.
_SHARE = 1e-3
_CROSS_SHARE = 1e-9
_CONE_SHARE = 0.1  # near a cone's apex, no method gets more than half of the digits
_PEAK_SHARE = 1e-3  # of the largest solution so far, for a loop that comes to rest at zero
_ROUNDING = 1e-13
_LARGEST_SIZE = 100.0  # an iterate that runs off must not loosen its own test


class Conditions(NamedTuple):
    s: Vector
    u: Vector
    y: Vector
    gradient: Vector
    errors: Vector


def evaluate(
    form: StandardForm,
    units: Units,
    slope: Vector,
    point: tuple[Vector, Vector],
    sigma: Vector,
    peak: Vector,
    accuracy: float,
    stage: Stage,
) -> Conditions:
    """`peak` is the size of the largest solution so far, in the problem's units."""
    x, y = point
    s = (form.A @ x + form.b).stored()
    u, subgradient = (Vector.variable(np.zeros(form.height), stage) for _ in range(2))
    if form.intervals:
        stage.emit(_prox_of_intervals, u, subgradient, s, y, sigma, *form.breakpoints)
    for term, rows, weight, _, tail in form.curved:
        function = term.function
        assert function.prox is not None
        outs = Out(term.argument.size), Out(term.count)
        given = s[rows], y[rows], sigma[rows], weight, indices(term.starts)
        v, step = apply_many(_prox_operands, *outs, *given)
        steps = [] if function.is_set else [step]
        stage.emit(function.prox, u[rows], v, *steps, *tail)
        stage.emit(_subgradient, subgradient[rows], v, u[rows], sigma[rows])

    has_cones = any(not part.term.function.elementwise for part in form.curved)
    share = min(1.0, max(_CONE_SHARE if has_cones else _SHARE, _ROUNDING / accuracy))
    columns = x, form.hessian @ x, slope, form.A.T @ subgradient, units.columns, units.per_column
    by_rows = s, u, subgradient, units.rows, units.per_row
    outs = Out(form.size), Out(SIZE + 1)
    gradient, errors = apply_many(_measure, *outs, *columns, *by_rows, units.cost, share, peak)
    return Conditions(s, u, subgradient, gradient, errors)


@kernel
def _prox_of_intervals(
    u: Floats,
    subgradient: Floats,
    s: Floats,
    y: Floats,
    sigma: Floats,
    lower: Floats,
    upper: Floats,
    below: Floats,
    above: Floats,
) -> None:
    """Where the limits cross, u is the farther one, so that no point passes for feasible."""
    for i in range(len(lower)):
        push, pull = y[i] + sigma[i] * (s[i] - upper[i]), y[i] + sigma[i] * (s[i] - lower[i])
        wanted = push if push > 0.0 else min(pull, 0.0)
        slope = min(max(wanted, below[i]), above[i])
        limit = upper[i] if push > 0.0 else lower[i]
        is_held = (wanted != 0.0) & (slope == wanted)
        nearest = limit if is_held else s[i] + (y[i] - slope) / sigma[i]
        farthest = upper[i] if s[i] - upper[i] > lower[i] - s[i] else lower[i]
        u[i] = farthest if lower[i] > upper[i] else nearest
        subgradient[i] = slope


@kernel
def _prox_operands(
    v: Floats, step: Floats, s: Floats, y: Floats, sigma: Floats, weight: Floats, starts: Indices
) -> None:
    for i in range(len(v)):
        v[i] = s[i] + y[i] / sigma[i]
    for g in range(len(step)):
        step[g] = max(weight[g], 0.0) / sigma[starts[g]]


@kernel
def _subgradient(out: Floats, v: Floats, u: Floats, sigma: Floats) -> None:
    for i in range(len(out)):
        out[i] = sigma[i] * (v[i] - u[i])


@kernel
def _measure(
    gradient: Floats,
    errors: Floats,
    x: Floats,
    Px: Floats,
    q: Floats,
    Aty: Floats,
    columns: Floats,
    per_column: Floats,
    s: Floats,
    u: Floats,
    y: Floats,
    rows: Floats,
    per_row: Floats,
    cost: float,
    share: float,
    peak: float,
) -> None:
    x_bits = 0
    y_bits = 0
    for j in range(len(x)):
        x_bits = max(x_bits, _bits(x[j] * per_column[j]))
        y_bits = max(y_bits, _bits((abs(Px[j]) + abs(q[j])) * columns[j]))
    for i in range(len(y)):
        y_bits = max(y_bits, _bits(y[i] * rows[i]))
    x_size = min(_number(x_bits), _LARGEST_SIZE)
    y_size = min(_number(y_bits) / cost, _LARGEST_SIZE)
    primal_floor = share * x_size + _CROSS_SHARE * y_size + 1e-150
    primal_floor += _PEAK_SHARE * min(peak, _LARGEST_SIZE)
    dual_floor = (share * y_size + _CROSS_SHARE * x_size) * cost + 1e-150

    relative = 0
    primal = 0
    dual = 0
    for i in range(len(y)):
        residual = (s[i] - u[i]) * per_row[i]
        primal = max(primal, _bits(residual))
        relative = max(relative, _bits(residual / (abs(u[i]) * per_row[i] + primal_floor)))
    for j in range(len(x)):
        gradient[j] = Px[j] + q[j] + Aty[j]
        residual = gradient[j] * columns[j]
        terms = (abs(Px[j]) + abs(q[j])) * columns[j]
        dual = max(dual, _bits(residual))
        relative = max(relative, _bits(residual / (terms + dual_floor)))
    errors[RELATIVE] = _number(relative)
    errors[PRIMAL] = _number(primal)
    errors[DUAL] = _number(dual) / cost
    errors[SIZE] = _number(x_bits)


@routine
def _bits(value: float) -> int:
    """Magnitudes compare as their bits do. That vectorizes, and ranks NaN above all numbers."""
    return int(np.float64(value).view(np.int64)) & 0x7FFFFFFFFFFFFFFF


@routine
def _number(bits: int) -> float:
    return np.int64(bits).view(np.float64)
