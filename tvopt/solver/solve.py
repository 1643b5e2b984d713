"""The exact solver of the whole library: l ↦ argmin terms(x) + ½xᵀ(extra)x + lᵀx.

It starts from its last solution. Pivots come first where they apply, then Newton's steps, then an
interior-point method, and last a library's solver. Whichever found a point, one evaluation of the
optimality conditions judges it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import Halt, jump
from tvopt.engine.program import Program
from tvopt.engine.tape import Stage, Tape
from tvopt.engine.vector import Vector, stage_of
from tvopt.errors import DivergenceError
from tvopt.jit.kernel import Floats, Indices, kernel
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Hessian
from tvopt.oracles.solution import Solution
from tvopt.packing import Array
from tvopt.solver import highs, infeasibility, interior, line_search, strategy
from tvopt.solver.clock import Clock
from tvopt.solver.conditions import Conditions, evaluate
from tvopt.solver.elimination import Pivots, plan_pivots
from tvopt.solver.libraries import Libraries
from tvopt.solver.newton import Newton
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import (
    ACCURACY,
    ASK_LIBRARY,
    EQUALITIES,
    FULL_BUDGET,
    HAS_INTERIOR,
    IS_SCALED,
    LEAST_DAMPING,
    PEAK,
    SLOW_PATH,
    START_INSIDE,
    STATUS,
    STEP,
)
from tvopt.solver.systems import DenseSystem
from tvopt.solver.tableau import Tableau
from tvopt.solver.units import Units
from tvopt.status import INACCURATE, INFEASIBLE, STATUSES

_ACCURACY = 1e-6
_USABLE = 1e-3  # the optimality of a subproblem's answer that a running method can go on from
_BUDGET = 150  # steps of the method of multipliers; then Clarabel would have been the quicker


class Unsolved(Halt):
    """`status` is "infeasible", "unbounded" or "unsolved"."""

    def __init__(self, status: str) -> None:
        advice = "Check that the problem has a solution there, for example with `reference`."
        super().__init__(DivergenceError, f"an exact solve found its problem {status}. {advice}")
        self.status = status


class Answer(NamedTuple):
    """Without a solution, x and y mean nothing.

    Attributes:
        x: The unknowns of the terms.
        y: A multiplier for each row of the standard form.
        duals: Traces the multipliers of the terms at their targets, in a vector of that size.
        verdict: The status, the optimality, and whether a library was called.
    """

    x: Vector
    y: Vector
    duals: Callable[[int], Vector]
    verdict: Vector


class Solver:
    """Its attributes but `form` and `start` are those of the last trace.

    Attributes:
        start: The x from which the first sample starts.
        point: x and then y, from which the next sample starts.
    """

    def __init__(
        self, terms: Terms, extra: Hessian, values: Values, accuracy: float = _ACCURACY
    ) -> None:
        self.size = extra.size
        self.accuracy = accuracy
        self._values = values
        self.form = form = StandardForm(terms, extra, values)
        self.newton = Newton(form) if Newton.is_affordable(form) else None
        self.start = np.zeros(form.size)

    def __call__(self, linear: Vector) -> Solution:
        """Halts where there is no solution. For data that cannot move, it solves on the spot."""
        is_constant = stage_of(linear, self.form.slope, *self.form.vectors) is None
        tape = Tape() if is_constant else self._values.tape
        answer = self.trace(linear, tape.iteration, is_repeated=not is_constant)
        with tape.iteration.guarded(_skip_if_usable, answer.verdict):
            tape.iteration.emit(_refuse, answer.verdict)
        if not is_constant:
            return Solution(answer.x, answer.duals)
        x = answer.x.view
        Program(tape.cut()).run()
        y = Vector(answer.y.array)
        return Solution(Vector(x.array), lambda size: self.form.duals(y, size))

    def trace(
        self, linear: Vector, stage: Stage, deadline: float | None = None, is_repeated: bool = True
    ) -> Answer:
        """Each trace has its own warm start. It neither raises nor warns."""
        form = self.form
        self._options = self._choose_options(deadline)
        self._units = Units(form, stage)
        self._state = Vector.variable(np.zeros(line_search.STATE_SIZE), stage)
        self.pivots = self._plan_pivots(is_repeated)
        self.libraries = Libraries(form, self._units, self.newton is not None)
        self.point = Vector.variable(np.r_[self.start, np.zeros(form.height)], stage)
        self._x = self.point[: form.size].stored()
        self._y = self.point[form.size :].stored()

        slope = form.slope + linear.scattered(np.arange(self.size), form.size)
        q = Vector(slope.offset, slope.maps).stored()  # `slope` itself may still merge with maps
        self._trace_beginning(q, deadline, stage)
        if self.pivots is not None:
            self.pivots.trace(self.point, slope, self._state, self._units, stage)
            self._check_ray(stage)
        x, y = self._trace_loop(q, stage)
        self._clip(x, stage)
        verdict = self._state[STATUS : SLOW_PATH + 1].stored()
        return Answer(x[: self.size], y, lambda size: form.duals(y, size), verdict)

    def describe(self) -> list[tuple[str, str]]:
        """How the last trace solves a sample, for `explain`."""
        ways = []
        if self.pivots is not None:
            factors = "at each sample" if self.form.matrices_move else "once"
            ways.append(f"{self.pivots.description}; the matrices are factored {factors}")
        if self.newton is not None:
            kind = "dense" if isinstance(self.newton.system, DenseSystem) else "sparse"
            ways.append(
                f"takes Newton steps from the last point, with {kind} factors that last while the "
                "active set does; the method of multipliers steadies them after a jump"
            )
        if self._options[HAS_INTERIOR]:
            ways.append("starts afresh with an interior-point method")
        lines = list(zip(("first", "if that fails", "then"), ways, strict=False))
        names = ", then ".join(self.libraries.names)
        return [*lines, ("slow path", f"calls {names}, directly on these matrices")]

    def _choose_options(self, deadline: float | None) -> Array:
        form = self.form
        options = np.zeros(EQUALITIES + 1)
        options[ACCURACY] = self.accuracy
        options[EQUALITIES] = form.equalities.stop
        if self.newton is None:
            return options
        budget = min(highs.work(form) / self.newton.work, _BUDGET) if form.is_linear else _BUDGET
        # An interior-point method could not go on in the next sample from where it was stopped.
        fits = form.height > 0 and not form.curved and deadline is None
        has_interior = fits and budget >= interior.USUAL_STEPS
        options[HAS_INTERIOR] = has_interior
        options[FULL_BUDGET] = interior.USUAL_STEPS if has_interior else budget
        options[LEAST_DAMPING] = self.newton.system.damping
        return options

    def _plan_pivots(self, is_repeated: bool) -> Pivots | Tableau | None:
        if self.newton is None:
            return None
        if not self.form.is_linear:
            return plan_pivots(self.form, self._values, self.newton.system.work, is_repeated)
        most_work = math.inf
        if self._options[HAS_INTERIOR]:
            most_work = 2 * interior.USUAL_STEPS * self.newton.work
        tableau = Tableau(self.form, most_work)
        return tableau if tableau.pays(is_repeated) else None

    def _trace_beginning(self, q: Vector, deadline: float | None, stage: Stage) -> None:
        state = self._state
        seconds = deadline or math.inf
        stage.emit(strategy.begin, state, self._options, seconds, Clock(), self.form.matrices_move)
        if not self.form.A.is_constant:
            stage.instructions.append(self._units.follow_rows)
        with stage.guarded(_skip_if_scaled, state):
            stage.emit(_fit_units, self._units, state, q)

    def _trace_loop(self, q: Vector, stage: Stage) -> tuple[Vector, Vector]:
        """Judges the point and improves it, until it is settled. Returns the best x and y."""
        form, units, state = self.form, self._units, self._state
        best_x, best_y, sigma = _zeros(stage, form.size, form.height, form.height)
        mark = stage.mark()
        stage.emit(strategy.penalize, sigma, units.penalties, state, self._options)
        peak = state[PEAK : PEAK + 1]
        at = evaluate(form, units, q, (self._x, self._y), sigma, peak, self.accuracy, stage)
        judged = best_x, best_y, state, self._x, self._y, at.y, at.errors
        with stage.guarded(strategy.skip_if_finished, *judged, self._options, Clock()):
            limits = form.lower, form.upper, units.rows, self.accuracy
            with stage.guarded(infeasibility.skip_if_limits_cross, state, *limits):
                self._trace_actions(at, sigma, q, stage)
            stage.loop(mark - 1, jump)
        return best_x, best_y

    def _trace_actions(self, at: Conditions, sigma: Vector, q: Vector, stage: Stage) -> None:
        """The strategy chooses one, and the others are skipped."""
        form, newton, units, state = self.form, self.newton, self._units, self._state
        x, y = self._x, self._y
        saved_x, saved_y, dx = _zeros(stage, form.size, form.height, form.size)
        operands = state, x, y, saved_x, saved_y, dx, at.y, at.gradient, at.errors
        stage.emit(strategy.choose_action, *operands, self._options)
        if newton is not None:
            with stage.guarded(strategy.skip_unless, STEP, state):
                step = newton.trace(at, units, sigma, state, stage)
                origin = at.u, form.b, at.y, at.gradient
                layout = units.per_column, units.rows, units.cost, *form.all_pins
                stage.emit(strategy.move, state, x, y, dx, *step, *origin, *layout)
        if newton is not None and self._options[HAS_INTERIOR]:
            with stage.guarded(strategy.skip_unless, START_INSIDE, state):
                interior.trace_solve(form, newton, units, (x, y), q, state, stage)
                self._check_ray(stage)
        with stage.guarded(strategy.skip_unless, ASK_LIBRARY, state):
            stage.emit(self.libraries, x, y, state, q)

    def _check_ray(self, stage: Stage) -> None:
        point = self._x, self._y
        infeasibility.check_ray(self.form, self._units, point, self._state, self.accuracy, stage)

    def _clip(self, x: Vector, stage: Stage) -> None:
        """Bounds on single unknowns hold exactly, also in a point that the deadline cut short."""
        form, pins = self.form, self.form.pins
        is_bound = (form.limits.start <= pins.rows) & (pins.rows < form.limits.stop)
        if is_bound.any():
            bounds = pins.rows[is_bound], pins.columns[is_bound]
            stage.emit(_clip, x, *bounds, form.lower, form.upper)


def solve_exactly(terms: Terms, size: int, values: Values) -> Solution:
    """Traces the minimizer, which is a constant at fixed values."""
    return Solver(terms, Hessian.zero(size), values)(Vector.zeros(size))


def _zeros(stage: Stage, *sizes: int) -> list[Vector]:
    return [Vector.variable(np.zeros(size), stage) for size in sizes]


def _fit_units(units: Units, state: Array, slope: Array) -> None:
    units.fit(slope)
    state[IS_SCALED] = 1.0


def _refuse(verdict: Array) -> None:
    status = int(verdict[0])
    raise Unsolved("unsolved" if status == INACCURATE else STATUSES[status])


@kernel
def _skip_if_scaled(state: Floats, length: int) -> int:
    return length if state[IS_SCALED] else 0


@kernel
def _skip_if_usable(verdict: Floats, length: int) -> int:
    return length if verdict[0] < INFEASIBLE and verdict[1] <= _USABLE else 0


@kernel
def _clip(x: Floats, rows: Indices, columns: Indices, lower: Floats, upper: Floats) -> None:
    for k in range(len(rows)):
        x[columns[k]] = min(max(x[columns[k]], lower[rows[k]]), upper[rows[k]])
