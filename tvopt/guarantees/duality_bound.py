"""The bound on the error that needs no contraction: a solve, and a proof of how good that is."""

from collections.abc import Iterable

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.vector import Vector
from tvopt.functions import PRODUCT, SQUARE, ZERO
from tvopt.guarantees.dense_form import DenseForm
from tvopt.guarantees.duality import EVERYWHERE, SolutionBall, ball_around_minimizer
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import MovingValues, Values
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array, Field
from tvopt.solver.solve import Solver
from tvopt.tuning.scaling import stiffness

_MOST_UNKNOWNS = 2000
_MOST_ENTRIES = 2e7  # of the dense constraint matrix
_ACCURACY = 1e-9


def may_be_bounded(model: Model) -> bool:
    """False if the model is too large, or has too few squares and equalities for its unknowns."""
    rank = sum(t.argument.size for t in model.terms if t.function in (SQUARE, PRODUCT, ZERO))
    height = sum(term.argument.size for term in model.terms)
    is_small = model.size <= _MOST_UNKNOWNS and model.size * height <= _MOST_ENTRIES
    return is_small and rank >= model.user_size


class DualityBound:
    """Finds a small ball around each sample's minimizer. Nothing is traced until it is asked."""

    def __init__(self, model: Model, moving: Iterable[Field]) -> None:
        self._model = model
        self._may_exist = may_be_bounded(model)
        self._moving = {field.key: field for field in moving}
        self._trace: _Trace | None = None
        self._last: tuple[Array, SolutionBall] | None = None

    def ball(self, theta: Array) -> SolutionBall:
        """Only the parameters of θ are read, not its derived slots."""
        if not self._may_exist:
            return EVERYWHERE
        model = self._model
        parameters = theta[model.parameter_span].copy()
        if self._last is not None and np.array_equal(parameters, self._last[0]):
            return self._last[1]
        if self._trace is not None:
            compiled = self._trace.theta
            for field in model.parameters:
                is_fixed = field.key not in self._moving
                if is_fixed and not np.array_equal(theta[field.span], compiled[field.span]):
                    self._trace = None
                    self._moving[field.key] = field
        if self._trace is None:
            self._trace = _Trace(model, model.slots.complete(theta), self._moving.values())
        self._last = parameters, self._trace.ball(theta)
        return self._last[1]


class _Trace:
    """A solver with its own warm start, for which only the `moving` parameters can change."""

    def __init__(self, model: Model, theta: Array, moving: Iterable[Field]) -> None:
        self.theta = theta
        self._values = values = MovingValues(model, theta, (field.span for field in moving))

        solver = Solver(model.terms, Hessian.zero(model.size), values, _ACCURACY)
        form = solver.form
        form.slope.stored()
        self._reading = Program(values.tape.cut())
        self._y = solver.trace(Vector.zeros(model.size), values.tape.iteration).y
        self._x = solver.point[: form.size].stored()
        self._solving = Program(values.tape.cut())

        terms = Terms([*model.terms.with_unknowns(), Term.of(ZERO, form.rows)])
        scale = stiffness(terms, form.size, Values(model, theta)) ** -0.5
        self._form = DenseForm(form, scale, model.user_size)
        self._matrices_move = form.matrices_move
        self._has_matrices = False

    def ball(self, theta: Array) -> SolutionBall:
        self._values.write(theta)
        self._reading.run()
        if self._matrices_move or not self._has_matrices:
            self._form.read_matrices()
            self._has_matrices = True
        if not self._form.is_strongly_convex:
            return EVERYWHERE
        self._form.read_vectors()
        self._solving.run()
        with np.errstate(invalid="ignore", over="ignore"):  # limits may be infinite
            return ball_around_minimizer(self._form, self._x.array, self._y.array)
