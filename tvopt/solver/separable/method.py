"""Newton's method on the multipliers λ of the rows that couple a separable problem.

Given λ, each scalar has a closed form, and the dual function has the gradient Cᵀz:

    z = argmin f(z) + (Cλ)ᵀz + ½ρ‖z − z̄‖²,        λ ← λ + t·(CᵀΘC + δI)⁻¹Cᵀz.

Θ = −dz/d(Cλ) is diagonal, and 0 wherever a kink or a bound holds z, so the work follows the free
scalars. A line search finds t. The *tether* ρ acts on the scalars that lack curvature. Each round
moves its centre z̄ to z and loosens it, which is the proximal point method. See Li, Sun and Toh
(2018), "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
problems". A round's first step keeps the last one's Θ, and so is exact once that is right.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign
from tvopt.functions.arithmetic import add_multiple, bits_of, clip, fill, from_bits, inner, scale
from tvopt.jit.kernel import Floats, kernel, routine
from tvopt.jit.record import Record
from tvopt.linalg.ldl import ABSENT
from tvopt.solver import settings
from tvopt.solver.progress import (
    NOTHING,
    VERTEX,
    Meter,
    Progress,
    count_iteration,
    has_found,
    is_late,
)
from tvopt.solver.separable.dual import Dual
from tvopt.solver.separable.primal import Primal
from tvopt.solver.separable.problem import Rows, SeparableProblem
from tvopt.solver.separable.scalars import (
    Charges,
    Response,
    Scalars,
    confine,
    find_pieces,
    trace_smooth,
)
from tvopt.solver.separable.system import Coupling, Plan, System, add_transposed, multiply
from tvopt.solver.verdict import Verdict, settle_within
from tvopt.solver.way import CompiledWay, Workspace


class _State(Record):
    tether: float  # ρ, scaled
    reach: float  # how far a multiplier that no free scalar resists may move, scaled
    least_damping: float
    size: float  # of z, scaled
    allowed: float  # the most residual with which this round may end
    steps_left: int
    restarts_left: int
    round_steps: int  # so far
    rounds_left: int  # of those in which only λ still moves
    starts_round: bool


class _Search(Record):
    """The lengths `low` and `high` bracket the maximum."""

    length: float
    longest: float  # at which a budget's multiplier is 0
    trials: int
    flat: float  # the slope that ends it
    low: float
    low_slope: float
    high: float
    high_slope: float


class _Iteration(NamedTuple):
    state: _State
    search: _Search
    response: Response
    scalars: Scalars
    magnitudes: Charges
    squares: Charges
    rows: Rows
    C: Coupling
    d: Floats  # the gradient, and then the step of λ
    damping: Floats
    force_step: Floats  # Cd
    shift: Floats  # of z, by a new round
    theta: Floats  # Θ


class Separable(CompiledWay):
    name = "separable"

    def __init__(
        self, workspace: Workspace, verdict: Verdict, problem: SeparableProblem, plan: Plan
    ) -> None:
        super().__init__(workspace)
        self._verdict, self._problem, self._plan = verdict, problem, plan
        self._state = _State()
        side = "the dual problem's " if isinstance(problem, Dual) else ""
        self.description = (
            f"takes Newton steps on the multipliers of {side}{problem.shape[1]} coupling rows, "
            "given which the rest has a closed form"
        )

    @classmethod
    def where_it_pays(
        cls, workspace: Workspace, verdict: Verdict, most_work: float
    ) -> "Separable | None":
        """Where wide rows couple many scalars, and a step takes less than `most_work`."""
        best = None
        for kind in (Primal, Dual):
            if not kind.suits(workspace.form):
                continue
            problem = kind(workspace)
            (scalars, rows), (count, height) = problem.pattern, problem.shape
            is_wide = np.bincount(rows, minlength=height) >= settings.WIDE
            coupled = np.count_nonzero(np.bincount(scalars[is_wide[rows]]))
            if coupled > settings.COUPLED * count and (
                plan := Plan.cheapest(scalars, rows, height, most_work)
            ):
                best, most_work = cls(workspace, verdict, problem, plan), plan.work
        return best

    @property
    def has_given_up(self) -> bool:
        return self._state.steps_left < 0

    def trace(self, stage: Stage) -> None:
        workspace, problem, progress = self.workspace, self._problem, self.workspace.progress
        problem.lay_out(self._plan.position)
        (count, height), entries = problem.shape, problem.C
        system = System(self._plan, entries.rows, entries.columns, count)
        [values] = workspace.vectors(len(entries.rows))
        C, response = Coupling._make([*system.layout, values]), Response(*np.zeros((8, count)))
        data = problem.scalars, problem.magnitudes, problem.squares, problem.rows
        work = *np.zeros((2, height)), *np.zeros((3, count))
        run = _Iteration(self._state, _Search(), response, *data, C, *work)
        with workspace.block() as responding:
            self._trace_response(stage, response)

        assign(values, entries.values, stage)
        stage.emit(_begin_sample, self._state)
        with stage.repeat():
            problem.trace_reading(stage, C, response)
            stage.emit(_begin, run)
            workspace.include(responding)
            with stage.repeat():
                stage.leave_if(_is_spent, run, workspace)
                system.trace(stage, run.d, C, run.theta, run.damping)
                stage.leave_if(_has_converged, run, progress)
                with stage.repeat():
                    workspace.include(responding)
                    stage.leave_if(_ends_search, run)
            with stage.when(has_found, VERTEX, progress):
                problem.trace_writing(stage, response)
                workspace.include(self._verdict.instructions)
                stage.emit(settle_within, progress, workspace.accuracy)
            stage.leave_if(_is_over, self._state, progress)

    def _trace_response(self, stage: Stage, response: Response) -> None:
        problem = self._problem
        data = problem.scalars, problem.kinks, problem.magnitudes, problem.squares
        stage.emit(find_pieces, response, *data, problem.rows.multipliers)
        for smooth in problem.smooth:
            count = len(smooth.arguments.owners)
            work = [*self.workspace.vectors(*4 * [count]), Vector(np.full(count, np.inf))]
            trace_smooth(smooth, response, work, stage)
        stage.emit(confine, response, problem.scalars)


@routine
def _largest(values: Floats, units: Floats) -> float:
    top = 0
    for j in range(len(values)):
        top = max(top, bits_of(values[j] / units[j]))
    return from_bits(top)


@routine
def _tether(run: _Iteration, j: int) -> float:
    return max(run.state.tether * run.scalars.stiffness[j] - run.scalars.curvature[j], 0.0)


@kernel
def _begin_sample(state: _State) -> None:
    state.steps_left, state.restarts_left = settings.MOST_SEPARABLE_STEPS, settings.RESTARTS


@kernel
def _is_over(state: _State, progress: Progress) -> bool:
    """Otherwise it starts again from its own point, which the verdict has refused."""
    has_point, progress.finding = progress.finding == VERTEX, NOTHING
    state.restarts_left -= 1
    return progress.is_settled or progress.is_late or not has_point or state.restarts_left < 0


@kernel
def _begin(run: _Iteration) -> None:
    state, response = run.state, run.response
    state.tether, state.least_damping = settings.FIRST_TETHER, settings.LEAST_DAMPING
    state.reach, state.allowed, state.round_steps = 1.0, math.inf, 0
    state.rounds_left = settings.LAST_ROUNDS
    for j in range(len(response.z)):
        response.tether[j] = _tether(run, j)
    multiply(response.force, run.C, run.rows.multipliers)


@routine
def _magnitude(charges: Charges, k: int, z: Floats) -> tuple[float, float]:
    """The charge and its derivative."""
    gap = z[charges.owners[k]] - charges.positions[k]
    return charges.rates[k] * abs(gap), math.copysign(charges.rates[k], gap)


@routine
def _square(charges: Charges, k: int, z: Floats) -> tuple[float, float]:
    gap = z[charges.owners[k]] - charges.positions[k]
    return 0.5 * charges.rates[k] * gap * gap, charges.rates[k] * gap


@routine
def _linearize(run: _Iteration) -> None:
    """Puts the gradient into d, and the budgets' derivatives into C."""
    z, d, values = run.response.z, run.d, run.C.values
    magnitudes, squares = run.magnitudes, run.squares
    fill(d, 0.0)
    add_transposed(d, run.C, z)
    for k, i in enumerate(run.rows.budgets):
        d[i] = -run.rows.allowances[k]
    for k in range(len(magnitudes.owners)):
        charge, derivative = _magnitude(magnitudes, k, z)
        d[magnitudes.budgets[k]] += charge
        values[magnitudes.entries[k]] += derivative
    for k in range(len(squares.owners)):
        charge, derivative = _square(squares, k, z)
        d[squares.budgets[k]] += charge
        values[squares.entries[k]] += derivative


@routine
def _start_round(run: _Iteration) -> None:
    """Moves the centre to z, and adds to the gradient what the free scalars then do."""
    state, (_, tether, centre, z, compliance, _, _, _) = run.state, run.response
    state.tether = max(settings.LOOSENING * state.tether, settings.LAST_TETHER)
    for j in range(len(z)):
        run.shift[j] = 0.0
        if tether[j]:
            loosened = _tether(run, j)
            compliance[j] /= 1.0 - compliance[j] * (tether[j] - loosened)
            run.shift[j] = compliance[j] * tether[j] * (z[j] - centre[j])
            tether[j] = loosened
    scale(centre, z, 1.0)
    add_transposed(run.d, run.C, run.shift)


@routine
def _forget_derivatives(run: _Iteration) -> None:
    for p in run.magnitudes.entries:
        run.C.values[p] = 0.0
    for p in run.squares.entries:
        run.C.values[p] = 0.0


@routine
def _residual(run: _Iteration) -> float:
    """A budget that has no multiplier may be left unspent."""
    d, rows = run.d, run.rows
    for i in rows.budgets:
        d[i] = d[i] if rows.multipliers[i] else max(d[i], 0.0)
    return _largest(d, rows.units)


@kernel
def _is_spent(run: _Iteration, meter: Meter) -> bool:
    """Otherwise it prepares the system of the next step."""
    state, response, rows, d, units = run.state, run.response, run.rows, run.d, run.scalars.units
    if is_late(meter):
        scale(response.centre, response.z, 1.0)
        meter.progress.finding = VERTEX
        return True
    _linearize(run)
    for j in range(len(units)):
        run.shift[j] = (response.z[j] - response.centre[j]) * (response.tether[j] != 0.0)
    residual, moved = _residual(run), _largest(run.shift, units)
    state.size = _largest(response.z, units)
    state.steps_left = state.steps_left - 1 if residual + state.size < math.inf else -1
    if state.steps_left < 0:
        return True
    count_iteration(meter, residual, state.tether * moved)
    meter.progress.factorizations += 1

    # A looser tether moves z further, which must not excuse ever larger residuals.
    allowed = min(settings.INEXACT * moved, state.allowed)
    state.starts_round = residual <= max(allowed, settings.LAST_STEP * state.size)
    if state.starts_round:
        state.allowed = settings.TIGHTENING * allowed
        _start_round(run)
        residual = _residual(run)
    # A round that zigzags over the same kinks goes on counting a scalar that was lately free.
    state.round_steps = 0 if state.starts_round else state.round_steps + 1
    memory = settings.LINGERING * (state.round_steps > settings.EASY_ROUND)
    for j in range(len(units)):
        run.theta[j] = response.compliance[j] or memory * run.theta[j]
    for i in range(len(d)):
        own = abs(d[i]) / rows.units[i] + settings.SHARED_DAMPING * residual
        damping = max(own / state.reach, state.least_damping)
        run.damping[i] = damping * rows.units[i] / rows.multiplier_units[i]
    for i in rows.budgets:
        if d[i] == 0.0 == rows.multipliers[i]:
            run.damping[i] = ABSENT
    return False


@routine
def _move(run: _Iteration, length: float) -> None:
    multipliers, change = run.rows.multipliers, length - run.search.length
    run.search.length = length
    add_multiple(multipliers, change, run.d)
    add_multiple(run.response.force, change, run.force_step)
    for i in run.rows.budgets:
        if multipliers[i] <= settings.ROUNDING * abs(change * run.d[i]):
            multipliers[i] = 0.0


@routine
def _derivatives(run: _Iteration) -> tuple[float, float]:
    """The dual function's slope and curvature along d. Leaves in `pull` how the forces change."""
    z, d, change = run.response.z, run.d, run.response.pull
    magnitudes, squares = run.magnitudes, run.squares
    slope, curvature = inner(run.force_step, z), 0.0
    scale(change, run.force_step, 1.0)
    for k, i in enumerate(run.rows.budgets):
        slope -= d[i] * run.rows.allowances[k]
    for k in range(len(magnitudes.owners)):
        charge, derivative = _magnitude(magnitudes, k, z)
        slope += d[magnitudes.budgets[k]] * charge
        change[magnitudes.owners[k]] += d[magnitudes.budgets[k]] * derivative
    for k in range(len(squares.owners)):
        charge, derivative = _square(squares, k, z)
        slope += d[squares.budgets[k]] * charge
        change[squares.owners[k]] += d[squares.budgets[k]] * derivative
    for j in range(len(z)):
        curvature += run.response.compliance[j] * change[j] ** 2
    return slope, curvature


@kernel
def _has_converged(run: _Iteration, progress: Progress) -> bool:
    """The last step moves z itself, which a loose tether would leave with few digits."""
    state, search, response, rows, d = run.state, run.search, run.response, run.rows, run.d
    _forget_derivatives(run)
    search.length, search.longest, search.trials = 0.0, math.inf, 0
    for i in rows.budgets:
        if run.damping[i] == ABSENT or (d[i] < 0.0 and rows.multipliers[i] == 0.0):
            d[i] = 0.0
        elif d[i] < 0.0:
            search.longest = min(search.longest, -rows.multipliers[i] / d[i])
    multiply(run.force_step, run.C, d)
    slope = _derivatives(run)[0]
    if not state.starts_round:
        _begin_search(run, slope)
        return False

    shift, compliance, change = run.shift, response.compliance, response.pull
    for j in range(len(shift)):
        shift[j] -= compliance[j] * change[j]
    if not _largest(shift, run.scalars.units) <= settings.LAST_STEP * state.size:
        return False
    size = max(_largest(rows.multipliers, rows.multiplier_units), state.size)
    drift = _largest(d, rows.multiplier_units)
    if drift <= settings.LAST_STEP * size:
        _move(run, 1.0)
        add_multiple(response.z, 1.0, shift)
    elif state.rounds_left:
        state.rounds_left -= 1
        if drift * state.least_damping <= settings.LAST_STEP * settings.LEAST_DAMPING * size:
            state.least_damping = settings.LEAST_DAMPING  # only rounding is left to move λ
        return False
    multiply(response.force, run.C, rows.multipliers)
    progress.finding = VERTEX
    return True


@routine
def _begin_search(run: _Iteration, slope: float) -> None:
    search = run.search
    search.low, search.low_slope, search.high = 0.0, slope, math.inf
    search.flat, search.trials = settings.LEVEL * slope, 1
    _move(run, min(search.longest, 1.0))


@kernel
def _ends_search(run: _Iteration) -> bool:
    """Otherwise it moves to the next trial: by Newton's method, or else within the bracket."""
    search = run.search
    (slope, curvature), length = _derivatives(run), search.length
    if not search.trials:  # a new round has a new slope
        if slope > 0.0:
            _begin_search(run, slope)
        return not slope > 0.0
    is_blocked = slope > 0.0 and length == search.longest
    if is_blocked or not abs(slope) > search.flat or search.trials > settings.MOST_TRIALS:
        if length >= 1.0:
            run.state.reach *= settings.STRIDE
            run.state.least_damping /= length**2  # as where two kinks are all but the same
        elif not is_blocked:
            run.state.reach *= max(length, 0.5)
        return True
    search.trials += 1
    if slope > 0.0:
        search.low, search.low_slope = length, slope
    else:
        search.high, search.high_slope = length, slope
    length += slope / curvature
    if search.high == math.inf:
        length = min(settings.STRIDE * search.low, search.longest)
    elif not search.low < length < search.high:
        share = search.low_slope / (search.low_slope - search.high_slope)
        share = clip(share, settings.SAFEGUARD, 1 - settings.SAFEGUARD)
        length = search.low + share * (search.high - search.low)
    _move(run, length)
    return False
