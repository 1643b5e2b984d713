"""How the unknowns of an exact solution change with θ, and whether that is a derivative."""

from typing import NamedTuple

import numpy as np

from tvopt.derivatives.chain import Chain
from tvopt.derivatives.conditions import Conditions, Pushes, pull, push
from tvopt.derivatives.pieces import NEAR, Pieces
from tvopt.derivatives.system import CONTRADICTED, SOLVED, UNBALANCED, UNSETTLED, System
from tvopt.engine.program import Instruction, Program
from tvopt.model.model import Model
from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm

KINK = "the solution is at a kink, where the least change can alter the active constraints"
ROUGH = "an expression of the parameters has no derivative there"
_DOUBTS = {
    SOLVED: None,
    UNBALANCED: "the solution is not unique",
    CONTRADICTED: KINK,
    UNSETTLED: "the optimality conditions are too ill-conditioned",
}


class Optimum(NamedTuple):
    """All that derivatives need of a sample, in the terms of the solver's standard form."""

    theta: Array  # its derived slots need not be up to date
    x: Array
    y: Array
    units: Array  # of the unknowns
    gradient_units: Array
    error: float


class Sensitivity:
    """Serves one `Optimum` at a time. Each takes one factorization, and each question a solve."""

    def __init__(self, model: Model, form: StandardForm) -> None:
        self._user_size = model.user_size
        self._conditions = conditions = Conditions(form, model.slots.count)
        self._pieces = pieces = Pieces(conditions)
        self._system = system = System(conditions, pieces)
        self._chain = Chain(model.slots, conditions.read_slots)
        self._linearize = Program(
            conditions.instructions + pieces.instructions + system.instructions
        )
        self._change, self._gradient = np.zeros((2, model.slots.count))
        rows, pushes = conditions.rows, Pushes(*np.zeros((2, conditions.height)))
        whole, change = conditions.new_numbers()
        pushing = Instruction(push, system.side, pushes, rows, change)
        self._push = Program([conditions.changing(whole, self._change), pushing])
        self._check = Program(pieces.checking(system.solution, pushes, change))
        whole, gradient = conditions.new_numbers()
        pulling = Instruction(pull, gradient, pushes.y, rows, system.solution)
        self._pull = Program([pulling, conditions.pulling_back(self._gradient, whole)])
        self._generic = np.random.default_rng(0).standard_normal(model.user_size)
        self.optimum: Optimum | None = None

    def move_to(self, optimum: Optimum) -> None:
        conditions, self.optimum = self._conditions, None
        conditions.theta[:], conditions.rows.x[:], conditions.multipliers[:] = optimum[:3]
        conditions.units[0], conditions.units[1] = optimum.units, optimum.gradient_units
        self._pieces.check.near = max(NEAR, 10 * optimum.error)
        self._chain.linearize(conditions.theta)
        self._system.forget_factors()
        self._linearize.run()
        self.optimum = optimum

    def forward(self, change: Array) -> tuple[Array, str | None]:
        """The unknowns' change, and why the solution may not follow it to both sides."""
        self._change[:] = change
        is_rough = self._chain.forward(self._change)
        self._push.run()
        doubt = _DOUBTS[self._system.solve()] or (ROUGH if is_rough else None)
        if doubt is None:
            self._check.run()
            doubt = KINK if self._pieces.check.has_kink else None
        return self._system.solution[: self._user_size].copy(), doubt

    def backward(self, gradient: Array) -> tuple[Array, str | None]:
        """The gradient with respect to θ, and a doubt if the loss differs between solutions."""
        doubt = self._solve_adjoint(gradient)
        self._pull.run()
        self._chain.backward(self._gradient)
        return self._gradient.copy(), doubt

    def doubt_uniqueness(self) -> str | None:
        """Only if the solution is unique does a generic loss have one value on all solutions."""
        return self._solve_adjoint(self._generic / self._conditions.units[0, : self._user_size])

    def _solve_adjoint(self, gradient: Array) -> str | None:
        side = self._system.side
        side[: self._user_size], side[self._user_size :] = gradient, 0.0
        return _DOUBTS[self._system.solve()]
