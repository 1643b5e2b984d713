"""A `Problem` as an object."""

import copy

import cvxpy as cp
import pytest

import tvopt


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_deep_copy_keeps_its_signals(is_compiled):
    x, b = cp.Variable(2, name="x"), cp.Parameter(2, value=[9.0, 9.0])
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - b)), signals={b: lambda t: [t, 1]})
    if is_compiled:
        problem.tracker("exact").step(0)
    run = copy.deepcopy(problem).track([2.0], "exact")
    assert run.value("x")[0] == pytest.approx([2, 1])
