"""What one sample leaves to the next: where it was stopped, and which ways have failed."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.solver.alone import Alone
from tests.solver.test_ways import Polytope


@pytest.mark.parametrize(
    ("way", "kind"),
    [("active set", "QP"), ("simplex", "LP"), ("multipliers", "QP"), ("multipliers", "cone")],
)
def test_deadlines_spread_the_iterations_of_a_jump_over_samples_and_add_few(way, kind):
    case = Polytope(kind)
    whole, cut = Alone(way, case.model), Alone(way, case.model, deadline=1e-12)
    first, needed, counts = case.jump(), 0, []
    whole.step(first)
    cut.step(first)
    for _ in range(5):
        values = case.jump()
        needed += whole.step(values).iterations
        counts.append(cut.step(values).iterations)
        while cut.tracker.status != "optimal" and len(counts) < 500:
            counts.append(cut.step(values).iterations)
        case.assert_solved(cut)
    assert max(counts) <= 2 and sum(counts) <= 3 * needed


def test_a_success_makes_the_ladder_forget_the_failures_before_it(monkeypatch):
    """With no method of multipliers, each jump needs Clarabel, and Newton's steps hold a point."""
    monkeypatch.setattr("tvopt.solver.settings.MOST_STEPS", 0)
    rng, x, price = np.random.default_rng(0), cp.Variable(12), cp.Parameter(12)
    rules = [rng.standard_normal((40, 12)) @ x <= 1, cp.norm(x) <= 5]
    tracker = tvopt.Problem(cp.Minimize(price @ x), rules).tracker("exact")
    for prices in rng.standard_normal((5, 12)):
        for way in ("Clarabel", "Newton", "Newton"):
            tracker.step(0, {price: prices})
            assert (tracker.status, tracker.stats.way) == ("optimal", way)
