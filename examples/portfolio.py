"""Rebalancing a portfolio as forecasts drift.

Problem: maximize the expected return of 50 assets less a charge for risk, from a factor model.
The portfolio is fully invested and long only, with at most 10% in one asset. The forecasts are a
DataFrame with a row for each minute, here a smoothed random walk.

Method: "auto". The constraints together have a projection in closed form, so each step keeps them.

Expect: every portfolio is feasible to rounding error, and it gives up less than a hundredth of a
basis point a day against the exact one.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tvopt

ASSETS, FACTORS, CAP, RISK_AVERSION = 50, 4, 0.1, 10
CHECKED = 10  # minutes between two solves by CVXPY


def market(samples):
    """The problem, its variable for the weights, and the sample times."""
    rng = np.random.default_rng(0)
    exposures = 0.005 * rng.standard_normal((FACTORS, ASSETS))  # in daily returns
    specific = rng.uniform(0.01, 0.02, ASSETS)
    minutes = pd.date_range("2024-01-02", periods=samples, freq="min")
    walk = 5e-4 * rng.standard_normal(ASSETS) + 1e-5 * rng.normal(size=(samples, ASSETS)).cumsum(0)
    forecasts = pd.DataFrame(walk, minutes).ewm(span=30).mean()

    weights = cp.Variable(ASSETS, name="weights")
    expected = tvopt.Parameter(ASSETS, signal=forecasts, name="expected")
    risk = cp.sum_squares(exposures @ weights) + cp.sum_squares(cp.multiply(specific, weights))
    utility = cp.Maximize(expected @ weights - RISK_AVERSION * risk)
    problem = tvopt.Problem(utility, [cp.sum(weights) == 1, weights >= 0, weights <= CAP])
    return problem, weights, minutes


def draw(run, weights):
    figure, ax = plt.subplots(figsize=(10, 3.2), layout="constrained")
    held, exact = (100 * each.value(weights) for each in (run, run.reference))
    minutes = np.arange(len(held))
    for k, asset in enumerate(held.std(axis=0).argsort()[-5:]):
        ax.plot(minutes[::CHECKED], exact[::CHECKED, asset], f"C{k}", linewidth=5, alpha=0.3)
        ax.plot(minutes, held[:, asset], f"C{k}", linewidth=1)
    ax.set(xlabel="minute", ylabel="holding (%)")
    ax.set_title("The five most traded assets: tvopt (thin) over CVXPY (thick)", size="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(samples=2000, folder="out"):
    problem, weights, minutes = market(samples)
    print(problem.explain(), end="\n\n")

    run = problem.track(minutes, start="solve", reference=CHECKED)
    summary = run.summary()
    print("The largest holdings at the end:")
    print(run.to_frame(weights).iloc[-1].nlargest(5).to_string(float_format="{:.1%}".format))
    print(f"Largest violation: {summary['worst_violation']:.1e}")
    print(f"Largest loss of utility: {1e4 * summary['worst_gap']:.1e} basis points a day")

    Path(folder).mkdir(exist_ok=True)
    draw(run, weights).savefig(Path(folder, "portfolio.png"), dpi=110)
    print(f"Wrote portfolio.png to {Path(folder).resolve()}")
    return run


if __name__ == "__main__":
    main()
