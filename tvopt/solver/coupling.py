"""Which unknowns a point couples, and so how much rounding each can have from the others.

The Hessian and the equalities tie unknowns into fixed *blocks*. Any other group of rows joins
blocks only where its multiplier is not zero, and only by the unknowns that no bound holds.
"""

from typing import NamedTuple

import numpy as np

from tvopt.functions.arithmetic import fill, peak
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.scaling import Units, blocks_of
from tvopt.solver.settings import EPSILON, LARGEST_SIZE, ROUNDING
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.sums import Sums
from tvopt.solver.trust import Trust
from tvopt.solver.way import Point


class Coupling(NamedTuple):
    of_column: Indices  # its block
    of_row: Indices
    # The groups that can join blocks: their first and last rows, and their unknowns.
    firsts: Indices
    lasts: Indices
    starts: Indices
    unknowns: Indices
    # For each block.
    leaders: Indices  # the one that stands for all that are joined to it
    primal: Floats  # the largest scaled unknown in those
    dual: Floats  # and the largest scaled terms of a gradient

    @classmethod
    def of(cls, form: StandardForm) -> "Coupling":
        is_equality = np.arange(form.height) < form.equalities.stop
        both = np.unique(np.concatenate(blocks_of(form, is_equality)), return_inverse=True)[1]
        of_column, of_row = both[: form.size], both[form.size :]
        A, count = form.A, both.max(initial=0) + 1
        groups = form.groups[A.rows]
        joins = np.isin(groups, groups[of_column[A.columns] != of_row[A.rows]])
        groups, starts = np.unique(groups[joins], return_index=True)
        rows = form.starts[groups], form.starts[groups + 1] - 1
        labels = of_column, of_row, *rows, np.r_[starts, joins.sum()], A.columns[joins]
        return cls._make([*map(indices, (*labels, np.arange(count))), *np.zeros((2, count))])


@kernel
def find_sizes(coupling: Coupling, point: Point, sums: Sums, units: Units, trust: Trust) -> None:
    """A linear cost that a bound offsets, as a penalty does, is no part of a block's size."""
    leaders = coupling.leaders
    _join_blocks(coupling, point.y, sums.is_held)
    fill(coupling.primal, 0.0)
    fill(coupling.dual, 0.0)
    present, primal, dual = leaders[0], 0.0, 0.0
    for j in range(len(point.x)):
        leader = leaders[coupling.of_column[j]]
        if leader != present:  # neighbours mostly share one, whose sizes stay in registers
            coupling.primal[present], coupling.dual[present] = primal, dual
            present, primal, dual = leader, coupling.primal[leader], coupling.dual[leader]
        primal = max(primal, abs(point.x[j]) / units.columns[j] * trust.gradients[j])
        terms = 0.0 if sums.is_held[j] else sums.shared_terms[j]
        dual = max(dual, terms / units.gradients[j] * trust.columns[j])
    coupling.primal[present], coupling.dual[present] = primal, dual
    for block in range(len(leaders)):
        coupling.primal[block] = coupling.primal[leaders[block]]
        coupling.dual[block] = coupling.dual[leaders[block]]
    for block in range(len(leaders)):
        coupling.primal[block] = _discounted(coupling.primal[block])
        coupling.dual[block] = _discounted(coupling.dual[block])


@routine
def _discounted(size: float) -> float:
    """An outlier allows the others no more than the rounding of its own last digit."""
    return max(min(size, LARGEST_SIZE), size * EPSILON / ROUNDING)


@routine
def _join_blocks(coupling: Coupling, y: Floats, is_held: Floats) -> None:
    """By union and find. A group takes the block of its first free unknown, if it has one."""
    leaders = coupling.leaders
    for block in range(len(leaders)):
        leaders[block] = block
    for k in range(len(coupling.firsts)):
        rows = slice(coupling.firsts[k], coupling.lasts[k] + 1)
        unknowns = coupling.unknowns[coupling.starts[k] : coupling.starts[k + 1]]
        first = -1
        for j in unknowns[: len(unknowns) * (peak(y[rows], True) != 0.0)]:
            if not is_held[j]:
                block = int(coupling.of_column[j])
                first = block if first < 0 else first
                leaders[_leader(leaders, block)] = _leader(leaders, first)
        for i in range(rows.start, rows.stop):
            coupling.of_row[i] = coupling.of_column[unknowns[0]] if first < 0 else first
    for block in range(len(leaders)):
        leaders[block] = _leader(leaders, block)


@routine
def _leader(leaders: Indices, block: int) -> int:
    while leaders[block] != block:
        leaders[block] = leaders[leaders[block]]
        block = leaders[block]
    return block
