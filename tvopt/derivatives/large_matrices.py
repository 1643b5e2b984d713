"""Semidefinite cones and log det, where W would take too many entries to write out.

The linear system has σI in its place, and a force f makes up the difference: dy = σ·ds + f. GMRES
finds the f for which ds = J(ds + dy/σ), with J the Jacobian of the prox. That is applied in the
eigenvectors of the prox's argument, by four products of matrices.
"""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from tvopt.derivatives.conditions import Conditions
from tvopt.derivatives.pieces import Pieces
from tvopt.derivatives.system import SOLVED, UNSETTLED, System
from tvopt.engine.program import Instruction
from tvopt.packing import Array

_TOLERANCE = 1e-11
_RESTART, _CYCLES = 300, 4


class _Block:
    """One matrix. `rows` are its own among all, and `own` among those of the large matrices."""

    def __init__(self, rows: Array, own: slice, group: int, is_barrier: bool) -> None:
        self.rows, self.own, self.group, self.is_barrier = rows, own, group, is_barrier
        self._order = math.isqrt(2 * len(rows))
        self._upper = np.triu_indices(self._order)
        self._norms = np.where(np.equal(*self._upper), 1.0, math.sqrt(2))

    def linearize(self, v: Array, step: float) -> None:
        """The prox takes an eigenvalue λ to (λ + √(λ² + 4·step))/2."""
        values, self._V = np.linalg.eigh(self._unpack(v))
        roots = np.sqrt(values**2 + 4 * step) + np.finfo(float).tiny
        self._shares = np.add.outer(*2 * [values + roots]) / np.add.outer(roots, roots) / 2

    def jacobian(self, change: Array) -> Array:
        V = self._V
        moved = V @ (self._shares * (V.T @ self._unpack(change) @ V)) @ V.T
        return moved[self._upper] * self._norms

    def _unpack(self, triangle: Array) -> Array:
        matrix = np.empty((self._order, self._order))
        matrix[self._upper] = matrix.T[self._upper] = triangle / self._norms
        return matrix


class IterativeSystem(System):
    def __init__(self, conditions: Conditions, pieces: Pieces) -> None:
        super().__init__(conditions, pieces)
        self._rows, self._pieces = conditions.rows, pieces
        self._blocks: list[_Block] = []
        top = 0
        for term, rows, groups in pieces.large_matrices:
            for k, own in enumerate(np.split(np.r_[rows], term.starts[1:-1])):
                span, top = slice(top, top + len(own)), top + len(own)
                self._blocks.append(_Block(own, span, groups.start + k, not term.function.is_set))
        self._all = np.concatenate([block.rows for block in self._blocks])
        self._places = self.lifted[pieces.grouped.searchsorted(self._all)]
        self.instructions.insert(0, Instruction(self._linearize))

    def solve(self, is_trial: bool = False) -> int:
        side, roots = self.side.copy(), np.sqrt(self._pieces.diagonal[self._all])

        def miss(scaled: Array, side: Array | float = 0.0) -> Array:
            """In units in which σ is 1."""
            self.side[:] = side
            self.side[self._places] = -scaled * roots
            outcomes.append(System.solve(self))
            ds = self.solution[self._places] * roots
            moved = 2 * ds + scaled
            return ds - np.concatenate([each.jacobian(moved[each.own]) for each in self._blocks])

        outcomes: list[int] = []
        operator = LinearOperator(2 * roots.shape, miss, dtype=float)
        first = miss(np.zeros(len(roots)), side)
        least = _TOLERANCE * np.linalg.norm(self.solution[self._places] * roots)
        limits = {"rtol": _TOLERANCE, "atol": least, "restart": _RESTART, "maxiter": _CYCLES}
        force, has_failed = gmres(operator, -first, **limits)
        miss(force, side)
        return UNSETTLED if has_failed and outcomes[0] == SOLVED else outcomes[0]

    def _linearize(self) -> None:
        rows, pair = self._rows, self._pieces.pair
        for block in self._blocks:
            s, y, g = pair.s[block.rows], pair.y[block.rows], block.group
            length, force = np.linalg.norm(s), np.linalg.norm(y)
            penalty = force / length if length and force else rows.dual_sizes[g] / rows.sizes[g]
            self._pieces.diagonal[block.rows] = penalty
            block.linearize(s + y / penalty, block.is_barrier * rows.at.weights[g] / penalty)
