"""Models that differ in one thing from the last are never mistaken for it."""

import random
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tvopt
from tests.compiler.composing import Composer
from tests.compiler.test_composition import priced
from tests.support import solve

RNG = np.random.default_rng(0)
A, B, C = RNG.standard_normal((3, 3, 3))
BAND = np.eye(12) + np.eye(12, k=1)
WISH = np.array([[1.0, -2.0, 0.5], [0.3, 1.5, -1.0], [-0.7, 0.9, 2.0]])


def cost(term, sense=cp.Minimize):
    return lambda x, X: (sense(cp.sum(term(x, X)) + pull(x, X, sense)), [cp.sum(x) <= 0.2])


def rule(*rules):
    return lambda x, X: (cp.Minimize(pull(x, X)), [each(x, X) for each in rules])


def pull(x, X, sense=cp.Minimize):
    distance = cp.sum_squares(x - WISH[0]) + cp.sum_squares(X - WISH)
    return distance if sense is cp.Minimize else -distance


def long(x, X):
    return cp.hstack([x, cp.vec(X, order="F")])


def twice(shared):
    def build(x, X):
        first = cp.Constant(WISH[1])
        second = first if shared else cp.Constant(WISH[2])
        return cp.Minimize(pull(x, X) + first @ x + second @ X[0]), []

    return build


def leaves(build=None, x=None, X=None):
    """With these attributes for the vector and the matrix."""
    build = build or rule(lambda x, X: cp.sum(x) <= 0.2)
    return lambda *_: build(cp.Variable(3, **x or {}), cp.Variable((3, 3), **X or {}))


def each_of(choices, make):
    return [make(choice) for choice in choices]


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


# Each kind lists ways to build a model from a vector and a matrix. All are strongly convex.
KINDS = {
    "exponent": each_of([2, 4, 1.5, 1.5001], lambda p: cost(lambda x, X: cp.abs(x) ** p)),
    "norm": each_of([1, 2, 3, "inf"], lambda p: cost(lambda x, X: cp.norm(x, p))),
    "weights of a mean": each_of(
        [[1, 2, 3], [3, 2, 1], [1, 0, 1]], lambda w: cost(lambda x, X: -cp.geo_mean(x + 3, w))
    ),
    "count": each_of([1, 2], lambda k: cost(lambda x, X: cp.sum_largest(x, k))),
    "threshold": each_of([0.1, 0.4, 3.0], lambda M: cost(lambda x, X: cp.huber(x, M))),
    "cone's exponent": each_of(
        [0.3, 0.6], lambda a: rule(lambda x, X: cp.PowCone3D(X[0, 0], X[1, 0], x[1], a))
    ),
    "axis": each_of([0, 1], lambda axis: rule(lambda x, X: cp.sum(X, axis=axis) <= x)),
    "cone's axis": each_of([0, 1], lambda axis: rule(lambda x, X: cp.SOC(x + 3, X, axis=axis))),
    "order": each_of("CF", lambda order: cost(lambda x, X: np.arange(9) @ cp.vec(X, order=order))),
    "diagonal": each_of([1, -1], lambda k: rule(lambda x, X: cp.diag(X, k) <= -3)),
    "index": each_of(
        [slice(2), slice(1, 3), slice(None, None, -2), [0, 1], [1, 0], np.arange(3) != 1],
        lambda key: rule(lambda x, X: x[key] <= np.array([-3.0, -1.0])),
    ),
    "which variable": [
        lambda x, X: rule(lambda *_: x <= -1, lambda *_: cp.sum(x) <= -5)(x, X),
        lambda x, X: rule(lambda *_: x <= -1, lambda *_: cp.sum(X) <= -5)(x, X),
        rule(lambda x, X: X[0] + X[0] <= -1),
        rule(lambda x, X: X[0] + X[1] <= -1),
    ],
    "shared constant": [twice(True), twice(False)],
    "comparison": [
        rule(lambda x, X: x <= 0.7),
        rule(lambda x, X: x >= 0.7),
        rule(lambda x, X: x == 0.7),
    ],
    "sense": each_of([cp.Minimize, cp.Maximize], lambda sense: cost(lambda x, X: x, sense)),
    "attribute": [
        *each_of([{}, {"nonneg": True}, {"nonpos": True}], lambda given: leaves(x=given)),
        *each_of(["symmetric", "PSD", "NSD"], lambda name: leaves(X={name: True})),
    ],
    "bounds": each_of(
        [[-1, 0.4], [-0.5, 0.4], [None, 0.4], [-1, None], [np.array([-1, -np.inf, 0]), 0.2]],
        lambda bounds: leaves(x={"bounds": bounds}),
    ),
    "limit": each_of(
        [[0, 0, 0], [0.5, 0, 0], [np.inf, -3, 0], [0.5, np.inf, np.inf]],
        lambda limit: rule(lambda x, X: x <= np.array(limit)),
    ),
    "feasibility": each_of(
        [-1.0, 0.5, 2.0], lambda low: rule(lambda x, X: x >= low, lambda x, X: cp.sum(x) <= 3)
    ),
    "boundedness": each_of(
        [-1.0, 1.0, 2.0],
        lambda c: lambda x, X: (cp.Minimize(c * x[0] + cp.sum_squares(x[1:])), [x >= 1]),
    ),
    "weight's sign": each_of([1.0, 0.3, 0.0, -1.0], lambda w: cost(lambda x, X: w * cp.abs(x))),
    "divisor's sign": each_of([1.0, 3.0, -1.0], lambda w: cost(lambda x, X: cp.abs(x) / w)),
    "sign inside": each_of([1.0, 0.5, -0.5], lambda c: cost(lambda x, X: cp.square(cp.abs(x) + c))),
    "either sign": each_of([1.0, 2.0, -1.0], lambda c: cost(lambda x, X: (c * cp.abs(x)) ** 2)),
    "definiteness": each_of(
        [A @ A.T, B @ B.T, np.diag([1.0, 0, 2]), np.ones((3, 3)), -A @ A.T, 1e-9 * (C + C.T)],
        lambda P: cost(lambda x, X: cp.quad_form(x, P)),
    ),
    "definiteness in a constraint": each_of(
        [A @ A.T, B @ B.T, C + C.T], lambda P: rule(lambda x, X: cp.quad_form(x, P) <= 0.1)
    ),
    "symmetry": each_of(
        [A + A.T, B + B.T, C],
        lambda M: cost(lambda x, X: cp.lambda_max(cp.symmetric_wrap(X + X.T) + M)),
    ),
    "zeros": each_of(
        [BAND, 2 * BAND, BAND.T, np.eye(12), BAND + np.eye(12, k=5), BAND + 0.1],
        lambda M: rule(lambda x, X: M @ long(x, X) <= -0.1),
    ),
    "sparse zeros": each_of(
        [BAND, 2 * BAND, BAND.T, np.eye(12), BAND + np.eye(12, k=5)],
        lambda M: rule(lambda x, X: sp.csr_array(M) @ long(x, X) <= -0.1),
    ),
    "container": each_of(
        [A, B.T, sp.csc_array(B), pd.DataFrame(C), np.float32(C), np.eye(3, dtype=int)],
        lambda M: rule(lambda x, X: cp.matmul(M, x) <= -1),
    ),
    "complex": each_of(
        [A, A + 1j * B, B + 1j * C, 1j * C], lambda M: cost(lambda x, X: cp.norm(M @ x - 1))
    ),
    "parameter": [
        cost(lambda x, X: parameter(WISH[1]) @ (A @ x)),
        cost(lambda x, X: parameter(WISH[2]) @ (A @ x)),
        cost(lambda x, X: parameter(WISH[2]) @ (B @ x)),
        cost(lambda x, X: WISH[2] @ (B @ x)),
    ],
    "parameter's attribute": [
        cost(lambda x, X: parameter(1.0, nonneg=True) * cp.abs(x)),
        cost(lambda x, X: parameter(0.5, nonneg=True) * cp.abs(x)),
        cost(lambda x, X: parameter(1.0) * cp.abs(x)),
    ],
}


def answer(model):
    duals = [each.value for c in model.constraints for each in c.dual_variables]
    return [each.value for each in model.variables()], duals


def assert_agrees(build):
    model, twin = (cp.Problem(*build(cp.Variable(3), cp.Variable((3, 3)))) for _ in range(2))
    if not twin.is_dcp():
        with pytest.raises(cp.error.DCPError):
            model.solve(method="tvopt")
        return
    model.solve(method="tvopt")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twin.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert model.status == twin.status.removesuffix("_inaccurate")
    assert model.value == pytest.approx(twin.value, rel=1e-6, abs=1e-6)
    if model.status == "optimal":
        for ours, theirs in zip(answer(model), answer(twin), strict=True):
            for found, expected in zip(ours, theirs, strict=True):
                assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_every_variant_after_the_others(kind):
    variants = KINDS[kind]
    for build in [variants[0], *variants, variants[0]]:
        assert_agrees(build)


@settings(max_examples=10)
@given(st.sampled_from(list(KINDS.values())).flatmap(lambda v: st.permutations(2 * v)))
def test_variants_in_any_order(builds):
    tvopt.clear_cache()
    for build in builds:
        assert_agrees(build)


class Rebuilder(Composer):
    """Composes one structure for one seed, with constants that depend on `step`."""

    def __init__(self, seed, step):
        self.numbers = np.random.default_rng(step)
        super().__init__(random.Random(seed))

    def data(self, *shape):
        return super().data(*shape) * self.changed(shape, [1, 1, 1, -1, 0])

    def positive(self, *shape):
        return super().positive(*shape) * self.changed(shape, [1])

    def changed(self, shape, signs):
        return self.numbers.uniform(0.7, 1.3, shape) * self.numbers.choice(signs, shape)

    def parameter(self, shape, at_rest, **attributes):
        return np.broadcast_to(at_rest, shape).copy()

    def definite(self, order):
        root = self.numbers.standard_normal((order, order))
        return root @ root.T


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_models_with_new_constants(seed):
    for step in range(4):
        objective, constraints = Rebuilder(seed, step).model()
        model = cp.Problem(objective, constraints)
        value = model.solve(method="tvopt")
        found = answer(model)[0]
        prices = sum(priced(each, each.dual_value) for each in constraints)
        cost = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
        try:
            solved = [solve(objective, constraints).solution.opt_val, *answer(model)[0]]
            # Multipliers need not be unique. Any are right with which the constraints can go.
            solve(cp.Minimize(cost + prices))
        except (ValueError, NotImplementedError):  # CVXPY fails on about one model in a hundred
            reject()
        assert model.status == "optimal"
        assert value == pytest.approx(solved[0], rel=1e-5, abs=1e-5)
        for ours, theirs, relaxed in zip(found, solved[1:], answer(model)[0], strict=True):
            assert_allclose(ours, theirs, atol=1e-3)
            assert_allclose(ours, relaxed, atol=1e-3)
