"""A Newton step on the optimality conditions, with h replaced by its quadratic model at (u, y):

    (P + δI) dx + Aᵀλ = −gradient,        λ = W(A dx + s − u),        W = ∇²h, capped.

With a vast cap, the step solves the problem for a guessed active set. With the cap σ and without
s − u, it is the Newton step on the augmented Lagrangian. The factors last as long as W does.
"""

from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, apply_many, concatenate
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record
from tvopt.model.indexing import expand_ranges, label_distinct
from tvopt.packing import Array
from tvopt.solver import hessians, settings
from tvopt.solver.newton.residuals import TracedResiduals
from tvopt.solver.newton.systems import choose_system
from tvopt.solver.progress import Progress
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.way import Workspace


class Mode(Record):
    """Of the next step, and of the factors that the last one used."""

    is_full: bool
    damping: float  # δ, scaled
    factored_damping: float
    factored_revision: int
    has_refactored: bool


class _Hessian(NamedTuple):
    """W, as a diagonal plus weighted directions. `directions` has all their entries."""

    diagonal: Vector
    weights: Vector
    directions: Vector


class Step(NamedTuple):
    dx: Floats
    multipliers: Floats  # λ
    stiffness: Floats  # the diagonal of W


class NewtonStep:
    """A row on one unknown adds to the diagonal. The others, and the directions, make up B.

    Attributes:
        residuals: Those from which it starts, with the penalties `sigma`.
        instructions: Compute the `Step`, for which this object then serves.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.form = form = workspace.form
        A = form.A
        self._is_wide = _widths(form) > 1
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
        self.least_damping, *most_stiffness = self.system.limits
        self._caps = np.where(_in_wide_group(form), *most_stiffness)
        self.mode = Mode()
        [self.sigma] = workspace.vectors(form.height)

    @property
    def work(self) -> float:
        """Of a whole step, in the multiplications of a sparse factorization."""
        form = self.form
        return self.system.work + settings.PASSES * (form.size + form.height + len(form.A.rows))

    @staticmethod
    def is_affordable(form: StandardForm) -> bool:
        firsts, sizes = _directions(form)
        widths = np.r_[0, np.cumsum(np.maximum(_widths(form), 1))]
        products = (widths[firsts + sizes] - widths[firsts]).sum()
        return bool(products <= settings.MOST_PRODUCTS + 2 * widths[-1])

    def trace(self) -> None:
        """Once, before any way uses it."""
        workspace, height, count = self._workspace, self.form.height, len(self._firsts)
        self.residuals = at = TracedResiduals(workspace, self.sigma)
        with workspace.block() as self.instructions:
            given = at.s, at.u, self.sigma, workspace.scaling.penalties, self._caps, self.mode
            cap, residual = apply_many(_caps_and_residual, Out(height), Out(height), *given)
            fresh = self._linearize(cap)
            [held] = workspace.vectors(len(fresh))
            parts = held[:height], held[height : height + count], held[height + count :]
            W = _Hessian(*(each.stored() for each in parts))
            compared = held, fresh, height + count, self.mode, workspace.progress
            with workspace.stage.when(_needs_factors, *compared):
                self._factor(W)
            self.dx, self.multipliers = self._solve(W, at.gradient, residual)
            self.stiffness = W.diagonal

    def _factor(self, W: _Hessian) -> None:
        size, is_wide, singles = self.form.size, self._is_wide, self._singles
        units = self._workspace.scaling
        d = apply(_damping, Out(size), self.mode, units.columns, units.gradients)
        squares = singles.values * singles.values
        d += (squares * W.diagonal[singles.rows]).scattered(singles.columns, size)
        B = Matrix.stack([self._wide, self._directed_rows(W.directions)], size)
        w = concatenate([W.diagonal[is_wide], W.weights])
        penalties = units.penalties[np.r_[np.flatnonzero(is_wide), self._firsts]]
        self.system.factor(B, d, w, penalties, units)

    def _solve(self, W: _Hessian, gradient: Vector, residual: Vector) -> tuple[Vector, Vector]:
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

    def _linearize(self, cap: Vector) -> Vector:
        """The diagonal of W, the weights of its directions, and their entries."""
        form, at, stage = self.form, self.residuals, self._workspace.stage
        count = len(self._firsts)
        fresh = Vector.variable(np.zeros(form.height + count + len(self._members)), stage)
        if form.intervals:
            stage.emit(hessians.of_intervals, fresh, at.subgradient, cap, *form.breakpoints)
        for term, rows, weight, _, tail in form.curved:
            if term.function.elementwise:
                action = hessians.OF_ENTRIES[term.function]
                operands = fresh[rows], at.u[rows], cap[rows], weight, *tail
            else:
                action = hessians.OF_GROUPS[term.function].kernel
                own = np.flatnonzero((rows.start <= self._firsts) & (self._firsts < rows.stop))
                entries = form.height + count + np.flatnonzero(np.isin(self._owners, own))
                outs = fresh[rows], fresh[entries], fresh[form.height + own]
                operands = *outs, at.u[rows], at.subgradient[rows], cap[rows], *tail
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


def _widths(form: StandardForm) -> Array:
    return np.bincount(form.A.rows, minlength=form.height)


def _in_wide_group(form: StandardForm) -> Array:
    """The rows that are not a group of their own on one unknown."""
    sizes = np.diff(form.starts.astype(int))
    return (_widths(form) > 1) | np.repeat(sizes > 1, sizes)


@kernel
def _caps_and_residual(
    cap: Floats,
    residual: Floats,
    s: Floats,
    u: Floats,
    sigma: Floats,
    penalties: Floats,
    most: Floats,
    mode: Mode,
) -> None:
    for i in range(len(cap)):
        cap[i] = most[i] * penalties[i] if mode.is_full else sigma[i]
        residual[i] = s[i] - u[i] if mode.is_full else 0.0


@kernel
def _damping(out: Floats, mode: Mode, columns: Floats, gradients: Floats) -> None:
    for j in range(len(out)):
        out[j] = mode.damping * gradients[j] / columns[j]


@kernel
def _needs_factors(
    held: Floats, fresh: Floats, weights: int, mode: Mode, progress: Progress
) -> bool:
    """If so, the fresh W is held from now on. Its first numbers are `weights`."""
    differs = mode.factored_revision != progress.revision or mode.factored_damping != mode.damping
    for i in range(weights):
        differs |= not abs(fresh[i] - held[i]) <= settings.SAME_HESSIAN * abs(held[i])
    for i in range(weights, len(held)):
        differs |= not abs(fresh[i] - held[i]) <= settings.SAME_HESSIAN
    mode.has_refactored = differs
    if differs:
        mode.factored_revision, mode.factored_damping = progress.revision, mode.damping
        progress.factorizations += 1
        for i in range(len(held)):
            held[i] = fresh[i]
    return differs
