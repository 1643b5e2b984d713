"""The error floor of a network whose messages are noisy, or rounded.

Problem: least squares at rest, shared by 8 agents on a ring.

Method: consensus ADMM, swept over the size of the noise and of the rounding.

Expect: the error settles on a floor in proportion to either.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt


def ring(count=8):
    rng = np.random.default_rng(0)
    x, agents = cp.Variable(6, name="x"), {}
    for i in range(count):
        A, b = rng.standard_normal((3, 6)), rng.standard_normal(3)
        agents[i] = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    return tvopt.Network(agents, graph=[(i, (i + 1) % count) for i in range(count)])


def main(sizes=(1e-6, 1e-5, 1e-4, 1e-3, 1e-2), samples=1000, folder="out"):
    network = ring()

    def build(fault, size):
        return network, np.arange(samples), "admm", {fault: size}

    grid = {"fault": ["noise", "quantize"], "size": sizes}
    study = tvopt.sweep(build, grid, reference=10, seed=0)
    floors = study.summary().reset_index().pivot(index="size", columns="fault")["steady_error"]
    slopes = np.polyfit(np.log(sizes), np.log(floors), 1)[0]
    print(floors, f"\nSlopes: {slopes[0]:.2f} for noise, and {slopes[1]:.2f} for rounding")

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    floors.plot(ax=ax, loglog=True, marker="o", ylabel="distance to the centralized solution")
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "imperfect_links.png"), dpi=110)
    print(f"Wrote imperfect_links.png to {Path(folder).resolve()}")
    return slopes


if __name__ == "__main__":
    main()
