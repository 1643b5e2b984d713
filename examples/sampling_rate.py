"""How fast must one sample? A sweep over the period h and the order of prediction.

Problem: a least-squares fit with a logistic penalty, whose data move smoothly.

Method: one gradient step a sample, from the last decision or from an extrapolation of the past.

Expect: on logarithmic axes, the steady error falls along lines of slope 1, 2 and 3. It is of order
h without prediction, and each order of prediction gains another factor of h.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import tvopt

DURATION = 12


def build(h, predict):
    A = np.eye(5) + 0.15 * np.random.default_rng(0).standard_normal((5, 5))
    x = cp.Variable(5, name="x")
    b = tvopt.Parameter(5, signal=lambda t: np.sin(0.5 * t + np.arange(5)), name="b")
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum(cp.logistic(x))))
    return problem, np.arange(0, DURATION, h), tvopt.ForwardBackward(predict=predict)


def main(periods=(0.1, 0.05, 0.02, 0.01), folder="out"):
    study = tvopt.sweep(build, {"h": periods, "predict": [0, 1, 2]}, reference=10)
    errors = study.summary().pivot(index="h", columns="predict", values="steady_error")
    slopes = np.polyfit(np.log(errors.index), np.log(errors), 1)[0]
    print("Steady error", errors.to_string(float_format="{:.1e}".format), sep="\n")
    print("Slopes:", slopes.round(2))

    Path(folder).mkdir(exist_ok=True)
    study.plot("h").savefig(Path(folder, "sampling_rate.png"), dpi=110)
    print(f"Wrote sampling_rate.png to {Path(folder).resolve()}")
    return slopes


if __name__ == "__main__":
    main()
