"""Heating a building through a winter week in Seattle.

Problem: 24 zones on four floors lose heat to one another and to the outside air. Each minute,
choose every heater's power so that the temperatures at which the zones would settle are near
their set points, at little cost, and under a power limit that all of them share.

Method: four running methods start from the first minute's solution and take one step a minute.
CVXPY solves every tenth minute exactly.

Expect: the limit binds each morning, when the set point has risen and the air is still cold. The
methods stay within tens of watts of the optimum. Projected gradient and ADMM take microseconds a
sample; the other two need an inner solve on this problem, as the printed split says.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tvopt

FLOORS, ROOMS = 4, 6
HEATER, LIMIT = 4.0, 42.0  # kW for each zone, and for all together
METHODS = ["projected_gradient", "admm", "dual_ascent", "proximal_point"]


def building():
    """The problem, and its variable for the heaters' power."""
    weather = pd.read_csv(Path(__file__).parent / "data/seattle-temps.csv", parse_dates=["date"])
    celsius = (weather.set_index("date")["temp"] - 32) / 1.8
    outside = tvopt.Parameter(signal=tvopt.Table(celsius, between="linear"), name="outside")
    schedule = 19 - 2 * np.cos(2 * np.pi * (celsius.index.hour - 1) / 24)  # 17 °C to 21 °C
    wanted = tvopt.Table(schedule, celsius.index, between="linear")
    set_point = tvopt.Parameter(signal=wanted, name="set_point")

    floor, room = np.divmod(np.arange(FLOORS * ROOMS), ROOMS)
    adjacent = abs(floor - floor[:, None]) + abs(room - room[:, None]) == 1
    facade = 0.08 + 0.08 * np.isin(room, [0, ROOMS - 1]) + 0.06 * (floor == FLOORS - 1)  # kW/K
    conductance = np.diag(facade) + 0.03 * (np.diag(adjacent.sum(axis=1)) - adjacent)

    power = cp.Variable(FLOORS * ROOMS, name="power")
    temperature = outside + np.linalg.inv(conductance) @ power
    cost = cp.sum_squares(temperature - set_point) + 2 * cp.sum(power)
    limits = [power >= 0, power <= HEATER, cp.sum(power) <= LIMIT]
    return tvopt.Problem(cp.Minimize(cost), limits), power


def draw(study, power):
    figure, (total, errors) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    run = study[METHODS[0]]
    exact = run.reference.to_frame(power).dropna()
    total.plot(exact.index, exact.sum(axis=1), linewidth=5, alpha=0.3, label="CVXPY")
    total.plot(run.times, run.value(power).sum(axis=1), color="C0", label=METHODS[0])
    total.axhline(LIMIT, color="grey", linestyle="--", linewidth=1, label="shared limit")
    total.set_ylabel("total heating (kW)")
    total.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    study.plot(ax=errors)
    errors.set(xlabel="", ylabel="distance to the optimum (kW)", ylim=(1e-7, 0.1))
    for ax in (total, errors):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(hours=7 * 24, folder="out"):
    problem, power = building()
    print(problem.explain(), end="\n\n")

    minutes = pd.date_range("2010-01-04", periods=60 * hours, freq="min")
    study = tvopt.compare(problem, minutes, METHODS, start="solve", reference=10)
    print(study)

    Path(folder).mkdir(exist_ok=True)
    draw(study, power).savefig(Path(folder, "heating.png"), dpi=110)
    study.report(Path(folder, "heating.html"))
    print(f"\nWrote heating.png and heating.html to {Path(folder).resolve()}")
    return study


if __name__ == "__main__":
    main()
