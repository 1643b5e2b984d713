"""An accelerated forward-backward method of your own, beside the built-in one.

Problem: a lasso with correlated columns, whose measurements move.

Method: Nesterov's momentum, with the weight (√M − √m)/(√M + √m) that suits a strongly convex f.

Expect: at one gradient and one prox a sample each, momentum more than halves the error.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import tvopt


def accelerated(split, x, memory):
    root = np.sqrt(split.m / split.M)
    y = x + (1 - root) / (1 + root) * (x - memory.get("former", x))
    memory["former"] = x
    return split.prox(y - split.gradient(y) / split.M, 1 / split.M)


def lasso(unknowns=20, measurements=40):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((measurements, unknowns)) + rng.standard_normal((measurements, 1))
    x = cp.Variable(unknowns, name="x")
    b = tvopt.Parameter(measurements, signal=lambda t: A[:, :5] @ np.sin(t + np.arange(5)))
    return tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)))


def main(samples=1000, folder="out"):
    methods = ["forward_backward", tvopt.Custom(accelerated)]
    study = tvopt.compare(lasso(), 0.002 * np.arange(samples), methods, reference=10)
    print(study)

    Path(folder).mkdir(exist_ok=True)
    study.plot().figure.savefig(Path(folder, "accelerated.png"), dpi=110)
    print(f"\nWrote accelerated.png to {Path(folder).resolve()}")
    return study


if __name__ == "__main__":
    main()
