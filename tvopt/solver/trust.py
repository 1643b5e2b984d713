"""How far the matrices bear out each unit, so that a poor scaling cannot loosen a verdict.

The verdict carries rounding from one condition to another by way of the units. Those are fitted to
vectors too, and an outlier may have left an unknown's unit far from its neighbours'. Its scaled
entries then all vanish beside theirs, or all swamp theirs.
"""

from typing import NamedTuple

import numpy as np

from tvopt.jit.kernel import Floats
from tvopt.model.indexing import peaks_by
from tvopt.packing import Array
from tvopt.solver.settings import UNEVEN
from tvopt.solver.standard_form import StandardForm


class Trust(NamedTuple):
    """Factors of at most 1, for units that may be too large."""

    columns: Floats
    gradients: Floats
    rows: Floats
    multipliers: Floats

    def assess(self, form: StandardForm, entries: Array, curvatures: Array) -> None:
        """Given the sizes of the scaled entries of A, and the scaled diagonal of P."""
        groups, columns = form.groups[form.A.rows], form.A.columns
        largest = peaks_by(groups, entries)
        leader = peaks_by(groups, columns * (entries == largest))
        others = np.where(
            columns == leader, peaks_by(groups, entries * (columns != leader)), largest
        )
        is_shared = (entries > 0) & (others > 0)
        ratios = entries[is_shared] / others[is_shared]
        roots = np.sqrt(curvatures)
        evidence = np.r_[ratios, roots[roots > 0]]
        owners = np.r_[columns[is_shared], np.flatnonzero(roots)]
        self.gradients[:] = _largest(UNEVEN * evidence, owners, form.size)
        self.columns[:] = _largest(UNEVEN / evidence, owners, form.size)

        count, shares = len(form.starts) - 1, entries / np.where(largest > 0, largest, 1.0)
        self.rows[:] = _largest(shares * self.columns[columns], groups, count)[form.groups]
        self.multipliers[:] = _largest(self.gradients[columns], groups, count)[form.groups]


def _largest(numbers: Array, owners: Array, count: int) -> Array:
    """Of each owner's numbers, but at most 1, and 1 if it has none."""
    largest = np.zeros(count)
    np.maximum.at(largest, owners, numbers)
    return np.where(largest > 0, np.minimum(largest, 1.0), 1.0)
