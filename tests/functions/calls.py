"""Calls the catalogue on lists of groups, and checks that kernels stay inside their arrays."""

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)

FENCE = 12345.0


def fenced(size):
    """An array of NaN, which spoils whatever reads it, and a test that its surroundings hold."""
    padded = np.full(size + 32, FENCE)
    padded[16:-16] = np.nan
    return padded[16:-16], lambda: (padded[:16] == FENCE).all() and (padded[-16:] == FENCE).all()


def starts_of(groups):
    return np.cumsum([0, *map(len, groups)]).astype(np.uint32)


def call(function, kernel, groups, step=None, data=None):
    """One result a group. For an elementwise function, each number is a group."""
    count = len(groups)
    y = np.hstack(groups).astype(float)
    operands = [y.copy()]
    if step is not None:
        operands.append(np.full(count, step, dtype=float))
    if not function.elementwise:
        operands.append(starts_of(groups))
    if function.data:
        operands.append(np.full(count, data, dtype=float))
    work, work_fence_holds = fenced(function.workspace * max(map(np.size, groups)) + 64)
    if function.workspace:
        operands.append(work)
    one_each = function.elementwise or kernel is function.value
    out, out_fence_holds = fenced(count if one_each else len(y))
    kernel(out, *operands)
    assert out_fence_holds() and work_fence_holds()
    np.testing.assert_array_equal(operands[0], y)
    return out if one_each else np.split(out, starts_of(groups)[1:-1])


def prox(function, groups, step=None, data=None):
    return call(function, function.prox, groups, None if function.is_set else step, data)


def value(function, groups, data=None):
    return call(function, function.value, groups, data=data)


def gradient(function, groups, data=None):
    return call(function, function.gradient, groups, data=data)


def solve(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def wide(rng, shape):
    """Numbers of both signs and of every size from 1e-8 to 1e8."""
    return rng.choice([-1.0, 1.0], shape) * 10.0 ** rng.uniform(-8, 8, shape)


def assert_within(error, bound):
    np.testing.assert_array_less(np.abs(error), np.asarray(bound) + 1e-300)
    assert not np.isnan(error).any()
