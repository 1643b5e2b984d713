"""The exact solver of the whole library: l ↦ argmin terms(x) + ½xᵀ(extra)x + lᵀx.

It starts from its last solution. Pivots come first where they apply, then Newton's steps, and last
a library's solver. Whichever found a point, one evaluation of the optimality conditions judges it.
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
from tvopt.oracles.exact import highs, infeasibility, strategy
from tvopt.oracles.exact.clock import Clock
from tvopt.oracles.exact.conditions import evaluate
from tvopt.oracles.exact.elimination import Pivots, plan_pivots
from tvopt.oracles.exact.form import StandardForm
from tvopt.oracles.exact.libraries import Libraries
from tvopt.oracles.exact.newton import Newton
from tvopt.oracles.exact.systems import DenseSystem
from tvopt.oracles.exact.tableau import Tableau
from tvopt.oracles.exact.units import Units
from tvopt.oracles.smooth import Hessian
from tvopt.oracles.solution import Solution
from tvopt.packing import Array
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
    def __init__(
        self, terms: Terms, extra: Hessian, values: Values, accuracy: float = _ACCURACY
    ) -> None:
        self.size, self.accuracy, self._values = extra.size, accuracy, values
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
        form, newton = self.form, self.newton
        size, height = form.size, form.height
        slope = form.slope + linear.scattered(np.arange(self.size), size)
        self.pivots = self._plan_pivots(is_repeated)
        units = Units(form, stage)
        self.libraries = Libraries(form, units, newton is not None)
        self.point = point = Vector.variable(np.r_[self.start, np.zeros(height)], stage)
        x, y = point[:size].stored(), point[size:].stored()
        best_x, best_y, saved_x, saved_y, dx, sigma = (
            Vector.variable(np.zeros(length), stage)
            for length in (size, height, size, height, size, height)
        )
        state = Vector.variable(np.zeros(strategy.STATE_SIZE), stage)
        options, clock = self._options(), Clock()

        q = Vector(slope.offset, slope.maps).stored()  # `slope` itself may still merge with maps
        stage.emit(strategy.begin, state, options, deadline or math.inf, clock, form.matrices_move)
        if not form.A.is_constant:
            stage.instructions.append(units.follow_rows)
        with stage.guarded(_skip_if_scaled, state):
            stage.emit(_fit_units, units, state, q)
        if self.pivots is not None:
            self.pivots.trace(point, slope, state, units, stage)
            infeasibility.check_ray(form, units, (x, y), state, self.accuracy, stage)

        mark = stage.mark()
        stage.emit(strategy.penalize, sigma, units.penalties, state, options)
        at = evaluate(form, units, q, (x, y), sigma, self.accuracy, stage)
        judged = best_x, best_y, state, x, y, at.y, at.errors
        with stage.guarded(strategy.skip_if_finished, *judged, options, clock):
            limits = form.lower, form.upper, units.rows, self.accuracy
            with stage.guarded(infeasibility.skip_if_limits_cross, state, *limits):
                operands = state, x, y, saved_x, saved_y, dx, at.y, at.gradient, at.errors
                stage.emit(strategy.choose_action, *operands, options)
                if newton is not None:
                    with stage.guarded(strategy.skip_unless, strategy.STEP, state):
                        step = newton.trace(at, units, sigma, state, stage)
                        origin = at.u, form.b, at.y, at.gradient
                        layout = units.per_column, units.rows, units.cost, *form.all_pins
                        stage.emit(strategy.move, state, x, y, dx, *step, *origin, *layout)
                with stage.guarded(strategy.skip_unless, strategy.ASK_LIBRARY, state):
                    stage.emit(self.libraries, x, y, state, q)
            stage.loop(mark - 1, jump)

        self._clip(best_x, stage)
        verdict = state[strategy.STATUS : strategy.SLOW_PATH + 1].stored()
        return Answer(best_x[: self.size], best_y, lambda size: form.duals(best_y, size), verdict)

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
        lines = list(zip(("first", "if that fails"), ways, strict=False))
        names = ", then ".join(self.libraries.names)
        return [*lines, ("slow path", f"calls {names}, directly on these matrices")]

    def _plan_pivots(self, is_repeated: bool) -> Pivots | Tableau | None:
        if self.form.is_linear:
            tableau = Tableau(self.form)
            return tableau if tableau.pays(is_repeated) else None
        if self.newton is None:
            return None
        return plan_pivots(self.form, self._values, self.newton.system.work, is_repeated)

    def _options(self) -> Array:
        form, options = self.form, np.zeros(strategy.EQUALITIES + 1)
        options[strategy.ACCURACY] = self.accuracy
        options[strategy.EQUALITIES] = form.equalities.stop
        if self.newton is not None:
            system, entries = self.newton.system, form.size + form.height + len(form.A.rows)
            simplex = highs.work(form) / (system.work + 20 * entries)
            options[strategy.FULL_BUDGET] = min(simplex, _BUDGET) if form.is_linear else _BUDGET
            options[strategy.LEAST_DAMPING] = system.damping
        return options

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


def _fit_units(units: Units, state: Array, slope: Array) -> None:
    units.fit(slope)
    state[strategy.IS_SCALED] = 1.0


def _refuse(verdict: Array) -> None:
    status = int(verdict[0])
    raise Unsolved("unsolved" if status == INACCURATE else STATUSES[status])


@kernel
def _skip_if_scaled(state: Floats, length: int) -> int:
    return length if state[strategy.IS_SCALED] else 0


@kernel
def _skip_if_usable(verdict: Floats, length: int) -> int:
    return length if verdict[0] < INFEASIBLE and verdict[1] <= _USABLE else 0


@kernel
def _clip(x: Floats, rows: Indices, columns: Indices, lower: Floats, upper: Floats) -> None:
    for k in range(len(rows)):
        x[columns[k]] = min(max(x[columns[k]], lower[rows[k]]), upper[rows[k]])
