"""Exact proxes of separable sums: of kinks, and of a box cut by one linear row.

A kink is a convex function of one number with slope `left` below the point `kink` and slope
`right` above it. An infinite slope makes it a bound, which holds even for a step of 0.
"""

import math

from tvopt.functions.arithmetic import clip, fill, larger, smaller
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel, routine


@routine
def _descend(v: float, step: float, slope: float) -> float:
    return v - (slope if abs(slope) == math.inf else step * slope)


@kernel
def prox_kink(
    out: Floats, v: Floats, step: Floats, kink: Floats, left: Floats, right: Floats
) -> None:
    """The prox of one kink for each entry."""
    for i in range(len(v)):
        out[i] = clip(kink[i], _descend(v[i], step[i], right[i]), _descend(v[i], step[i], left[i]))


@kernel
def prox_kinks(
    out: Floats, v: Floats, step: Floats, starts: Indices, kink: Floats, left: Floats, right: Floats
) -> None:
    """The prox of the sum of the kinks `starts[i]:starts[i + 1]`, in any order, for entry i.

    The answer is at least a kink or at least the step down the slope just below that kink,
    and the best of these bounds is attained. So nothing needs sorting.
    """
    for i in range(len(v)):
        first, end = starts[i], starts[i + 1]
        bound, steepest = -math.inf, 0.0
        for j in range(first, end):
            below = 0.0
            for k in range(first, end):
                below += right[k] if kink[k] < kink[j] else left[k]
            bound = larger(bound, smaller(kink[j], _descend(v[i], step[i], below)))
            steepest += right[j]
        out[i] = larger(bound, _descend(v[i], step[i], steepest))


@kernel
def nearest_slope(
    out: Floats,
    u: Floats,
    target: Floats,
    starts: Indices,
    kink: Floats,
    left: Floats,
    right: Floats,
) -> None:
    """The subgradient of entry i's sum of kinks at `u[i]` that is nearest `target[i]`."""
    for i in range(len(u)):
        below = above = u[i] if math.isnan(u[i]) else 0.0
        for k in range(starts[i], starts[i + 1]):
            below += right[k] if kink[k] < u[i] else left[k]
            above += right[k] if kink[k] <= u[i] else left[k]
        out[i] = clip(target[i], below, above)


# One group's v, step, lower, upper and a.
_Items = tuple[Floats, Floats, Floats, Floats, Floats]


@routine
def _newton(out: Floats, items: _Items, low: float, high: float, multiplier: float) -> float:
    """Writes the point for a multiplier, and returns the multiplier that its active set asks for.

    The answer depends on the active set alone, so a solution is an exact fixed point.
    """
    v, step, lower, upper, a = items
    intercept = slope = 0.0  # a·u = intercept - slope * multiplier
    for i in range(len(v)):
        rate = step[i] * a[i]
        moved = v[i] - rate * multiplier
        out[i] = u = clip(moved, lower[i], upper[i])
        free = (lower[i] < moved) & (moved < upper[i])
        intercept += a[i] * (v[i] if free else u)
        slope += a[i] * rate if free else 0.0
    excess = intercept - clip(intercept, low, high)
    if excess != 0.0:
        return excess / slope
    tight = intercept == (high if multiplier > 0.0 else low)
    return multiplier if tight and slope == 0.0 else 0.0


@routine
def _list_breakpoints(work: Floats, items: _Items) -> None:
    """Writes the multipliers at which an entry meets a bound. Some may be infinite or NaN."""
    v, step, lower, upper, a = items
    for i in range(len(v)):
        rate = step[i] * a[i]
        work[2 * i], work[2 * i + 1] = (v[i] - lower[i]) / rate, (v[i] - upper[i]) / rate


@routine
def _keep_between(points: Floats, left: float, right: float) -> tuple[Floats, float]:
    """Compacts the points strictly inside a bracket, and returns them with a pivot among them."""
    count, total = 0, 0.0
    for i in range(len(points)):
        if left < points[i] < right:
            total += points[i]
            points[count] = points[i]
            count += 1
    mean = total / count
    return points[:count], mean if count == 0 or left < mean < right else points[0]


@routine
def _solve(
    out: Floats, items: _Items, low: float, high: float, guess: float, work: Floats
) -> float:
    """Newton's method in a bracket. Where it fails, the breakpoints in the bracket are halved."""
    multiplier = guess if math.isfinite(guess) else 0.0
    left, right = -math.inf, math.inf
    points, listed = work[: 2 * len(out)], False
    linear = solved = False
    while True:
        proposal = _newton(out, items, low, high, multiplier)
        if math.isnan(proposal):
            fill(out, math.nan)
            return math.nan
        if solved or proposal == multiplier:
            return multiplier
        if linear:
            multiplier, solved = clip(proposal, left, right), True
            if math.isinf(multiplier):  # the set is empty, and no entry can move any nearer
                multiplier = clip(0.0, left, right)
            continue
        left, right = (multiplier, right) if proposal > multiplier else (left, multiplier)
        if left < proposal < right:
            multiplier = proposal
            continue
        if not listed:
            _list_breakpoints(points, items)
            listed = True
        points, multiplier = _keep_between(points, left, right)
        if len(points) == 0:  # a·u is linear in the bracket: any point inside tells its root
            end = left if right == math.inf else right
            reach = 1.0 + 2.0 * abs(end)
            linear = True
            multiplier = 0.5 * (
                (end - reach if left == -math.inf else left)
                + (end + reach if right == math.inf else right)
            )


@kernel
def knapsack(
    out: Floats,
    multiplier: Floats,
    v: Floats,
    step: Floats,
    lower: Floats,
    upper: Floats,
    a: Floats,
    low: Floats,
    high: Floats,
    starts: Indices,
    work: Floats,
) -> None:
    """Minimizes Σ (u - v)² / (2 step) over lower ≤ u ≤ upper and low ≤ a·u ≤ high in each group.

    The answer is clip(v - step * a * multiplier). `multiplier` comes in as a guess, or NaN, and
    a guess with the right active set costs two passes. If the set is empty, the answer is the
    point of the box nearest the row. `work` has two numbers an entry.
    """
    for g in range(len(starts) - 1):
        items = (
            group(v, starts, g),
            group(step, starts, g),
            group(lower, starts, g),
            group(upper, starts, g),
            group(a, starts, g),
        )
        multiplier[g] = _solve(group(out, starts, g), items, low[g], high[g], multiplier[g], work)
