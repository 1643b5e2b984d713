"""Measures recorded states against the fixed points of the operators that made them."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.vector import Vector, number
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.history import Segment
from tvopt.guarantees.rates import no_contraction
from tvopt.methods.iteration import iterate
from tvopt.methods.states import Point
from tvopt.model.values import MovingValues, Values
from tvopt.oracles.metrics import measure
from tvopt.packing import Array

_FEASIBLE = 1e-7  # a violation, relative to the decision
_ROUNDING = 1e-14


class Measurements(NamedTuple):
    """What the theorems need of one sample or, as arrays, of many. ŝ is the fixed point found."""

    steps: Any  # how many were taken
    step: Any  # λ
    relative_step: Any  # λM
    rate: Any  # L of one step
    gain: Any  # how far x moves with the state before the last step
    distance_before: Any  # ‖s − ŝ‖ as the sample arrives
    distance_after: Any  # the same after its steps
    residual: Any  # of the last step
    drift: Any  # how far ŝ has moved, less what prediction anticipated
    shadow_error: Any  # what a stale shadow is worth as a distance from ŝ
    defect: Any  # ‖T(ŝ) − ŝ‖, and rounding
    excluded: Any  # how far the bounding set moves T(ŝ), relative to its size
    size: Any  # the larger norm of the state and ŝ
    disagreement: Any  # between the decision at ŝ and the reference's
    gap: Any  # the decision's cost above the least
    gap_before: Any  # of the decision held as the sample arrives; NaN if that is infeasible


class Replay:
    """The operator of one segment, traced again beside an exact solve.

    Distances are in the norm in which the operator is averaged, scaled so that it is the
    Euclidean norm for an even metric and never shorter than that.
    """

    def __init__(self, analysis: Analysis, segment: Segment) -> None:
        self.analysis = analysis
        self.segment = segment
        self._states = analysis.tuner.states
        self._values = values = MovingValues(analysis.model, segment.theta, segment.spans)
        self._exact = [each.stored() for each in self._states.solve(values)[:2]]
        self._solving = Program(values.tape.cut())
        self._unit = float(np.sqrt(segment.tuning.metric.max()))
        self._weights = self._unit / np.sqrt(segment.tuning.metric)
        self._trace(values)
        self._former: tuple[Array, Array] | None = None

    def measure(self, theta: Array, recorded: dict[str, Array], reference: Array) -> Measurements:
        """Measures the next sample, given its row of the history and the reference's decision."""
        fixed = self._find_fixed_point(theta)
        for name, variable in self._given.items():
            variable.array[:] = (recorded | {"fixed": fixed})[name]
        self._stepping.run()
        relative_step, rate, before, after, staleness, *costs = (n.array[0] for n in self._numbers)
        start, state = recorded["start"], recorded["state"]
        image, moved = self._images

        drift = 0.0
        norm = self._norm
        if self._former is not None:
            drift = norm(fixed - self._former[0] - (start - self._former[1]))
        self._former = fixed, state
        size = max(norm(state), norm(fixed))
        relaxation = self.segment.tuning.relaxation
        x = self._decision.array
        accuracy = self.analysis.accuracy
        rounding = _ROUNDING * max(size, norm(start))
        inaccuracy = accuracy * np.linalg.norm(x) + (
            after / self._unit * rounding if rate < 1 else 0
        )
        gap, gap_before = self._gaps(costs, start)
        return Measurements(
            steps=recorded["steps"][0],
            step=recorded["step"][0] * self._unit**2,
            relative_step=relative_step,
            rate=rate,
            gain=np.hypot(before, after * rate) / self._unit,
            distance_before=norm(start - fixed),
            distance_after=norm(state - fixed),
            residual=norm(state - recorded["before"]),
            drift=drift,
            # A stale shadow moves the step by relaxation · staleness, and L ≥ 1 − relaxation/2.
            shadow_error=2 * max(1, relaxation / (2 - relaxation)) * staleness,
            defect=norm(moved.array - fixed) + max(accuracy * size, rounding),
            excluded=norm(moved.array - image.array) / (norm(image.array) or 1.0),
            size=size,
            disagreement=np.linalg.norm(x - reference) + inaccuracy,
            gap=gap,
            gap_before=gap_before,
        )

    def _trace(self, values: Values) -> None:
        analysis = self.analysis
        splitting = self.analysis.splitting
        tuning = self.segment.tuning
        stage = values.tape.iteration
        size = splitting.state_size
        method = replace(splitting.method, iterations=1, tol=None)
        self._given: dict[str, Vector] = {}

        def given(name: str, size: int) -> Vector:
            return self._given.setdefault(name, Vector.variable(np.zeros(size), stage))

        if self.segment.step_moves:  # it depends on the past, so it is read from the history
            self._given["step"] = Vector.variable(np.ones(1), values.tape.sample)
            tuning = replace(tuning, step=cast(float, self._given["step"]))
        recursion, steps = operator = analysis.tuner.trace_operator(values, tuning)
        fixed = given("fixed", size)
        shadow = recursion.shadow(fixed).x
        outcome = iterate(operator, fixed, shadow, method, stage)
        self._images = outcome.image.stored(), outcome.state
        decision = recursion.decide(outcome.state, outcome.shadow, outcome.solved).x
        self._decision = decision[: splitting.model.user_size].stored()

        contraction = no_contraction()
        if not analysis.why_no_contraction:
            contraction = analysis.contraction(values, steps, tuning, thorough=True)
        self._range_basis = contraction.range_basis
        staleness = number(0.0)
        if not splitting.starts_from_own_shadow:
            staleness = analysis.staleness(
                recursion, given("start", size), given("shadow", len(shadow))
            )
        costs: list[Vector] = []
        if analysis.descends:
            for x in (outcome.state, given("state", size), given("start", size)):
                objective, violation = measure(values, x)
                costs.append(objective * splitting.model.sign)
            costs.append(violation)
        numbers = [analysis.relative_step(steps), *contraction[:3], staleness, *costs]
        self._numbers = [each.stored() for each in numbers]
        self._stepping = Program(values.tape.cut())

    def _find_fixed_point(self, theta: Array) -> Array:
        self._values.write(theta)
        self._solving.run()
        point = Point(*(each.array for each in self._exact))
        model = self.analysis.model
        values = Values(model, model.slots.complete(theta))
        return self._states.encode(point, self.segment.tuning, values)[0].copy()

    def _norm(self, difference: Array) -> float:
        scaled = difference * self._weights
        return float(
            np.linalg.norm(scaled if self._range_basis is None else scaled @ self._range_basis)
        )

    def _gaps(self, costs: list[float], start: Array) -> tuple[float, float]:
        if not costs:
            return np.nan, np.nan
        least, after, before, violation = costs
        is_feasible = violation <= _FEASIBLE * (1 + np.abs(start).max())
        # The slack keeps rounding in the costs from passing for a broken bound.
        least += 10 * _ROUNDING * abs(least)
        return after - least, before - least if is_feasible else np.nan
