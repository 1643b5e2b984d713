"""Independent answers to compare with: plain CVXPY solves at tight tolerances."""

import warnings

import cvxpy as cp
import numpy as np

METHODS = [
    "projected_gradient",
    "proximal_point",
    "forward_backward",
    "dual_ascent",
    "douglas_rachford",
    "admm",
]


def solve(objective, constraints=(), **options):
    """Solves in place, leaving the values in the variables and constraints.

    On curved cones SCS gets more digits of the minimizer than an interior-point method does.
    """
    problem = cp.Problem(objective, list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="SCS", eps_abs=1e-10, eps_rel=1e-10, max_iters=20_000, **options)
        if problem.status != cp.OPTIMAL:
            problem.solve(solver="CLARABEL", **options)
    assert problem.status == cp.OPTIMAL
    return problem


def at_rest(problem, method="auto", samples=3000, t=0.0):
    tracker = problem.tracker(method)
    run = tracker.run(np.full(samples, t), keep=[])
    return tracker, run.to_frame().iloc[-1]


def wave(*shape, seed=0, size=1.0):
    rng = np.random.default_rng(seed)
    rate, phase = rng.uniform(0.5, 1.5, shape), rng.uniform(0, 2 * np.pi, shape)
    return lambda t: size * np.sin(rate * t + phase)


def assert_matches_cvxpy(tracker, objective, constraints=(), tol=1e-6, dual_tol=None):
    """The parameters must hold their values."""
    solved = solve(objective, constraints)
    for variable in solved.variables():
        np.testing.assert_allclose(tracker.value(variable), variable.value, atol=tol)
    for constraint in constraints:
        ours, theirs = tracker.dual(constraint), constraint.dual_value
        pairs = zip(ours, theirs, strict=True) if isinstance(theirs, list) else [(ours, theirs)]
        for found, expected in pairs:
            np.testing.assert_allclose(found, expected, atol=dual_tol or 10 * tol)
    return solved.value
