"""How far off is the running answer, and how many steps would bring it within a tolerance?

Problem: a lasso whose measurements come from a signal in which 12 of 20 entries swing.

Method: one forward-backward step a sample, with a reference; then as many steps as that run's
certificate asks for.

Expect: the error stays under two bounds. The certificate's holds for any drift as large as this
run's largest. `error_bound` follows the error more closely, and needs no reference. With the
iterations that the certificate names, the error settles under the tolerance.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

TOLERANCE = 1e-3


def lasso():
    A = np.random.default_rng(0).standard_normal((80, 20)) / np.sqrt(80)
    x = cp.Variable(20, name="x")
    rates = np.linspace(0.5, 1.5, 12)
    b = tvopt.Parameter(80, signal=lambda t: A[:, :12] @ (2 + np.sin(rates * t)))
    return tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 0.1 * cp.norm1(x)))


def draw(runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, run in zip(axes, runs, strict=True):
        frame, theorem = run.to_frame(), run.certificate().guarantees["error"]
        ax.semilogy(theorem.bound, color="#D55E00", label="the certificate's bound")
        ax.semilogy(frame["error_bound"], color="#009E73", label="error_bound, with no reference")
        ax.semilogy(frame["error"], color="#0072B2", label="error")
        ax.axhline(TOLERANCE, color="grey", linestyle="--", linewidth=1, label="tolerance")
        ax.set(title=f"iterations={run.settings['iterations']}", xlabel="t")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("‖x − x*‖")
    axes[0].legend(frameon=False, loc="lower left")
    return figure


def main(samples=300, folder="out"):
    problem, times = lasso(), 0.02 * np.arange(samples)
    first = problem.track(times, "forward_backward", reference=True)
    certificate = first.certificate()
    print(certificate)

    iterations, period = certificate.iterations_for(TOLERANCE), certificate.period_for(TOLERANCE)
    print(f"\nAn error of {TOLERANCE} takes {iterations} iterations, or a period of {period:.2g}.")
    second = problem.track(times, tvopt.ForwardBackward(iterations=iterations), reference=True)

    Path(folder).mkdir(exist_ok=True)
    draw([first, second]).savefig(Path(folder, "error_bound.png"), dpi=110)
    print(f"Wrote error_bound.png to {Path(folder).resolve()}")
    return first, second


if __name__ == "__main__":
    main()
