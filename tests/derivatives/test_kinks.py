"""Which slope is returned where there is no derivative, and that it never comes in silence."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.derivatives.differences import stepped
from tests.solver.alone import only

pytestmark = pytest.mark.filterwarnings("error::tvopt.KinkWarning")

x, y, v = cp.Variable(), cp.Variable(), cp.Variable(2)
X = cp.Variable((2, 2), PSD=True)
p, q = cp.Parameter(), cp.Parameter()


# Each has a cost, constraints, the variable, the p of the kink, the slopes of the variable's first
# entry to the left and to the right, and the slope that is returned between them.
KINKS = {
    "bound": (cp.square(x - p), [x <= 1], x, 1.0, 1, 0, 1),
    "moving bound": (cp.square(x - 1), [x <= p], x, 1.0, 1, 0, 0),
    "abs": (cp.square(x - p) + 2 * cp.abs(x), [], x, 1.0, 0, 1, 1),
    "hinge": (cp.square(x - p) + cp.pos(x), [], x, 0.0, 1, 0, 1),
    "huber": (cp.square(x - p) + cp.huber(x), [], x, 2.0, 0.5, 1, None),
    "norm": (cp.sum_squares(v - p * np.r_[1, 0]) + 2 * cp.norm(v), [], v, 1.0, 0, 1, 0),
    "ball": (cp.sum_squares(v - p * np.r_[1, 0]), [cp.norm(v) <= 1], v, 1.0, 1, 0, 1),
    "cone": (cp.square(x - p) + cp.sum_squares(v), [cp.norm(v) <= x], x, 0.0, 0, 1, 1),
    "rank": (cp.sum_squares(X - cp.diag(cp.hstack([p, 1]))), [], X, 0.0, 0, 1, None),
    "two bounds": (cp.square(x - 2), [x <= p, x <= 1], x, 1.0, 1, 0, None),
    "expression": (cp.square(x - cp.abs(p)), [], x, 0.0, -1, 1, 0),
    "expression without a kernel": (cp.square(x - cp.max(cp.hstack([p, 1]))), [], x, 1, 0, 1, 0.5),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_kink_is_told_and_its_neighbours_are_not(name, size):
    cost, constraints, of, at, left, right, returned = KINKS[name]
    tracker = stepped(size * cost, constraints, {p: at})
    first = np.eye(1, of.size).reshape(of.shape)
    questions = [
        lambda: tracker.derivative({p: 1})[of].flat[0],
        lambda: -tracker.derivative({p: -1})[of].flat[0],
        lambda: tracker.backward({of: first})[p],
        lambda: tracker.jacobian(of, p).flat[0],
    ]
    assert not tracker.is_differentiable()
    for ask in questions:
        with pytest.warns(tvopt.KinkWarning, match="no derivative"):
            slope = ask()
        assert min(abs(slope - each) for each in (left, right)) < 1e-6 or returned is not None
        assert returned is None or slope == pytest.approx(returned, abs=1e-6)
    for offset, expected in (-1e-3, left), (1e-3, right):
        tracker.step(1, {p: at + offset})
        assert tracker.is_differentiable()
        assert_allclose([ask() for ask in questions], expected, atol=1e-6)


def test_only_the_parameters_that_cross_a_kink_are_warned_of():
    tracker = stepped(cp.square(x - p) + cp.square(y - 3 * q), [x <= 1], {p: 1, q: 1})
    assert tracker.derivative({q: 1})[y] == pytest.approx(3)
    assert tracker.jacobian(y, q) == pytest.approx(3)
    assert tracker.backward({y: 1}, [q]) == {q: pytest.approx(3)}
    with pytest.warns(tvopt.KinkWarning):
        tracker.backward({y: 1})


def test_constraints_that_come_apart_are_met_halfway_and_equalities_hold():
    cost = cp.square(x - 2) + cp.square(y - 2)
    with only("Clarabel"):  # which shares the multiplier out, where others give it to one row
        tracker = stepped(cost, [x <= p, y <= q, x == y], {p: 1, q: 1})
    together = tracker.derivative({p: 1, q: 1})
    assert_allclose([together[x], together[y]], 1)
    with pytest.warns(tvopt.KinkWarning, match="kink"):
        apart, pulled = tracker.derivative({p: 1}), tracker.backward({x: 1})
    assert apart[x] == pytest.approx(apart[y], abs=1e-4) and 0.1 < apart[x] < 0.9
    assert pulled[p] == pytest.approx(apart[x], abs=1e-9)
    assert pulled[p] + pulled[q] == pytest.approx(1)


def test_a_change_that_leaves_no_solution():
    tracker = stepped(cp.sum_squares(v), [cp.sum(v) == p, 3 * cp.sum(v) == 3 * q], {p: 1, q: 1})
    assert_allclose(tracker.derivative({p: 1, q: 1})[v], 0.5)
    for _ in range(2):  # the second time, with the factors that the first has made
        with pytest.warns(tvopt.KinkWarning, match="kink"):
            moved = tracker.derivative({p: 1})[v]
        assert 0 < moved[0] < 0.5 and moved[1] == pytest.approx(moved[0])
    assert_allclose(tracker.derivative({p: 1, q: 1})[v], 0.5)


def test_a_solution_that_is_not_unique():
    tracker = stepped(cp.square(cp.sum(v) - p) + cp.square(x - p), [], {p: 1})
    assert not tracker.is_differentiable()
    with pytest.warns(tvopt.KinkWarning, match="unique"):
        assert_allclose(tracker.derivative({p: 1})[v], [0.5, 0.5], atol=1e-6)
    with pytest.warns(tvopt.KinkWarning, match="unique"):
        tracker.backward({v: [1, 0]})
    # These have one value on all solutions.
    assert tracker.backward({v: [1, 1]})[p] == pytest.approx(1)
    assert tracker.jacobian(x, p) == pytest.approx(1)


def test_a_tie_between_vertices():
    tracker = stepped(p * v[0] + v[1], [v >= 0, cp.sum(v) == 1], {p: 1})
    with pytest.warns(tvopt.KinkWarning, match="unique"):
        tracker.backward({v: [1, 0]})
    tracker.step(1, {p: 1.001})
    assert tracker.backward({v: [1, 0]})[p] == pytest.approx(0, abs=1e-9)


def test_a_weight_of_zero_has_the_slope_towards_larger_weights():
    weight = cp.Parameter(nonneg=True)
    cost = cp.sum_squares(v - np.r_[3, -4]) / 2
    for term, slope in (
        (cp.norm1(v), [-1, 1]),
        (cp.norm(v), [-0.6, 0.8]),
        (cp.sum_squares(v), [-6, 8]),
    ):
        assert_allclose(stepped(cost + weight * term, [], {weight: 0}).jacobian(v, weight), slope)
