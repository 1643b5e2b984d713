"""Distributed least squares on a ring.

Problem: each of 12 agents takes 3 noisy measurements of a moving vector of 6 unknowns, too few
to estimate it alone. Together they minimize the sum of their squared errors, and each talks only
to the agents on its left and right.

Method: consensus ADMM with 5 rounds of messages a sample, over perfect links and over links that
lose 30% of the messages.

Expect: the error falls to a floor that the motion and the noise set. Loss raises that floor, and
once the data stop changing, both runs converge to the centralized solution.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

UNKNOWNS, MEASUREMENTS, NOISE = 6, 3, 0.002


def ring(count, times, seed=0):
    """The network and its variable."""
    rng = np.random.default_rng(seed)
    truth = np.sin(0.01 * times[:, None] + rng.uniform(0, 2 * np.pi, UNKNOWNS))
    x = cp.Variable(UNKNOWNS, name="x")
    agents = {}
    for i in range(count):
        A = rng.standard_normal((MEASUREMENTS, UNKNOWNS))
        readings = truth @ A.T + NOISE * rng.standard_normal((len(times), MEASUREMENTS))
        b = tvopt.Parameter(MEASUREMENTS, signal=tvopt.Table(readings, times), name=f"b{i}")
        agents[i] = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    return tvopt.Network(agents, graph=[(i, (i + 1) % count) for i in range(count)]), x


def main(count=12, samples=150, folder="out"):
    times = np.arange(samples)
    network, _ = ring(count, times)
    method = tvopt.ADMM(iterations=5)
    print(network.explain(method), end="\n\n")

    times = np.append(times, np.full(samples // 3, times[-1]))  # at rest for a while
    runs = {
        loss: network.track(times, method, loss=loss, seed=0, reference=True) for loss in (0, 0.3)
    }
    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for loss, run in runs.items():
        error = run.to_frame()["error"].to_numpy()
        print(f"loss {loss:.0%}: error {error[samples - 1]:.1e} moving, {error[-1]:.1e} at rest")
        ax.semilogy(error, label=f"{loss:.0%} of messages lost")
    ax.axvline(samples, color="grey", linestyle="--", linewidth=1, label="the data stop changing")
    ax.set(xlabel="sample", ylabel="distance to the centralized solution")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)

    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "ring_least_squares.png"), dpi=110)
    print(f"\nWrote ring_least_squares.png to {Path(folder).resolve()}")
    return runs


if __name__ == "__main__":
    main()
