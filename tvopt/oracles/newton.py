"""The method of multipliers with semismooth Newton steps, for a small dense conic problem.

To minimize ½xᵀPx + qᵀx with b − Ax in a product of cones, it alternates between

    x ← a zero of  g(x) = Px + q + Aᵀy(x),  where  y(x) = Π(z + σ(Ax − b)),
    z ← y(x),

with Π the projection onto the dual cones. Since y lies in those cones, x is a solution as soon as
g = 0 and y = z. Both are tested, so an answer needs no trust in the way that led to it.
"""

import math
from typing import NamedTuple

from tvopt.engine.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.functions.arithmetic import clip, fill, larger, peak, scale
from tvopt.functions.views import group, matrix
from tvopt.linalg.lapack import cholesky, gemm, gemv, syrk
from tvopt.oracles.cone_derivatives import write_root

_STATIONARY, _FEASIBLE = 1e-11, 1e-12  # relative to the size of the data
_FIRST_PENALTY, _GROWTH, _LAST_PENALTY = 0.3, 4.0, 1e4  # beyond that, rounding shows in g
_MOST_STEPS, _MOST_TRIALS = 100, 30
_DAMPING = 1e-2
_FLAT_ENOUGH = 0.3  # the slope at which a line search ends, over the slope at its start


class _Problem(NamedTuple):
    P: Grid
    q: Floats
    A: Grid
    b: Floats
    kinds: Indices
    starts: Indices


class _Iterate(NamedTuple):
    x: Floats
    z: Floats
    y: Floats
    g: Floats
    v: Floats  # what Π is applied to
    roots: Grid  # a cone's root starts in its first row
    work: Floats


@kernel
def solve(
    x: Floats,
    y: Floats,
    failed: Floats,
    P: Grid,
    q: Floats,
    A: Grid,
    b: Floats,
    kinds: Indices,
    starts: Indices,
    roots: Grid,
    rows: Grid,
    columns: Grid,
    H: Grid,
    B: Grid,
    work: Floats,
) -> None:
    """The data must be equilibrated. `rows` has two vectors like b, and `columns` two like q."""
    z, v, g, direction = rows[0], rows[1], columns[0], columns[1]
    problem, at = _Problem(P, q, A, b, kinds, starts), _Iterate(x, z, y, g, v, roots, work)
    fill(x, 0.0)
    fill(z, 0.0)
    failed[0], sigma = 1.0, _FIRST_PENALTY
    _evaluate(problem, at, sigma)
    unit = larger(peak(q, True), peak(g, True))

    for _ in range(_MOST_STEPS):
        size, error, change = larger(unit, peak(y, True)), peak(g, True), 0.0
        for i in range(len(z)):
            change = larger(change, abs(y[i] - z[i]))
        is_stationary = error <= _STATIONARY * size
        if is_stationary and change <= sigma * _FEASIBLE * (peak(x, True) + size / _LAST_PENALTY):
            failed[0] = 0.0
            return
        if is_stationary or error <= change * math.sqrt(3.0 / sigma):
            scale(z, y, 1.0)
            sigma = min(_GROWTH * sigma, _LAST_PENALTY)
            _evaluate(problem, at, sigma)
        _write_hessian(H, B, problem, roots, sigma, _DAMPING * min(1.0, peak(g, True) / unit))
        if not math.isfinite(size + error) or cholesky(H):
            return
        _descend(direction, H, g)
        _search(problem, at, sigma, direction)


@routine
def _evaluate(problem: _Problem, at: _Iterate, sigma: float) -> None:
    """Brings y, g and the roots up to date with x and z."""
    P, q, A, b, kinds, starts = problem
    x, z, y, g, v, roots, work = at
    gemv(v, A, x, 1.0, 0.0, False)
    for i in range(len(v)):
        v[i] = larger(z[i] + sigma * (v[i] - b[i]), -1e300)  # a bound may be infinite
    for cone in range(len(kinds)):
        own, out = group(v, starts, cone), group(y, starts, cone)
        R = matrix(roots[starts[cone]], len(own), len(own))
        write_root(R, kinds[cone], own, work)
        fill(out, 0.0)
        for i in range(len(own)):
            _add(out, _dot(R[i], own), R[i])
    scale(g, q, 1.0)
    gemv(g, P, x, 1.0, 1.0, False)
    gemv(g, A, y, 1.0, 1.0, True)


@routine
def _write_hessian(
    H: Grid, B: Grid, problem: _Problem, roots: Grid, sigma: float, damping: float
) -> None:
    """P + σAᵀΠ′A, damped because it is singular wherever the solution is not unique."""
    P, _, A, _, kinds, starts = problem
    for cone in range(len(kinds)):
        first, size = int(starts[cone]), int(starts[cone + 1]) - int(starts[cone])
        block, product = matrix(A[first], size, len(H)), matrix(B[first], size, len(H))
        gemm(product, matrix(roots[first], size, size), block)
    syrk(H, B, True)
    for i in range(len(H)):
        for j in range(i + 1):
            H[i, j] = P[i, j] + sigma * H[i, j]
        H[i, i] += damping + 1e-13 * (1.0 + H[i, i])


@routine
def _descend(direction: Floats, L: Grid, g: Floats) -> None:
    """Solves LLᵀ · direction = −g."""
    for i in range(len(g)):
        direction[i] = -(g[i] + _dot(L[i][:i], direction)) / L[i, i]
    for i in range(len(g) - 1, -1, -1):
        direction[i] /= L[i, i]
        _add(direction, -direction[i], L[i][:i])


@routine
def _search(problem: _Problem, at: _Iterate, sigma: float, direction: Floats) -> None:
    """Moves x by a full step, or near to the least value on the way, which slopes alone find."""
    low, low_slope, high, high_slope = 0.0, _dot(at.g, direction), 1.0, 0.0
    flat, taken, length = -_FLAT_ENOUGH * low_slope, 0.0, 1.0
    for _ in range(_MOST_TRIALS):
        _add(at.x, length - taken, direction)
        _evaluate(problem, at, sigma)
        taken, slope = length, _dot(at.g, direction)
        if slope <= flat and (length == 1.0 or slope >= -flat):
            return
        if slope > 0.0:
            high, high_slope = length, slope
        else:
            low, low_slope = length, slope
        length = low + (high - low) * clip(low_slope / (low_slope - high_slope), 0.25, 0.75)


@routine
def _dot(short: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(short)):
        total += short[i] * other[i]
    return total


@routine
def _add(out: Floats, factor: float, short: Floats) -> None:
    for i in range(len(short)):
        out[i] += factor * short[i]
