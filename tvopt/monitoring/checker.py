"""The exact solver, as a monitor uses it: for a sample's status, and for its solution."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt import functions as fn
from tvopt.engine.matrix import Matrix
from tvopt.engine.program import Program, View
from tvopt.engine.vector import Vector
from tvopt.model.values import MovingValues, Values
from tvopt.oracles.smooth import Hessian, Smooth, is_smooth
from tvopt.packing import Array
from tvopt.solver.solve import Solver

_FLAT = 1e-13  # a curvature that counts as none, beside a unit diagonal
_LEAST_FREEDOM = 1e-6  # what is left of a random direction, in an unknown that is not unique


class _Traced(NamedTuple):
    program: Program
    inputs: list[View]
    verdict: View
    x: View


class Checker:
    """Solves samples on memory of its own, so a running method stays as it is.

    Nothing is traced until it is needed.

    Attributes:
        inputs: The running method's memory of the parameters in `spans`, which are those that move.
    """

    def __init__(self, values: MovingValues) -> None:
        self._model, self._theta, self._spans = values.model, values.theta, values.spans
        self.inputs = values.inputs
        self._solved: bytes | None = None

    def inherit(self, former: "Checker") -> None:
        """Takes over the solver and its warm start, if the same parameters move."""
        if former._spans == self._spans:
            vars(self).update(vars(former), inputs=self.inputs)

    def prepare(self) -> None:
        """Does now what would otherwise make a later sample pause."""
        _ = self._traced, self.is_unique

    def status(self) -> int:
        """Of the sample in `inputs`."""
        program, own_inputs, verdict, _ = self._traced
        sample = b"".join([each.array.tobytes() for each in self.inputs])
        if sample != self._solved:
            self._solved = None
            for own, given in zip(own_inputs, self.inputs, strict=True):
                own.array[:] = given.array
            program.run()
            self._solved = sample
        return int(verdict.array[0])

    @property
    def x(self) -> Array:
        """The solution that the last `status` found."""
        return self._traced.x.array

    @cached_property
    def is_unique(self) -> Array:
        """Marks the unknowns in which all solutions agree.

        Two solutions differ along a direction that keeps the equalities and has no curvature.
        Inverse iteration leaves only such directions of a random one.
        """
        model = self._model
        values = Values(model, self._theta)
        hessian = Smooth(model.terms.where(is_smooth), model.size, values).ceiling
        root = _sparse(hessian.root)
        gram = sp.diags_array(hessian.diagonal.array) + _sparse(hessian.explicit) + root.T @ root
        diagonal = gram.diagonal()
        scales = sp.diags_array(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
        gram = scales @ gram @ scales
        if equalities := model.terms.get(fn.ZERO):
            rows = _sparse(values.matrix(equalities.argument, model.size)) @ scales
            squares = (rows * rows).sum(axis=1)
            gram += rows.T @ sp.diags_array(1 / np.where(squares > 0, squares, 1.0)) @ rows
        damping = _FLAT * np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
        factors = splu(sp.csc_array(gram + sp.diags_array(damping)))
        direction = np.random.default_rng(0).standard_normal(model.size)
        for _ in range(4):
            direction = factors.solve(damping * direction)
        return np.abs(direction[: model.user_size]) < _LEAST_FREEDOM

    @cached_property
    def _traced(self) -> _Traced:
        """It starts from the solution at `theta`, so its bits do not depend on when it is made."""
        model = self._model
        values = MovingValues(model, self._theta, self._spans)
        solver = Solver(model.terms, Hessian.zero(model.size), values)
        answer = solver.trace(Vector.zeros(model.size), values.tape.iteration)
        results = answer.verdict.view, answer.x[: model.user_size].view
        program = Program(values.tape.cut())
        program.run()
        return _Traced(program, values.inputs, *results)


def _sparse(matrix: Matrix) -> sp.csr_array:
    return sp.csr_array((matrix.values.array, (matrix.rows, matrix.columns)), matrix.shape)
