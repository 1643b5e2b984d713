"""A Newton step on the optimality conditions, with h replaced by its quadratic model at (u, y):

    (P + δI) dx + Aᵀλ = −gradient,        λ = W(A dx + s − u),        W = ∇²h, capped.

With a vast cap, the step solves the problem for a guessed active set. With the cap σ and without
s − u, it is the Newton step on the augmented Lagrangian. The factors last as long as W does.
"""

from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply, concatenate
from tvopt.jit.kernel import Floats, kernel
from tvopt.model.indexing import expand_ranges, label_distinct
from tvopt.packing import Array
from tvopt.solver import hessians
from tvopt.solver.conditions import Conditions
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import DAMPING, IS_FULL, NEEDS_FACTORS, REFACTORED
from tvopt.solver.systems import choose_system
from tvopt.solver.units import Units

_MOST_PRODUCTS = 500_000  # of a direction's entries with A's, beyond those that A has itself
_PASSES = 20  # over the unknowns, the rows and the entries of A, in one step
_SAME = 1e-2  # a relative change of W that does not call for new factors


class Stiffness(NamedTuple):
    """W, as a diagonal plus weighted directions. `directions` has all their entries."""

    diagonal: Vector
    weights: Vector
    directions: Vector


class Newton:
    """A row on one unknown adds to the diagonal. The others, and the directions, make up B."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        A = form.A
        self._is_wide = form.rows.widths > 1
        firsts, sizes = _directions(form)
        self._firsts = firsts
        self._owners, self._members = expand_ranges(firsts, sizes)

        # Entry k of a direction meets the entries of its row of A.
        row_starts = A.rows.searchsorted(np.arange(form.height + 1))
        self._products = expand_ranges(
            row_starts[self._members], np.diff(row_starts)[self._members]
        )
        owners = self._owners[self._products[0]]
        columns = A.columns[self._products[1]]
        self._places, distinct = label_distinct(owners, columns)
        self._pattern = owners[distinct], columns[distinct]

        self._wide = A.restricted(self._is_wide)
        rows = np.r_[self._wide.rows, self._wide.shape[0] + owners[distinct]]
        columns = np.r_[self._wide.columns, columns[distinct]]
        self.system = choose_system(form.hessian, rows, columns, self._wide.shape[0] + len(firsts))
        self._singles = A.where(~self._is_wide[A.rows])
        # The most stiffness that the system bears in each row, in the problem's units.
        system = self.system
        self.caps = np.where(_in_wide_group(form), system.row_stiffness, system.pin_stiffness)

    @property
    def work(self) -> float:
        """Of a whole step, in the multiplications of a sparse factorization."""
        form = self.form
        return self.system.work + _PASSES * (form.size + form.height + len(form.A.rows))

    @staticmethod
    def is_affordable(form: StandardForm) -> bool:
        firsts, sizes = _directions(form)
        widths = np.r_[0, np.cumsum(np.maximum(form.rows.widths, 1))]
        products = (widths[firsts + sizes] - widths[firsts]).sum()
        return bool(products <= _MOST_PRODUCTS + 2 * widths[-1])

    def trace(
        self, at: Conditions, units: Units, sigma: Vector, state: Vector, stage: Stage
    ) -> tuple[Vector, Vector, Vector]:
        """dx, λ, and the diagonal of W."""
        height = self.form.height
        count = len(self._firsts)
        cap = apply(_caps, Out(height), sigma, units.penalties, self.caps, state)
        fresh = self._linearize(at, cap, stage)

        held = Vector.variable(np.zeros(len(fresh)), stage)
        damping = Vector.variable(np.zeros(1), stage)
        parts = held[:height], held[height : height + count], held[height + count :]
        W = Stiffness(*(each.stored() for each in parts))
        with stage.guarded(_skip_if_same, held, damping, state, fresh, height + count):
            self.factor(W, damping, units)
        residual = apply(_residual, Out(height), at.s, at.u, state)
        return *self.solve(W, at.gradient, residual), W.diagonal

    def factor(self, W: Stiffness, damping: Vector, units: Units) -> None:
        """Traces the factors that the next `solve` uses. `damping` is δ in the problem's units."""
        size, is_wide, singles = self.form.size, self._is_wide, self._singles
        d = apply(_damping, Out(size), damping, units.cost, units.per_column)
        squares = singles.values * singles.values
        d += (squares * W.diagonal[singles.rows]).scattered(singles.columns, size)
        B = Matrix.stack([self._wide, self._directed_rows(W.directions)], size)
        w = concatenate([W.diagonal[is_wide], W.weights])
        penalties = units.penalties[np.r_[np.flatnonzero(is_wide), self._firsts]]
        self.system.factor(B, d, w, penalties, units)

    def solve(self, W: Stiffness, gradient: Vector, residual: Vector) -> tuple[Vector, Vector]:
        """dx and λ, for a `residual` in the place of s − u."""
        height, is_wide, singles = self.form.height, self._is_wide, self._singles
        E = Matrix(self._owners, self._members, W.directions, (len(self._firsts), height))
        pull = singles.T @ (W.diagonal * residual)
        residuals = concatenate([residual[is_wide], E @ residual])
        dx, found = self.system.solve(gradient, pull, residuals)
        dx.stored()
        wide = np.flatnonzero(is_wide)
        multipliers = W.diagonal * (singles @ dx + residual * ~is_wide)
        multipliers += found[: len(wide)].scattered(wide, height) + E.T @ found[len(wide) :]
        return dx, multipliers.stored()

    def _linearize(self, at: Conditions, cap: Vector, stage: Stage) -> Vector:
        """The diagonal of W, the weights of its directions, and their entries."""
        form = self.form
        count = len(self._firsts)
        fresh = Vector.variable(np.zeros(form.height + count + len(self._members)), stage)
        if form.intervals:
            stage.emit(hessians.of_intervals, fresh, at.y, cap, *form.breakpoints)
        for term, rows, weight, _, tail in form.curved:
            if term.function.elementwise:
                action = hessians.OF_ENTRIES[term.function]
                operands = fresh[rows], at.u[rows], cap[rows], weight, *tail
            else:
                action = hessians.OF_GROUPS[term.function].kernel
                own = np.flatnonzero((rows.start <= self._firsts) & (self._firsts < rows.stop))
                entries = form.height + count + np.flatnonzero(np.isin(self._owners, own))
                outs = fresh[rows], fresh[entries], fresh[form.height + own]
                operands = *outs, at.u[rows], at.y[rows], cap[rows], *tail
            stage.emit(action, *operands)
        return fresh

    def _directed_rows(self, entries: Vector) -> Matrix:
        """Each direction, times the rows of A in its group."""
        products = entries[self._products[0]] * self.form.A.values[self._products[1]]
        values = products.scattered(self._places, len(self._pattern[0]))
        return Matrix(*self._pattern, values, (len(self._firsts), self.form.size))


def _directions(form: StandardForm) -> tuple[Array, Array]:
    """For each direction of W, the first row of its group and the group's size."""
    firsts = [np.zeros(0, dtype=int)]
    sizes = [np.zeros(0, dtype=int)]
    for term, rows, *_ in form.curved:
        if not term.function.elementwise:
            counts = hessians.OF_GROUPS[term.function].directions(term.sizes)
            firsts.append(np.repeat(rows.start + term.starts[:-1], counts))
            sizes.append(np.repeat(term.sizes, counts))
    return np.concatenate(firsts), np.concatenate(sizes)


def _in_wide_group(form: StandardForm) -> Array:
    """The rows that are not a group of their own on one unknown."""
    sizes = np.diff(form.starts.astype(int))
    return (form.rows.widths > 1) | np.repeat(sizes > 1, sizes)


@kernel
def _caps(cap: Floats, sigma: Floats, penalties: Floats, limits: Floats, state: Floats) -> None:
    for i in range(len(cap)):
        cap[i] = limits[i] * penalties[i] if state[IS_FULL] else sigma[i]


@kernel
def _residual(out: Floats, s: Floats, u: Floats, state: Floats) -> None:
    for i in range(len(out)):
        out[i] = state[IS_FULL] * (s[i] - u[i])


@kernel
def _damping(out: Floats, damping: float, cost: float, per_column: Floats) -> None:
    for j in range(len(out)):
        out[j] = damping * cost * per_column[j] ** 2


@kernel
def _skip_if_same(
    held: Floats, damping: Floats, state: Floats, fresh: Floats, weights: int, length: int
) -> int:
    """Otherwise the fresh W is held from now on. Its first numbers are `weights`."""
    differs = (state[NEEDS_FACTORS] != 0.0) | (damping[0] != state[DAMPING])
    for i in range(weights):
        differs |= not abs(fresh[i] - held[i]) <= _SAME * abs(held[i])
    for i in range(weights, len(held)):
        differs |= not abs(fresh[i] - held[i]) <= _SAME
    state[REFACTORED] = differs
    state[NEEDS_FACTORS] = 0.0
    if not differs:
        return length
    damping[0] = state[DAMPING]
    for i in range(len(held)):
        held[i] = fresh[i]
    return 0
