"""Works out how rows and auxiliary unknowns move when some variables move one stage.

A row takes the place of the row that it becomes once its unknowns are moved. Only the unknowns and
coefficients of rows are compared, so it does not matter how the user wrote the stages down.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvopt.model.affine import ONE, Affine
from tvopt.model.indexing import label_distinct
from tvopt.model.rows import mix
from tvopt.model.terms import Term
from tvopt.packing import Array

# In place of the unknown one stage earlier.
FIRST = -1  # it belongs to the first stage, and drops out
STILL = -2  # it has no stages
UNDECIDED = -3  # it is auxiliary, and moves as its rows do


class Sources(NamedTuple):
    """Where each unknown and each row takes its value from. In the last stage, from itself."""

    columns: Array
    rows: Array


def find_sources(
    terms: Sequence[Term], earlier: Array, size: int, thetas: tuple[Array, Array] | None = None
) -> Sources:
    """For the rows of `terms`, end to end, over `size` unknowns.

    `earlier` gives for the first unknowns the one whose place each takes. The rest are auxiliary.
    `thetas` are θ before and after its data have moved. Rows then also follow their coefficients.
    """
    rows = _RowMatcher(terms, size)
    earlier = np.r_[earlier, np.full(size - len(earlier), UNDECIDED)]
    row_sources = np.arange(rows.count)
    carried = rows.follow(*thetas) if thetas else np.zeros((2, 0), dtype=int)
    row_sources[carried[0]] = carried[1]
    while True:
        targets, sources = np.c_[carried, rows.match(earlier, row_sources)]
        row_sources[targets], carried = sources, carried[:, :0]
        into, out_of = rows.pair(targets, sources, earlier == UNDECIDED)
        if not len(into):
            break
        earlier[into] = FIRST
        earlier[out_of] = np.where(into == out_of, STILL, into)
    columns = np.arange(size)
    moving = np.flatnonzero(earlier >= 0)
    columns[earlier[moving]] = moving
    return Sources(columns, row_sources)


class _RowMatcher:
    """Finds the rows that are equal once their unknowns have moved a stage, by hashing them."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.linear = Affine.stack([term.argument.linear for term in terms])
        self.count = self.linear.size
        sizes = np.concatenate([np.zeros(0, dtype=int), *(term.sizes for term in terms)])
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        self.places = np.arange(self.count) - (np.cumsum(sizes) - sizes)[self.groups]
        self.kinds = np.repeat(np.arange(len(terms)), [term.argument.size for term in terms])
        # An auxiliary unknown is known only by the kinds of row that it enters.
        columns, kinds = self.linear.columns, self.kinds[self.linear.rows]
        uses = label_distinct(columns, kinds)[1]
        self.labels = _totals(columns[uses], _hashes(kinds[uses]), size)

    def follow(self, before: Array, after: Array) -> Array:
        """The rows whose moving coefficients another row had before, above those others."""
        moving = np.flatnonzero(self.linear.slots != ONE)
        rows, slots = self.linear.rows[moving], self.linear.slots[moving]
        old, new = (
            _hashes(self.kinds)
            + _totals(rows, mix((theta[slots] + 0.0).view(np.uint64)), self.count)
            for theta in (before, after)
        )
        changed = np.flatnonzero(old != new)
        keys = _ranked(new[changed]), _ranked(old[changed])
        return changed[np.array(np.intersect1d(*keys, return_indices=True)[1:])]

    def match(self, earlier: Array, known: Array) -> Array:
        """Further rows, above those that take their places. `known` has the matches so far.

        Equal coefficients are tried before equal signs, and whole rows before those that lose
        their first stage, as the first step of some dynamics does to become the initial condition.
        """
        linear = self.linear
        before = earlier[self.linear.columns]
        is_open = known == np.arange(self.count)
        is_free = np.ones(self.count, dtype=bool)
        is_free[known[~is_open]] = False
        is_whole = np.bincount(linear.rows, before == FIRST, self.count) == 0
        labels = np.where(before == UNDECIDED, self.labels[linear.columns], np.uint64(0))
        kinds = _hashes(self.kinds) + _totals(linear.rows, labels, self.count)

        found = []
        staged = np.where(before >= FIRST, linear.columns, FIRST)
        signatures = linear.values.view(np.int64), linear.values > 0
        hashes = [(self._keys(staged, each), self._keys(before, each)) for each in signatures]
        for admitted, (here, moved) in itertools.product((is_whole, True), hashes):
            targets = np.flatnonzero(is_open & (here != 0))
            sources = np.flatnonzero(is_free & admitted & (moved != 0))
            keys = _ranked((here + kinds)[targets]), _ranked((moved + kinds)[sources])
            _, in_targets, in_sources = np.intersect1d(*keys, return_indices=True)
            found.append((targets[in_targets], sources[in_sources]))
            is_open[targets[in_targets]] = is_free[sources[in_sources]] = False
        return np.hstack(found)

    def pair(self, targets: Array, sources: Array, is_undecided: Array) -> tuple[Array, Array]:
        """The undecided unknowns of matching rows, where both have equally many."""
        part = self.linear.only(is_undecided)
        counts = np.bincount(part.rows, minlength=self.count)
        agree = counts[targets] == counts[sources]
        return part[targets[agree]].columns, part[sources[agree]].columns

    def _keys(self, columns: Array, signature: Array) -> Array:
        """A hash for each row, from its summands' columns that are not negative; 0 if none is.

        A row without any is known by its place in its group.
        """
        kept = columns >= 0
        hashes = mix(_hashes(columns[kept]) + signature[kept].astype(np.uint64))
        own = _totals(self.linear.rows[kept], hashes, self.count)
        shared = _totals(self.groups, own, self.count)[self.groups]
        return np.where((own == 0) & (shared != 0), mix(shared + _hashes(self.places)), own)


def _hashes(numbers: Array) -> Array:
    return mix(numbers.astype(np.uint64))


def _totals(owners: Array, hashes: Array, count: int) -> Array:
    totals = np.zeros(count, dtype=np.uint64)
    np.add.at(totals, owners, hashes)
    return totals


def _ranked(keys: Array) -> Array:
    """Tells equal keys apart by their order."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), dtype=int)
    ranks[order] = np.arange(len(keys)) - keys[order].searchsorted(keys[order])
    return mix(keys + _hashes(ranks))
