"""Economic dispatch by a price that follows demand.

Problem: 30 generators with quadratic costs and limited capacity must together meet a demand that
rises and falls through the day, at the least cost. It is sampled once a minute.

Method: dual ascent on the balance. Each generator answers the present price by itself, and the
price then moves with the shortfall.

Expect: the price stays within cents of the exact marginal cost. The generators' limits hold
exactly, but the balance is off by some MW while demand moves: the shortfall is what moves the
price. More steps a sample shrink it.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tvopt

GENERATORS = 30
LOAD = [62, 55, 60, 82, 88, 84, 95, 80, 62]  # per cent of the peak, every three hours
PEAK = 5000  # MW
CHECKED = 5  # minutes between two solves by CVXPY


def grid(hours):
    """The problem, its constraint of balance, and the sample times."""
    rng = np.random.default_rng(0)
    capacity = rng.uniform(100, 300, GENERATORS)  # MW
    linear, quadratic = rng.uniform(15, 40, GENERATORS), rng.uniform(0.02, 0.08, GENERATORS)
    load = pd.Series(LOAD, pd.date_range("2024-07-01", periods=len(LOAD), freq="3h")) * PEAK / 100

    output = cp.Variable(GENERATORS, name="output")
    demand = tvopt.Parameter(signal=tvopt.Table(load, between="linear"), name="demand")
    balance = demand == cp.sum(output)
    cost = linear @ output + quadratic @ cp.square(output)
    problem = tvopt.Problem(cp.Minimize(cost), [balance, output >= 0, output <= capacity])
    return problem, balance, pd.date_range(load.index[0], periods=60 * hours, freq="min")


def draw(study, balance):
    figure, (price, imbalance) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    run = study["1 a sample"]
    hours, exact = np.arange(len(run.times)) / 60, run.reference.dual(balance)
    price.plot(hours[::CHECKED], exact[::CHECKED], linewidth=5, alpha=0.3, label="CVXPY")
    price.plot(hours, run.dual(balance), color="C0", label="1 a sample")
    price.set(xlabel="hour", ylabel="price ($/MWh)")
    for label in study:
        imbalance.plot(hours, study[label].to_frame()["violation"], label=label)
    imbalance.set(xlabel="hour", ylabel="imbalance (MW)")
    for ax in (price, imbalance):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(hours=24, folder="out"):
    problem, balance, minutes = grid(hours)
    methods = {
        f"{k} a sample": tvopt.DualAscent(dualize=[balance], iterations=k) for k in (1, 3, 10)
    }
    study = tvopt.compare(problem, minutes, methods, start="solve", reference=CHECKED)

    table = study.summary()[["worst_violation"]].set_axis(["imbalance (MW)"], axis="columns")
    table["price error ($/MWh)"] = [
        np.nanmax(abs(study[label].dual(balance) - study[label].reference.dual(balance)))
        for label in study
    ]
    prices = study["1 a sample"].dual(balance)
    print(f"The price runs from {prices.min():.2f} to {prices.max():.2f} $/MWh. At worst:")
    print(table.to_string(float_format="{:.2g}".format))

    Path(folder).mkdir(exist_ok=True)
    draw(study, balance).savefig(Path(folder, "dispatch.png"), dpi=110)
    print(f"Wrote dispatch.png to {Path(folder).resolve()}")
    return table


if __name__ == "__main__":
    main()
