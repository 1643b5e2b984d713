"""Pivots from the last sample's active set, or from any guess, on sparse factors.

With the bounds' multipliers z, the other rows s = Ax and their multipliers y, a solution has

    ⎡ P  Aᵀ⎤ ⎡x⎤   ⎡z⎤   ⎡−q⎤
    ⎣−A  0 ⎦ ⎣y⎦ + ⎣s⎦ = ⎣ 0⎦,

and each (xⱼ, zⱼ) and (yᵢ, sᵢ) lies on a staircase. This file lays that out, scaled, for `path.py`.
The root R of the Hessian counts as further rows, with y = Rx and s = 0, so that it stays sparse.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tvopt.engine.program import Instruction
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign
from tvopt.functions.arithmetic import fill, peak
from tvopt.jit.inlining import inlined
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.jit.record import Record
from tvopt.model.indexing import label_distinct
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.homotopy.elimination import Sparse
from tvopt.solver.homotopy.path import Path, follow
from tvopt.solver.homotopy.stairs import Stairs, is_stuck, level, put, stick
from tvopt.solver.progress import VERTEX, Progress
from tvopt.solver.scaling import Units
from tvopt.solver.standard_form import Breakpoints, StandardForm
from tvopt.solver.way import CompiledWay, Point, TracedPoint, Workspace


class _Layout(Record):
    first_kink: int  # among the form's rows
    revision: int  # of the scaled matrix


class _Pairs(NamedTuple):
    """The unknowns, the rows that are no bounds, and the rows of the root."""

    layout: _Layout
    rows: Indices  # of the form; its height stands for none
    v_units: Floats
    w_units: Floats
    v: Floats  # the guess, scaled
    w: Floats
    segments: Floats


class _Block(NamedTuple):
    """Entries of the matrix: `sign * values[sources[k]]` goes to `places[k]`."""

    values: Floats
    sources: Indices
    places: Indices
    sign: float


class Homotopy(CompiledWay):
    """It leaves a sample to the other ways once that has taken `most_work`."""

    name = "homotopy"
    description = "adds or drops one constraint at a time, on sparse factors of the last active set"

    def __init__(self, workspace: Workspace, most_work: float) -> None:
        super().__init__(workspace)
        self._most_work = most_work
        self._steps: list[Instruction] = []

    @staticmethod
    def beats_tableau(form: StandardForm, tableau_work: float) -> bool:
        """A tableau cannot follow rows that slide, but a dense square suits nothing else."""
        fixed, of_line, of_entry = settings.HOMOTOPY_WORK
        lines, entries = form.size + form.height, len(form.A.rows)
        if form.matrices_move and lines >= settings.LARGE:
            return entries < settings.DENSE_SHARE * lines**2
        return fixed + of_line * lines + of_entry * entries < tableau_work

    def trace(self, stage: Stage) -> None:
        workspace = self.workspace
        if not self._steps:
            with workspace.block() as self._steps:
                self._trace_steps(stage)
        with stage.when(_has_start, workspace.iterate):
            workspace.include(self._steps)

    def _trace_steps(self, stage: Stage) -> None:
        workspace = self.workspace
        form, progress, bounds = workspace.form, workspace.progress, workspace.form.bounds
        own_rows = np.full(form.size, form.height)
        own_rows[bounds.columns] = bounds.rows
        others = np.delete(np.arange(form.height), bounds.rows)
        rows = indices(np.r_[own_rows, others, np.full(form.hessian.root.shape[0], form.height)])
        numbers = (np.zeros(len(rows)) for _ in range(5))
        pairs = _Pairs(_Layout(first_kink=form.limits.stop), rows, *numbers)
        M, blocks = _matrix(form, others)
        self.path = path = Path.empty(M, self._most_work)

        with stage.when(_is_new, M, pairs, progress):
            for block in blocks:
                stage.emit(_add_block, M, block)
            stage.emit(_scale, M, pairs, workspace.scaling)
        with stage.when(_read_stairs, path.stairs, path.r, pairs, form.slope, form):
            stage.emit(_read_guess, pairs, M, workspace.iterate, path.stairs)
            stage.emit(_choose_basis, path, pairs, progress)
            with stage.when(follow, path, workspace):
                stage.emit(_recover, workspace.iterate, path, pairs, form, progress)


class SecondHomotopy(Homotopy):
    """Behind Newton's steps, it goes back to where they began.

    Attributes:
        preparation: Keeps the sample's start.
    """

    def __init__(self, workspace: Workspace, most_work: float) -> None:
        super().__init__(workspace, most_work)
        self._start = TracedPoint(workspace.form, workspace.stage, is_scratch=True)
        with workspace.block() as self.preparation:
            assign(self._start.whole, workspace.iterate.whole, workspace.stage)

    @property
    def has_failed(self) -> bool:
        progress = self.workspace.progress
        return self.rest.last_tried == progress.samples and not progress.is_settled

    def run(self) -> None:
        workspace = self.workspace
        if workspace.fitted_at == workspace.progress.samples or not self._start.y.array.any():
            return
        if not self.rest.samples:
            workspace.iterate.whole.array[:] = self._start.whole.array
        super().run()


def _matrix(form: StandardForm, others: Array) -> tuple[Sparse, list[Any]]:
    """Room for the matrix, and its `_Block`s."""
    A, root, explicit = form.A, form.hessian.root, form.hessian.explicit
    diagonal, kept = form.hessian.diagonal, np.flatnonzero(np.isin(A.rows, others))
    own = np.flatnonzero(diagonal.array if diagonal.is_constant else np.ones(form.size))
    lifted = form.size + len(others) + np.arange(root.shape[0])
    i, j = form.size + others.searchsorted(A.rows[kept]), A.columns[kept]
    parts = [
        (own, own, diagonal, own, 1.0),
        (explicit.rows, explicit.columns, explicit.values, np.arange(len(explicit.rows)), 1.0),
        (j, i, A.values, kept, 1.0),
        (i, j, A.values, kept, -1.0),
        (root.columns, lifted[root.rows], root.values, np.arange(len(root.rows)), 1.0),
        (lifted[root.rows], root.columns, root.values, np.arange(len(root.rows)), -1.0),
        (lifted, lifted, Vector(np.ones(1)), np.zeros(len(lifted)), 1.0),
    ]
    rows, columns = (np.concatenate([part[k] for part in parts]).astype(int) for k in (0, 1))
    places, firsts = label_distinct(columns, rows)
    starts = columns[firsts].searchsorted(np.arange(form.size + len(others) + len(lifted) + 1))
    split = np.split(places, np.cumsum([len(part[0]) for part in parts]))
    blocks = [
        SimpleNamespace(values=values, sources=indices(sources), places=indices(each), sign=sign)
        for (_, _, values, sources, sign), each in zip(parts, split, strict=False)
        if len(sources)
    ]
    return Sparse(indices(starts), indices(rows[firsts]), np.zeros(len(firsts))), blocks


@kernel
def _has_start(point: Point) -> bool:
    """A cold start takes about a pivot for each row, which only a small problem can afford."""
    return len(point.x) + len(point.y) <= settings.LARGEST_COLD or peak(point.y, True) > 0.0


@kernel
def _is_new(M: Sparse, pairs: _Pairs, progress: Progress) -> bool:
    """If so, the matrix is cleared."""
    if pairs.layout.revision == progress.revision:
        return False
    pairs.layout.revision = progress.revision
    fill(M.values, 0.0)
    return True


@kernel
def _add_block(M: Sparse, block: _Block) -> None:
    for k in range(len(block.places)):
        M.values[block.places[k]] += block.sign * block.values[block.sources[k]]


@kernel
def _scale(M: Sparse, pairs: _Pairs, units: Units) -> None:
    v, w = pairs.v_units, pairs.w_units
    for k in range(len(v)):
        i = pairs.rows[k]
        if k < len(units.columns):
            v[k], w[k] = units.columns[k], units.gradients[k]
        elif i < len(units.rows):
            v[k], w[k] = units.multipliers[i], units.rows[i]
        else:
            j = M.rows[M.starts[k]]
            v[k] = w[k] = math.sqrt(v[j] * w[j]) if j < len(units.columns) else 1.0
    for k in range(len(v)):
        for p in range(M.starts[k], M.starts[k + 1]):
            M.values[p] *= v[k] / w[M.rows[p]]


@kernel
def _read_stairs(stairs: Stairs, r: Floats, pairs: _Pairs, q: Floats, limits: Breakpoints) -> bool:
    """False if some limits cross."""
    for k in range(len(r)):
        i, is_unknown = pairs.rows[k], k < len(q)
        r[k] = -q[k] / pairs.w_units[k] if is_unknown else 0.0
        is_kink = pairs.layout.first_kink <= i < len(limits.lower)
        if is_kink:
            left, middle, right = limits.below[i], limits.upper[i], limits.above[i]
        elif i < len(limits.lower):
            left, middle, right = limits.lower[i], 0.0, limits.upper[i]
        else:
            left, middle, right = (-math.inf, 0.0, math.inf) if is_unknown else (0.0, 0.0, 0.0)
        if not (left <= right and left < math.inf and right > -math.inf):
            return False
        stairs.is_v_outer[k] = is_v_outer = not (is_unknown or is_kink)
        outer, inner = pairs.v_units[k], pairs.w_units[k]
        outer, inner = (outer, inner) if is_v_outer else (inner, outer)
        stairs.left[k], stairs.middle[k], stairs.right[k] = (
            left / inner,
            middle / outer,
            right / inner,
        )
    return True


@kernel
def _read_guess(pairs: _Pairs, M: Sparse, point: Point, stairs: Stairs) -> None:
    """The multipliers tell the segments, since a shift or new data leave them on their stairs."""
    (x, y), v, w = point, pairs.v, pairs.w
    for k in range(len(v)):
        multiplier = y[pairs.rows[k]] if pairs.rows[k] < len(y) else 0.0
        v[k] = (x[k] if k < len(x) else multiplier) / pairs.v_units[k]
        w[k] = multiplier / pairs.w_units[k] if k < len(x) else 0.0
    for j in range(len(x)):
        for p in range(M.starts[j], M.starts[j + 1]):
            w[M.rows[p]] -= M.values[p] * v[j] if M.rows[p] >= len(x) else 0.0
    for k in range(len(v)):
        is_kink = k >= len(x) and not stairs.is_v_outer[k]
        value, multiplier = (v[k], w[k]) if k < len(x) else (w[k], v[k])
        pairs.segments[k] = _segment(stairs, k, value, multiplier, is_kink)


@inlined
def _segment(stairs: Stairs, k: int, value: float, multiplier: float, is_kink: bool) -> float:
    """An interior point is never quite at a corner, but far nearer to it on the side that holds."""
    left, right = stairs.left[k], stairs.right[k]
    if left == right:
        return -1.0
    if is_kink:
        side = -1.0 if multiplier - left < right - multiplier else 1.0
        gap = side * (level(stairs, k, side) - multiplier)
        return side if gap <= min(settings.FAINT, abs(value - stairs.middle[k])) else 0.0
    side = math.copysign(1.0, multiplier)
    slack = abs(level(stairs, k, side) - value)
    return side if abs(multiplier) > min(settings.FAINT, slack) and slack < math.inf else 0.0


@kernel
def _choose_basis(path: Path, pairs: _Pairs, progress: Progress) -> None:
    """The last one, unless the guess is so many pivots from it that new factors cost less."""
    stairs, state = path.stairs, path.state
    changes = 0
    is_kept = state.revision == progress.revision
    for k in range(len(pairs.v)):
        segment = stairs.segments[k]
        is_kept &= math.isfinite(level(stairs, k, segment))
        changes += segment != pairs.segments[k] and not _is_on(stairs, k, pairs)
    is_kept &= changes * state.pivot_work <= path.B.tally.factor_work
    if not is_kept or progress.has_drifted:
        state.revision = 0
    for k in range(len(pairs.v)):
        was_v_basic = stairs.is_v_basic[k]
        if not is_kept:
            put(stairs, k, pairs.segments[k])
        elif is_stuck(stairs, k):
            near = stairs.fixed[k]
            put(stairs, k, stairs.segments[k])
            stick(stairs, k, near)
        else:
            put(stairs, k, stairs.segments[k])
        if stairs.is_v_basic[k] != was_v_basic:
            state.revision = 0
        path.alpha[k] = pairs.v[k] if stairs.is_v_basic[k] else pairs.w[k]


@inlined
def _is_on(stairs: Stairs, k: int, pairs: _Pairs) -> bool:
    """Whether the guess is at a corner that the pair's segment shares."""
    v, w = pairs.v[k], pairs.w[k]
    outer, inner = (v, w) if stairs.is_v_outer[k] else (w, v)
    segment = stairs.segments[k]
    held = inner if segment else outer
    return abs(held - level(stairs, k, segment)) <= settings.FAINT


@kernel
def _recover(
    point: Point, path: Path, pairs: _Pairs, limits: Breakpoints, progress: Progress
) -> None:
    """What is at a corner is put exactly there."""
    (x, y), stairs = point, path.stairs
    is_vertex = progress.finding == VERTEX
    for k in range(len(path.alpha)):
        i, basic = pairs.rows[k], path.alpha[k]
        if is_vertex:
            basic = min(max(basic, stairs.lower[k]), stairs.upper[k])
        v, w = (basic, stairs.fixed[k]) if stairs.is_v_basic[k] else (stairs.fixed[k], basic)
        if k < len(x):
            x[k] = v * pairs.v_units[k]
        if i == len(y):
            continue
        y[i] = w * pairs.w_units[k] if k < len(x) else v * pairs.v_units[k]
        if is_vertex and k < len(x) and stairs.segments[k]:
            x[k] = limits.lower[i] if stairs.segments[k] < 0.0 else limits.upper[i]
        elif is_vertex and k >= len(x) and not stairs.is_v_outer[k]:
            is_outer = v in (stairs.left[k], stairs.right[k])
            y[i] = (
                (limits.below[i] if v == stairs.left[k] else limits.above[i]) if is_outer else y[i]
            )
