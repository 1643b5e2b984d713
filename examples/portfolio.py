"""Rebalancing a portfolio as forecasts drift.

Problem: maximize the expected return of 50 assets less a charge for risk, from a factor model.
The portfolio is fully invested and long only, with at most 10% in one asset. The forecasts are a
DataFrame with a row for each minute, here a smoothed random walk.

Method: "auto". The constraints together have a projection in closed form, so each step keeps them.

Expect: every portfolio is feasible to rounding error, and it gives up less than a hundredth of a
basis point a day against the exact one.
"""

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt

ASSETS, FACTORS, CAP, RISK_AVERSION = 50, 4, 0.1, 10


def main(samples=2000):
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
    print(problem.explain(), end="\n\n")

    run = problem.track(minutes, start="solve", reference=10)
    summary = run.summary()
    print("The largest holdings at the end:")
    print(run.to_frame(weights).iloc[-1].nlargest(5).to_string(float_format="{:.1%}".format))
    print(f"Largest violation: {summary['worst_violation']:.1e}")
    print(f"Largest loss of utility: {1e4 * summary['worst_gap']:.1e} basis points a day")
    return run


if __name__ == "__main__":
    main()
