"""Tunes dual ascent, which is a gradient method on the dual function."""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.methods.dual_ascent import DualSplitting
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Tuning
from tvopt.methods.strong_convexity import check_variables, quadratic_hessian, strong_curvature
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.smooth import row_gram
from tvopt.packing import Array
from tvopt.tuning.gradient_steps import SLACK, GradientSteps
from tvopt.tuning.scaling import row_stiffness, stiffness
from tvopt.tuning.tuner import Tuner


class Moduli(NamedTuple):
    """The extreme eigenvalues of f's quadratic part and of AAᵀ, for the unknowns x / scale."""

    f: Curvature
    gram: Curvature
    scale: Array

    @property
    def dual(self) -> Curvature:
        """σ²_min/M and σ²_max/m. The first holds only for a quadratic f on the whole space."""
        return Curvature(self.gram.least / self.f.greatest, self.gram.greatest / self.f.least)


class DualSteps(GradientSteps):
    def __init__(self, moduli: Moduli, method: StepOptions, tuning: Tuning, limit: str) -> None:
        super().__init__(moduli.dual, method, tuning, limit)
        self.moduli = moduli


class DualTuner(Tuner):
    splitting: DualSplitting
    step_limit = "2m/σ²_max"

    def _moduli(self, A: Matrix, values: Values, tuning: Tuning) -> Moduli:
        hessian = quadratic_hessian(self.splitting.terms, values)
        size = self.model.user_size
        slack = SLACK if tuning.step is None else 0.0
        scale = np.ones(size)
        if self.method.step is None:
            fixed = Values(self.model, values.theta)
            scale = stiffness(self.splitting.terms, self.model.size, fixed)[:size] ** -0.5
        f = strong_curvature(hessian.scaled(scale), slack / 10)
        return Moduli(f, curvature(row_gram(A, scale, tuning.metric), slack), scale)

    def trace_steps(self, values: Values, tuning: Tuning) -> DualSteps:
        A = values.matrix(self.splitting.rows.argument, self.model.size)
        return DualSteps(self._moduli(A, values, tuning), self.method, tuning, self.step_limit)

    def check(self, values: Values) -> None:
        check_variables(quadratic_hessian(self.splitting.terms, values), self.model)
        self.trace_steps(values, self.tune(values.theta))

    def longest_step(self, values: Values) -> float:
        A = values.matrix(self.splitting.rows.argument, self.model.size)
        gram = row_gram(A, np.ones(self.model.user_size), np.ones(self.splitting.state_size))
        greatest = curvature(gram).greatest.array[0]
        m = curvature(quadratic_hessian(self.splitting.terms, values)).least.array[0]
        return 2 * m / greatest if greatest > 0 else math.inf

    def _tune(self, values: Values) -> Tuning:
        columns = stiffness(self.splitting.terms, self.model.size, values)
        rows = row_stiffness(self.splitting.rows.argument, columns, values)
        metric = self._evened(rows, np.arange(len(rows)))
        return Tuning(metric, None, self.method.relaxation or 1.0)
