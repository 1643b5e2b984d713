"""Sensors that locate themselves while they move: section 10 of the paper that tvopt follows.

Problem: 8 sensors and 5 anchors lie in a square, which turns about its centre by ω each sample.
A sensor has noisy ranges to its 3 nearest anchors and to at most 3 other sensors. The positions
are estimated by an edge-based semidefinite relaxation of the least-squares fit of those ranges.

Method: consensus ADMM with λ = 0.3, from zeros. In each sample, a sensor solves its own small
semidefinite program once, and sends one message to each sensor that it has a range to.

Expect: the tracking error, Σ‖x_i − x*_i‖² against the centralized solution, vanishes at rest. In
motion it settles on a floor that grows about as ω². The layout matters: of the seeds 0 to 9, nine
are below 2e-6 after 200 samples at rest, with floors that grow as ω to a power from 1.4 to 2.1.
Seed 9 is only at 7e-4 by then, and stays above 0.1 in motion.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

NEIGHBOURS, ANCHOR_LINKS, NOISE = 3, 3, 0.1
METHOD = tvopt.ADMM(step=0.3)
SPEEDS = {"0": 0.0, "π/200": np.pi / 200, "π/100": np.pi / 100, "π/50": np.pi / 50}
SNAPSHOTS = (2, 4, 6, 8, 32, 64)


class Scene(NamedTuple):
    """The anchors at t = 0, and the measured ranges, which turning does not change."""

    sensors: int
    anchors: np.ndarray
    ranges: dict  # by (sensor, sensor)
    anchor_ranges: dict  # by (sensor, anchor)


def scene(seed, sensors=8, anchors=5):
    rng = np.random.default_rng(seed)
    places, beacons = (rng.uniform(-0.5, 0.5, (count, 2)) for count in (sensors, anchors))
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    away = np.linalg.norm(places[:, None] - beacons, axis=2)

    def measured(distance):
        return abs(distance + NOISE * rng.standard_normal())

    ranges, degrees = {}, np.zeros(sensors)
    for i, j in sorted(itertools.combinations(range(sensors), 2), key=apart.__getitem__):
        if max(degrees[i], degrees[j]) < NEIGHBOURS:
            ranges[i, j] = measured(apart[i, j])
            degrees[[i, j]] += 1
    links = [(i, k) for i in range(sensors) for k in away[i].argsort()[:ANCHOR_LINKS]]
    return Scene(sensors, beacons, ranges, {link: measured(away[link]) for link in links})


def turned(points, angle):
    return points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def relaxation(scene, omega):
    """The network and the sensors' positions. Y stands for the products of those positions."""
    sensors = range(scene.sensors)
    anchors = tvopt.Parameter(
        scene.anchors.shape, signal=lambda t: turned(scene.anchors, omega * t), name="anchors"
    )
    x = [cp.Variable(2, name=f"x{i}") for i in sensors]
    Y = [cp.Variable(name=f"Y{i}") for i in sensors]
    costs, constraints = [0 for _ in sensors], [[] for _ in sensors]

    for (i, j), r in scene.ranges.items():
        Y_ij, d = cp.Variable(name=f"Y{i}_{j}"), cp.Variable(name=f"d{i}_{j}")
        squared = Y[i] + Y[j] - 2 * Y_ij
        ends, products = cp.vstack([x[i], x[j]]), cp.bmat([[Y[i], Y_ij], [Y_ij, Y[j]]])
        cones = [cp.square(d) <= squared, cp.bmat([[np.eye(2), ends.T], [ends, products]]) >> 0]
        for end in (i, j):
            costs[end] += (squared - 2 * r * d) / 2
            constraints[end] += cones

    for (i, k), v in scene.anchor_ranges.items():
        e = cp.Variable(name=f"e{i}_{k}")
        squared = Y[i] - 2 * anchors[k] @ x[i] + np.sum(scene.anchors[k] ** 2)
        costs[i] += squared - 2 * v * e
        constraints[i].append(cp.square(e) <= squared)

    agents = {i: tvopt.Problem(cp.Minimize(costs[i]), constraints[i]) for i in sensors}
    return tvopt.Network(agents, graph=scene.ranges), x


def locate(scene, omega, samples):
    """Each sensor's own estimate and the centralized one, by sample, sensor and coordinate."""
    network, x = relaxation(scene, omega)
    run = network.track(np.arange(samples), METHOD, reference=True, metrics=False)
    running = np.stack([run.value(each, agent=i) for i, each in enumerate(x)], axis=1)
    return running, np.stack([run.reference.value(each) for each in x], axis=1)


def tracking_error(running, centralized):
    return np.sum((running - centralized) ** 2, axis=(1, 2))


def draw_snapshots(scene, omega, running, centralized):
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 6.6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, k in zip(axes.flat, SNAPSHOTS, strict=True):
        ax.set(title=f"sample {k}", xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), aspect="equal")
        if k > len(running):
            continue
        anchors = np.array([turned(scene.anchors, omega * t) for t in range(k)])
        for trail, marker, colour, label in [
            (anchors, "^", "black", "anchors"),
            (centralized[:k], "s", "#D55E00", "centralized"),
            (running[:k], "o", "#0072B2", "running ADMM"),
        ]:
            ax.plot(*trail.T.transpose(0, 2, 1), color=colour, linewidth=0.7, alpha=0.5)
            ax.plot(*trail[-1].T, marker, color=colour, fillstyle="none", label=label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def draw_errors(errors):
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, error in reversed(errors.items()):
        ax.semilogy(np.arange(1, len(error) + 1), error, label=f"ω = {name}")
    ax.set(xlabel="sample", ylabel="tracking error  Σ‖xᵢ − xᵢ*‖²")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def main(samples=200, seed=4, folder="out"):
    layout = scene(seed)
    print(relaxation(layout, 0.0)[0].explain(METHOD), end="\n\n")

    tracks = {name: locate(layout, omega, samples) for name, omega in SPEEDS.items()}
    errors = {name: tracking_error(*track) for name, track in tracks.items()}
    for name, error in errors.items():
        floor = error[-len(error) // 4 :].mean()
        print(f"ω = {name:6} error {error[0]:.2g} at first, {floor:.1e} over the last quarter")

    Path(folder).mkdir(exist_ok=True)
    snapshots = draw_snapshots(layout, SPEEDS["π/100"], *tracks["π/100"])
    snapshots.savefig(Path(folder, "localization.png"), dpi=100)
    draw_errors(errors).savefig(Path(folder, "localization_error.png"), dpi=100)
    print(f"\nWrote localization.png and localization_error.png to {Path(folder).resolve()}")
    return errors


if __name__ == "__main__":
    main()
