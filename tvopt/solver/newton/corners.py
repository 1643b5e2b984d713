"""Mends a guessed active set that holds one unknown at two places.

Kinks and bounds may lie side by side, as where a holding of 0 has come out as 10⁻¹². The penalties
cannot tell them apart, and hold both. But their slopes add up to a staircase, and the force that
they bear together says on which stair the unknown is. The others are released to their slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.functions.arithmetic import clip, peak
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.newton.residuals import Residuals
from tvopt.solver.standard_form import Breakpoints, StandardForm


class Corners(NamedTuple):
    """The intervals and the entries of 1-norm balls that share their one unknown with another."""

    starts: Indices  # of each unknown's
    rows: Indices
    factors: Floats  # of the unknown over the row
    groups: Indices
    group_starts: Indices
    # Of those that are held: where, and the least and the most force that each can bear.
    places: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, form: StandardForm) -> "Corners":
        has_corner = np.arange(form.height) < form.intervals
        for part in form.curved:
            has_corner[part.rows] = part.term.function == fn.BALL1
        pins = form.all_pins.where(has_corner[form.all_pins.rows])
        pins = pins.where(np.bincount(pins.columns)[pins.columns] > 1)
        pins = pins.where(np.argsort(pins.columns, kind="stable"))
        starts = np.r_[np.unique(pins.columns, return_index=True)[1], len(pins.rows)]
        layout = indices(starts), pins.rows, pins.factors, indices(form.groups[pins.rows])
        return cls._make([*layout, form.starts, *np.zeros((3, len(pins.rows)))])


@kernel
def choose_corners(at: Residuals, corners: Corners, limits: Breakpoints, b: Floats) -> None:
    """Changes u and y⁺, and keeps each unknown's force."""
    y, places = at.subgradient, corners.places
    _read_corners(at, corners, limits, b)
    for j in range(len(corners.starts) - 1):
        own = range(corners.starts[j], corners.starts[j + 1])
        force, chosen, last = 0.0, math.inf, -math.inf
        for k in own:
            if places[k] < math.inf:
                force += y[corners.rows[k]] / corners.factors[k]
                chosen, last = min(chosen, places[k]), max(last, places[k])
        if not chosen < last:
            continue
        chosen = last
        for c in own:
            bearable = 0.0
            for k in own:
                bearable += corners.most[k] if places[k] <= places[c] else corners.least[k]
            if places[c] < chosen and force <= bearable:
                chosen = places[c]
        moved = 0.0
        for k in own:
            i, factor = corners.rows[k], corners.factors[k]
            if places[k] != chosen and places[k] < math.inf:
                slope = corners.most[k] if places[k] < chosen else corners.least[k]
                moved += y[i] / factor - slope
                y[i], at.u[i] = slope * factor, chosen / factor + b[i]
        for k in own:
            i, factor = corners.rows[k], corners.factors[k]
            if places[k] == chosen:
                borne = clip(y[i] / factor + moved, corners.least[k], corners.most[k])
                moved -= borne - y[i] / factor
                y[i] = borne * factor


@routine
def _read_corners(at: Residuals, corners: Corners, limits: Breakpoints, b: Floats) -> None:
    """One that is not held is at infinity, and bears nothing."""
    y, ball, price = at.subgradient, -1, 0.0
    for k in range(len(corners.rows)):
        i, g, factor = corners.rows[k], corners.groups[k], corners.factors[k]
        if i >= len(limits.lower):
            if g != ball:
                ball, price = (
                    int(g),
                    peak(y[corners.group_starts[g] : corners.group_starts[g + 1]], True),
                )
            low, high, is_held = -price, price, price > 0.0 and at.u[i] == 0.0
        elif limits.lower[i] == limits.upper[i]:
            low, high = limits.below[i], limits.above[i]
            is_held = low < y[i] < high
        else:
            low, high = (0.0, math.inf) if y[i] > 0.0 else (-math.inf, 0.0)
            is_held = y[i] != 0.0
        corners.places[k] = (at.u[i] - b[i]) * factor if is_held else math.inf
        corners.least[k] = min(low / factor, high / factor) if is_held else 0.0
        corners.most[k] = max(low / factor, high / factor) if is_held else 0.0
