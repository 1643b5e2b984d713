"""Mehrotra's interior-point method for intervals, for samples on which a warm start is no help.

It takes about a dozen factorizations however far the active set has moved. In each row, one of the
value and the multiplier is *bounded*: the value of a limit, and the multiplier of a kink. It has a
slack w at either end, with a partner z, and the *other* coordinate is z₁ − z₀. A step aims the
products wz at a shrinking μ. Eliminating w and z leaves the linear system of a Newton step.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import jump, skip_if_at_most
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, number
from tvopt.functions.arithmetic import add_multiple, fill
from tvopt.jit.kernel import Floats, Grid, kernel, routine
from tvopt.solver.newton import Newton, Stiffness
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import BUDGET, CONTRADICTED, GUESSED, PHASE
from tvopt.solver.strategy import POLISHING_BUDGET
from tvopt.solver.units import Units

USUAL_STEPS = 20  # of Newton's, that cost as much as a solve

# The entries of `progress`.
_IS_PREDICTING, _STEPS, _MU, _SHORT_STEPS = range(4)
# The rows of `pairs`, two of each: for the lower end and for the upper one.
_END, _W, _Z, _TARGET, _DW, _DZ = range(0, 12, 2)

# In the problem's units.
_FAR = 1e9  # an end beyond it is left to the verification
_TOLERANCE = 1e-10
_LEAST_MU = 1e-15
_DIVERGED = 1e12

_MOST_STEPS = 60
_TO_BOUNDARY = 0.995
_SHORT = 0.02
_MOST_SHORT_STEPS = 5


class _Rows(NamedTuple):
    s: Floats
    y: Floats
    lower: Floats
    units: Floats
    cost: float
    first_kink: int


def trace_solve(
    form: StandardForm,
    newton: Newton,
    units: Units,
    point: tuple[Vector, Vector],
    slope: Vector,
    state: Vector,
    stage: Stage,
) -> None:
    """Leaves a point for Newton's steps to polish, or else multipliers that may be a ray."""
    x, y = point
    W, residual = (Vector.variable(np.zeros(form.height), stage) for _ in range(2))
    progress = Vector.variable(np.zeros(_SHORT_STEPS + 1), stage)
    pairs = np.zeros((_DZ + 2, form.height))
    scales = units.rows, units.cost, form.limits.stop
    stage.emit(_start, progress, pairs, x, y, *form.breakpoints, *scales)

    mark = stage.mark()
    s = (form.A @ x + form.b).stored()
    gradient = (form.hessian @ x + slope + form.A.T @ y).stored()
    rows = s, y, form.lower, *scales
    with stage.guarded(_skip_if_over, state, progress, pairs, gradient, units.columns, *rows):
        stage.emit(_linearize, W, residual, pairs, newton.caps, *rows)
        stiffness = Stiffness(W, Vector.zeros(0), Vector.zeros(0))
        with stage.guarded(skip_if_at_most, progress[:1], 0.0):
            newton.factor(stiffness, number(newton.system.damping), units)
        dx, dy = newton.solve(stiffness, gradient, residual)
        stage.emit(_advance, progress, pairs, x, dx, form.A @ dx, dy, *rows)
        stage.loop(mark - 1, jump)


@kernel
def _start(
    progress: Floats,
    pairs: Grid,
    x: Floats,
    y: Floats,
    lower: Floats,
    upper: Floats,
    below: Floats,
    above: Floats,
    units: Floats,
    cost: float,
    first_kink: int,
) -> None:
    """An end that does not count has z = 0. Where the two ends meet, neither does."""
    fill(progress, 0.0)
    progress[_IS_PREDICTING] = 1.0
    fill(x, 0.0)
    for i in range(len(y)):
        if i < first_kink:
            ends = lower[i] / units[i], upper[i] / units[i]
            y[i] = 0.0
        else:
            ends = below[i] * units[i] / cost, above[i] * units[i] / cost
            y[i] = 0.5 * (below[i] + above[i])
        for side in range(2):
            counts = ends[0] < ends[1] and (2 * side - 1) * ends[side] < _FAR
            pairs[_END + side, i] = ends[side]
            pairs[_W + side, i] = max(abs(ends[side]), 1.0) if counts else 1.0
            pairs[_Z + side, i] = 1.0 / pairs[_W + side, i] if counts else 0.0
            pairs[_TARGET + side, i] = 0.0


@routine
def _coordinates(rows: _Rows, i: int) -> tuple[float, float]:
    """The bounded one and the other, in the problem's units."""
    multiplier = rows.y[i] * rows.units[i] / rows.cost
    if i < rows.first_kink:
        return rows.s[i] / rows.units[i], multiplier
    return multiplier, (rows.s[i] - rows.lower[i]) / rows.units[i]


@routine
def _gap(pairs: Grid, side: int, i: int, bounded: float) -> float:
    """The distance to an end, less the slack that stands for it."""
    return (2 * side - 1) * (pairs[_END + side, i] - bounded) - pairs[_W + side, i]


@kernel
def _skip_if_over(
    state: Floats,
    progress: Floats,
    pairs: Grid,
    gradient: Floats,
    columns: Floats,
    s: Floats,
    y: Floats,
    lower: Floats,
    units: Floats,
    cost: float,
    first_kink: int,
    length: int,
) -> int:
    if not progress[_IS_PREDICTING]:
        return 0
    rows = _Rows(s, y, lower, units, cost, first_kink)
    error = 0.0
    size = 1.0
    for j in range(len(gradient)):
        error = max(error, abs(gradient[j]) * columns[j] / cost)
    for i in range(len(y)):
        bounded, other = _coordinates(rows, i)
        size = max(size, abs(bounded), abs(other))
        if i < first_kink and pairs[_END, i] == pairs[_END + 1, i]:
            error = max(error, abs(bounded - pairs[_END, i]))
        for side in range(2):
            if pairs[_Z + side, i] > 0.0:
                error = max(error, abs(_gap(pairs, side, i, bounded)))
    mu = progress[_MU] = _mean_product(pairs, 0.0)

    is_stuck = progress[_STEPS] >= _MOST_STEPS or progress[_SHORT_STEPS] >= _MOST_SHORT_STEPS
    is_solved = max(error, mu) <= _TOLERANCE * size
    if not (is_solved or is_stuck or 0.0 < mu < _LEAST_MU or not size + mu < _DIVERGED):
        return 0
    is_near = max(error, mu) <= math.sqrt(_TOLERANCE) and size < _DIVERGED
    state[PHASE] = GUESSED if is_near else CONTRADICTED
    state[BUDGET] = POLISHING_BUDGET if is_near else 0.0
    return length


@kernel
def _linearize(
    W: Floats,
    residual: Floats,
    pairs: Grid,
    caps: Floats,
    s: Floats,
    y: Floats,
    lower: Floats,
    units: Floats,
    cost: float,
    first_kink: int,
) -> None:
    """The other coordinate changes by `shift`, plus `ratio` times the bounded one's change."""
    rows = _Rows(s, y, lower, units, cost, first_kink)
    for i in range(len(y)):
        bounded, other = _coordinates(rows, i)
        ratio = 0.0
        shift = -other
        for side in range(2):
            w, z = pairs[_W + side, i], pairs[_Z + side, i]
            if z > 0.0:
                ratio += z / w
                wanted = pairs[_TARGET + side, i] - z * _gap(pairs, side, i, bounded)
                shift += (2 * side - 1) * wanted / w
        if ratio == 0.0:
            is_equality = i < first_kink and pairs[_END, i] == pairs[_END + 1, i]
            compliance = 0.0 if is_equality else math.inf
            offset = bounded - pairs[_END, i] if is_equality else 0.0
        elif i < first_kink:
            compliance = 1.0 / ratio
            offset = shift / ratio
        else:
            compliance = ratio
            offset = -shift
        W[i] = cost / units[i] ** 2 / (compliance + 1.0 / caps[i])
        residual[i] = offset * units[i]


@kernel
def _advance(
    progress: Floats,
    pairs: Grid,
    x: Floats,
    dx: Floats,
    ds: Floats,
    dy: Floats,
    s: Floats,
    y: Floats,
    lower: Floats,
    units: Floats,
    cost: float,
    first_kink: int,
) -> None:
    """A predictor only sets the targets of the corrector, which then is taken."""
    rows = _Rows(s, y, lower, units, cost, first_kink)
    longest = math.inf
    for i in range(len(y)):
        bounded, _ = _coordinates(rows, i)
        change = ds[i] / units[i] if i < first_kink else dy[i] * units[i] / cost
        for side in range(2):
            w, z = pairs[_W + side, i], pairs[_Z + side, i]
            dw = dz = 0.0
            if z > 0.0:
                dw = _gap(pairs, side, i, bounded) - (2 * side - 1) * change
                dz = (pairs[_TARGET + side, i] - z * dw) / w - z
                longest = min(longest, _room(w, dw), _room(z, dz))
            pairs[_DW + side, i] = dw
            pairs[_DZ + side, i] = dz

    if progress[_STEPS] == 0.0:
        _enlarge(pairs)
        step = 1.0
    elif progress[_IS_PREDICTING]:
        _aim(pairs, progress[_MU], min(longest, 1.0))
        progress[_IS_PREDICTING] = 0.0
        return
    else:
        step = min(_TO_BOUNDARY * longest, 1.0)
        for side in range(2):
            add_multiple(pairs[_W + side], step, pairs[_DW + side])
            add_multiple(pairs[_Z + side], step, pairs[_DZ + side])
            fill(pairs[_TARGET + side], 0.0)
    add_multiple(x, step, dx)
    add_multiple(y, step, dy)
    progress[_IS_PREDICTING] = 1.0
    progress[_STEPS] += 1.0
    progress[_SHORT_STEPS] = progress[_SHORT_STEPS] + 1.0 if step < _SHORT else 0.0


@routine
def _room(value: float, change: float) -> float:
    return -value / change if change < 0.0 else math.inf


@routine
def _mean_product(pairs: Grid, step: float) -> float:
    """μ after that share of the step."""
    total = 0.0
    count = 0
    for side in range(2):
        w, z, dw, dz = pairs[_W + side], pairs[_Z + side], pairs[_DW + side], pairs[_DZ + side]
        for i in range(len(w)):
            total += (w[i] + step * dw[i]) * (z[i] + step * dz[i]) if step else w[i] * z[i]
            count += z[i] > 0.0
    return total / max(count, 1)


@routine
def _aim(pairs: Grid, mu: float, step: float) -> None:
    """The further the predictor would get, the lower the target. Its second order is cancelled."""
    target = mu * (_mean_product(pairs, step) / mu) ** 3
    for side in range(2):
        for i in range(pairs.shape[1]):
            pairs[_TARGET + side, i] = target - pairs[_DW + side, i] * pairs[_DZ + side, i]


@routine
def _enlarge(pairs: Grid) -> None:
    """The first step is taken whole, and shows how large w and z must start."""
    for side in range(2):
        w, z, dw, dz = pairs[_W + side], pairs[_Z + side], pairs[_DW + side], pairs[_DZ + side]
        for i in range(len(w)):
            if z[i] > 0.0:
                w[i] = max(abs(w[i] + dw[i]), 1.0)
                z[i] = max(abs(z[i] + dz[i]), min(1.0, 100.0 / w[i]))
