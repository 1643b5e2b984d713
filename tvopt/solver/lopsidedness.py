"""How unlike the heights of each cone are at a point, which is how much a test of it can miss."""

import math
from typing import NamedTuple

import numpy as np

from tvopt.functions.arithmetic import fill, peak
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.settings import LOPSIDED, ROUNDING, TINY
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.sums import Sums
from tvopt.solver.tilting import ROTATED, SEMIDEFINITE, Tilting


class Cones(NamedTuple):
    """Those that tilt."""

    kinds: Indices
    groups: Indices
    origins: Indices
    ratios: Floats  # of the least height to the greatest
    best_ratios: Floats  # of each origin
    starts: Indices  # of all groups
    # For each row.
    firsts: Indices
    seconds: Indices
    heights: Floats

    @classmethod
    def of(cls, tilting: Tilting, form: StandardForm) -> "Cones":
        groups = np.unique(form.groups[tilting.heights])
        origins = np.concatenate([part.term.origins for part in form.curved])
        origins = np.unique(origins[groups - form.intervals], return_inverse=True)[1]
        labels = map(indices, (tilting.kinds[form.starts[groups]], groups, origins))
        layout = map(indices, (form.starts, tilting.firsts, tilting.seconds))
        return cls._make([*labels, *np.zeros((2, len(groups))), *layout, np.zeros(form.height)])


@kernel
def measure_cones(
    lopsidedness: Floats, sizes: Floats, cones: Cones, sums: Sums, y: Floats, accuracy: float
) -> None:
    """A cone's heights become its size. One may vanish beside those of the same term's others."""
    fill(cones.best_ratios, 0.0)
    for k in range(len(cones.groups)):
        g, origin = cones.groups[k], cones.origins[k]
        top, end = int(cones.starts[g]), int(cones.starts[g + 1])
        if cones.kinds[k] == SEMIDEFINITE:  # whose diagonal is seldom even
            ratio = min(_diagonal_ratio(cones, sums.row_terms, y, top, end) / LOPSIDED, 1.0)
        else:
            first, second = cones.firsts[end - 1], cones.seconds[end - 1]
            if first == second:  # an exponential cone, which ends with its heights
                first, second = cones.firsts[top], cones.seconds[top]
            a, b = sums.s[first], sums.s[second]
            a, b = (abs(a + b), abs(a - b)) if cones.kinds[k] == ROTATED else (abs(a), abs(b))
            rest = 0.0
            for i in range(top, end):
                rest += 0.0 if i in (first, second) else sums.row_terms[i] + abs(y[i])
            size = max(sums.row_terms[first], sums.row_terms[second])
            sizes[g] = max(size, ROUNDING * sizes[g])
            is_plain = max(a, b) <= accuracy * size or min(a, b) + rest == 0.0
            ratio = 1.0 if is_plain else min(a, b) / max(a, b)
            cones.best_ratios[origin] = max(cones.best_ratios[origin], ratio)
        cones.ratios[k] = ratio
    for k in range(len(cones.groups)):
        share = LOPSIDED * (cones.kinds[k] != SEMIDEFINITE)
        ratio = max(cones.ratios[k], share * cones.best_ratios[cones.origins[k]])
        lopsidedness[cones.groups[k]] = 1.0 / (ratio + TINY)


@routine
def _diagonal_ratio(cones: Cones, terms: Floats, y: Floats, top: int, end: int) -> float:
    """A zero on the diagonal counts as what its row calls for, or not at all if that is 0."""
    size, force = peak(terms[top:end], True) + TINY, peak(y[top:end], True) + TINY
    heights = cones.heights
    for i in range(top, end):
        heights[i] = terms[i] / size
    for i in range(top, end):
        for own, other in (
            (cones.firsts[i], cones.seconds[i]),
            (cones.seconds[i], cones.firsts[i]),
        ):
            pull = y[i] / force if terms[own] == 0.0 and terms[other] > 0.0 else 0.0
            if own != other:
                heights[own] = max(heights[own], (terms[i] / size) ** 2, pull**2)
    ratio = 1.0
    for i in range(top, end):
        if cones.firsts[i] == cones.seconds[i]:
            ratio = min(ratio, heights[i] or math.inf)
    return ratio
