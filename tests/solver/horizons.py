"""Models whose data slide, large enough for the sparse ways. Each comes with its samples."""

import cvxpy as cp
import numpy as np


def solve(model, values):
    for parameter, value in values.items():
        parameter.value = value
    return model.solve(solver="CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11, tol_feas=1e-11)


def dispatch(curvature, unit=1.0, plants=20, hours=36, lag=1, is_transposed=False):
    """Plants with ramps meet a forecast that is revised a little at each sample."""
    rng = np.random.default_rng(0)
    power = cp.Variable((hours, plants) if is_transposed else (plants, hours), name="power")
    plan, short = power.T if is_transposed else power, cp.Variable(hours, nonneg=True)
    demand = cp.Parameter(hours, name="demand")
    size = unit * rng.uniform(50, 400, (plants, 1))
    cost = cp.sum(rng.uniform(10, 80, plants) @ plan) + 3000 * cp.sum(short)
    if curvature:
        cost += curvature / unit * cp.sum_squares(plan)
    ramps = cp.abs(cp.diff(plan, axis=1)) <= size * rng.uniform(0.03, 0.2, (plants, 1))
    rules = [plan >= 0, plan <= size, ramps, cp.sum(plan, axis=0) + short == demand]
    load = size.sum() * (0.55 + 0.2 * np.sin(np.arange(200) / 3.8) + rng.normal(0, 0.02, 200))
    samples = [
        {demand: load[k : k + hours] * rng.normal(1, 0.001, hours)} for k in range(0, 8 * lag, lag)
    ]
    return cp.Problem(cp.Minimize(cost), rules), power, samples


def tail_risk(lag, is_weighted=False, days=500, assets=20):
    """The CVaR of a portfolio on the latest days. Its rows move, and its variables do not."""
    rng = np.random.default_rng(1)
    w, level = cp.Variable(assets, nonneg=True), cp.Variable()
    window, weights = cp.Parameter((days, assets)), cp.Parameter(days)
    losses = -cp.multiply(weights, window @ w) if is_weighted else -window @ w
    cost = level + cp.sum(cp.pos(losses - level)) / (0.1 * days)
    returns = 0.01 * rng.standard_t(5, (2 * days, assets))
    scales = rng.uniform(0.5, 2, 2 * days)
    samples = [
        {window: returns[k : k + days]} | ({weights: scales[k : k + days]} if is_weighted else {})
        for k in range(0, 6 * lag, lag)
    ]
    return cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]), w, samples


def smoother(is_listed, stages=400):
    """A random walk under heavy-tailed noise, perhaps with a variable for each stage."""
    rng = np.random.default_rng(2)
    x = (
        cp.vstack([cp.Variable(3) for _ in range(stages)])
        if is_listed
        else cp.Variable((stages, 3))
    )
    seen = cp.Parameter((stages, 3))
    cost = cp.sum(cp.abs(x - seen)) + cp.norm1(cp.diff(x, axis=0)) * 2.3
    series = np.cumsum(rng.normal(size=(2 * stages, 3)), axis=0) + rng.standard_t(
        2, (2 * stages, 3)
    )
    return cp.Problem(cp.Minimize(cost)), x, [{seen: series[k : k + stages]} for k in range(6)]
