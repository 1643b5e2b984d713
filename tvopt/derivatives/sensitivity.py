"""How the unknowns of an exact solution change with θ, and whether that is a derivative."""

import math
from typing import NamedTuple

import numpy as np

from tvopt.derivatives.chain import Chain
from tvopt.derivatives.conditions import Conditions, Pushes, pull, push
from tvopt.derivatives.large_matrices import IterativeSystem
from tvopt.derivatives.pieces import NEAR, Pieces
from tvopt.derivatives.system import CONTRADICTED, SOLVED, UNBALANCED, UNSETTLED, System
from tvopt.engine.program import Instruction, Program
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.model import Model
from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm

_KINK = "the solution is at a kink, where the least change can alter the active constraints"
_ROUGH = "an expression of the parameters has no derivative there"
_DOUBTS = {
    SOLVED: None,
    UNBALANCED: "the solution may not be unique",
    CONTRADICTED: _KINK,
    UNSETTLED: "the optimality conditions are singular, or nearly so",
}
_ATTEMPTS = 4  # to find pieces that a change stays on


class Optimum(NamedTuple):
    """All that derivatives need of a sample, in the terms of the solver's standard form."""

    theta: Array  # its derived slots need not be up to date
    x: Array
    y: Array
    units: Array  # of the unknowns
    gradient_units: Array
    tilts: Array
    error: float


class Sensitivity:
    """Serves one `Optimum` at a time. Each takes one factorization, and each question a solve.

    A *doubt* says why an answer may be no derivative, and is None otherwise.
    """

    def __init__(self, model: Model, form: StandardForm) -> None:
        self._user_size = model.user_size
        self._conditions = conditions = Conditions(form, model.slots.count)
        pieces = Pieces(conditions)
        self._check = pieces.check
        kind = IterativeSystem if pieces.large_matrices else System
        self._system = system = kind(conditions, pieces)
        self._chain = Chain(model.slots, conditions.read_slots)
        self._optimum: Optimum | None = None

        factoring = pieces.linearizing + system.instructions
        self._linearize = Program(conditions.instructions + pieces.locating + factoring)
        self._switch_pieces = Program(factoring)
        self._change, self._gradient, self._direction = np.zeros((3, model.slots.count))
        rows, pushes = conditions.rows, Pushes(*np.zeros((2, conditions.height)))
        whole, change = conditions.new_numbers()
        pushing = Instruction(push, system.side, pushes, rows, change)
        self._push = Program([conditions.changing(whole, self._change), pushing])
        self._nudge = Program(pieces.checking(system.solution, pushes, change))
        whole, gradient = conditions.new_numbers()
        pulling = Instruction(pull, gradient, pushes.y, rows, system.solution)
        self._pull = Program([pulling, conditions.pulling_back(self._gradient, whole)])
        starts = indices(np.cumsum([1, *(field.size for field in model.parameters)]))
        sizing = Instruction(_to_size, self._change, self._direction, conditions.theta, starts)
        self._size_direction = Program([sizing])

    def forward(self, optimum: Optimum, change: Array) -> Array:
        """The unknowns' change."""
        self._move_to(optimum)
        self._change[:] = change
        self._chain.forward(self._change)
        self._push.run()
        self._system.solve()
        return self._system.solution[: self._user_size].copy()

    def checked_forward(self, optimum: Optimum, change: Array) -> tuple[Array, str | None]:
        """With a doubt if the solution may not follow the change to both sides."""
        self._move_to(optimum)
        self._change[:] = change
        outcome, is_rough = self._solve_for_change(is_trial=False)
        moved = self._system.solution[: self._user_size].copy()
        return moved, self._doubt_path(outcome, is_rough)

    def backward(self, optimum: Optimum, gradient: Array) -> tuple[Array, str | None]:
        """The gradient with respect to θ, and a doubt if the loss differs between solutions."""
        self._move_to(optimum)
        doubt = self._solve_adjoint(gradient, is_trial=False)
        self._pull.run()
        self._chain.backward(self._gradient)
        return self._gradient.copy(), doubt

    def checked_backward(
        self, optimum: Optimum, gradient: Array, direction: Array
    ) -> tuple[Array, str | None]:
        """With a doubt also if that direction of the parameters meets a kink."""
        pulled, doubt = self.backward(optimum, gradient)
        did_favour = self._system.favours_equalities
        doubt = self.doubt_smoothness(optimum, direction) or doubt
        if self._optimum is optimum and self._system.favours_equalities != did_favour:
            pulled = self.backward(optimum, gradient)[0]  # for the fit that `forward` would make
        return pulled, doubt

    def doubt_uniqueness(self, optimum: Optimum, generic: Array) -> str | None:
        """Only if they are unique does a generic loss of some unknowns have one value."""
        self._move_to(optimum)
        return self._solve_adjoint(
            generic / self._conditions.units[0, : self._user_size], is_trial=True
        )

    def doubt_smoothness(self, optimum: Optimum, generic: Array) -> str | None:
        """If any change of some parameters meets a kink, a generic one does."""
        self._move_to(optimum)
        self._direction[:] = generic
        self._size_direction.run()
        return self._doubt_path(*self._solve_for_change(is_trial=True))

    def _move_to(self, optimum: Optimum) -> None:
        if optimum is self._optimum:
            return
        conditions, self._optimum = self._conditions, None
        conditions.theta[:], conditions.rows.x[:], conditions.multipliers[:] = optimum[:3]
        conditions.units[0], conditions.units[1], conditions.tilts[:] = optimum[3:6]
        self._check.near = max(NEAR, 10 * optimum.error)
        self._chain.linearize(conditions.theta)
        self._system.forget_factors()
        self._linearize.run()
        self._optimum = optimum

    def _solve_for_change(self, is_trial: bool) -> tuple[int, bool]:
        is_rough = self._chain.forward(self._change)
        self._push.run()
        return self._system.solve(is_trial), is_rough

    def _solve_adjoint(self, gradient: Array, is_trial: bool) -> str | None:
        side = self._system.side
        side[: self._user_size], side[self._user_size :] = gradient, 0.0
        return _DOUBTS[self._system.solve(is_trial)]

    def _doubt_path(self, outcome: int, is_rough: bool) -> str | None:
        """Of the change that was last solved for.

        Multipliers and auxiliary unknowns need not be unique, and solvers leave them at the edge
        of their range. So a row that leaves its piece is no kink if the next piece can keep it.
        """
        if outcome != SOLVED or is_rough:
            return _DOUBTS[outcome] or _ROUGH
        optimum, self._optimum, self._check.attempt = self._optimum, None, 0
        self._nudge.run()
        if not self._check.has_switched:
            self._optimum = optimum
            return None
        for _ in range(_ATTEMPTS):
            self._system.forget_factors()
            self._switch_pieces.run()
            self._push.run()
            if self._system.solve(is_trial=True) != SOLVED:
                break
            self._nudge.run()
            if not self._check.has_switched:
                return None
            if self._check.has_kink:
                break
        return _KINK


@kernel
def _to_size(out: Floats, direction: Floats, theta: Floats, starts: Indices) -> None:
    """Scales each entry by its own value plus the mean of its parameter's."""
    for i in range(len(out)):
        out[i] = abs(theta[i]) if direction[i] != 0.0 and math.isfinite(theta[i]) else 0.0
    for k in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[k], starts[k + 1]):
            total += out[i]
        mean = total / (starts[k + 1] - starts[k]) if total else 1.0
        for i in range(starts[k], starts[k + 1]):
            out[i] = (out[i] + mean) * direction[i]
