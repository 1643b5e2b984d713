"""Recovering a sparse signal from a stream of few, noisy measurements.

Problem: a lasso in 80 unknowns with 40 measurements a sample. Four entries of the signal are
active at a time; they swell and fade, and others take their place.

Method: forward-backward, which here is one gradient step and one soft threshold, with 1, 5 and 25
steps a sample.

Expect: more steps buy a smaller distance to the lasso's solution. But that solution is itself some
way from the true signal, and five steps recover the signal as well as an exact solve does.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

UNKNOWNS, MEASUREMENTS, ACTIVE = 80, 40, 4


def truth(t):
    """Entry k is a half wave during the time from k − ACTIVE to k, and this repeats."""
    age = (t - np.arange(UNKNOWNS) + ACTIVE) % UNKNOWNS
    return np.where(age < ACTIVE, np.sin(np.pi * age / ACTIVE), 0)


def lasso(samples):
    """The problem, its variable, and the sample times."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((MEASUREMENTS, UNKNOWNS)) / np.sqrt(MEASUREMENTS)

    def measure(t):
        return A @ truth(t) + 0.005 * rng.standard_normal(MEASUREMENTS)

    x, b = cp.Variable(UNKNOWNS, name="x"), tvopt.Parameter(MEASUREMENTS, signal=measure, name="b")
    problem = tvopt.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + 0.05 * cp.norm1(x)))
    return problem, x, 0.01 * np.arange(samples)


def draw(times, true, recovered):
    figure, ax = plt.subplots(figsize=(10, 3.2), layout="constrained")
    ax.plot(times, true, "C0", linewidth=5, alpha=0.2)
    ax.plot(times, recovered, "C0", linewidth=1)
    ax.set(xlabel="t", ylabel="entries of x")
    ax.set_title("Five steps a sample (thin) over the true signal (thick)", size="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(samples=1000, folder="out"):
    problem, x, times = lasso(samples)
    methods = {f"{k} a sample": tvopt.ForwardBackward(iterations=k) for k in (1, 5, 25)}
    study = tvopt.compare(problem, times, methods)
    print(study, "Mean distance to the true signal, over the second half:", sep="\n\n")

    true = np.array([truth(t) for t in times])
    runs = {label: study[label] for label in study} | {"exact": study["1 a sample"].reference}
    distances = {}
    for label, run in runs.items():
        distances[label] = np.linalg.norm(run.value(x) - true, axis=1)[samples // 2 :].mean()
        print(f"{label:>12}  {distances[label]:.3f}")

    Path(folder).mkdir(exist_ok=True)
    figure = draw(times, true, study["5 a sample"].value(x))
    figure.savefig(Path(folder, "sparse_recovery.png"), dpi=110)
    print(f"Wrote sparse_recovery.png to {Path(folder).resolve()}")
    return study, distances


if __name__ == "__main__":
    main()
