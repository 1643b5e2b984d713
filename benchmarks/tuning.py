"""Prints the tables on tuning, the longest step and the error bound.

The error is that of ADMM at one step a sample, over the second half. The best fixed step is
searched with hindsight. A change with units is the largest factor, up or down, with the cost, the
variable or one of the first four constraints multiplied by 1e±4.

Name models to run only those: `python -m benchmarks.tuning drone arm`.
"""

import argparse
import time
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks import applications, replay, workloads
from benchmarks.applications import Application, World
from benchmarks.replay import Recording
from benchmarks.robustness import in_other_units
from benchmarks.running import step_seconds
from benchmarks.tables import micro, table
from benchmarks.workloads import Workload

_BOUNDED = [
    "drone",
    "power_flow",
    "backtest",
    "safety_filter",
    "lander",
    "mpc",
    "portfolio",
    "dispatch",
]
_CHECKED_BOUNDS = 100  # samples of a run


def arm(joints: int = 5) -> Workload:
    """Damped inverse kinematics at 100 Hz: the Jacobian moves, and the limits stay slack."""
    speeds = cp.Variable(joints, name="speeds")
    J, wish = cp.Parameter((2, joints), name="J"), cp.Parameter(2, name="wish")
    cost = cp.sum_squares(J @ speeds - wish) + 1e-4 * cp.sum_squares(speeds)

    def jacobian(t: float) -> np.ndarray:
        angles = np.cumsum(0.4 + 0.3 * np.sin(2 * t + np.arange(joints)))
        links = 0.2 * np.array([-np.sin(angles), np.cos(angles)])
        return np.cumsum(links[:, ::-1], axis=1)[:, ::-1]

    signals = {J: jacobian, wish: lambda t: 0.2 * np.array([np.cos(2 * t), np.sin(2 * t)])}
    model = cp.Problem(cp.Minimize(cost), [cp.abs(speeds) <= 2])
    return Workload(model, signals, speeds, 0.01 * np.arange(600))


def beamformer(gain: float = 1e-3, users: int = 3) -> Workload:
    """Two base stations serve users over a faint channel that fades: cones with small data."""
    rng = np.random.default_rng(5)
    mean, fading = rng.standard_normal((2, 4, users)) + 1j * rng.standard_normal((2, 4, users))
    H = cp.Parameter((4, users), complex=True, name="H")
    W, power = cp.Variable((4, users), complex=True, name="W"), cp.Variable(2, name="power")
    rules = [cp.norm(W[2 * b : 2 * b + 2], "fro") <= power[b] for b in range(2)] + [power <= 10]
    for k in range(users):
        heard = H[:, k].H @ W
        noise = cp.hstack([heard[j] for j in range(users) if j != k] + [gain])
        rules += [cp.norm(noise) <= cp.real(heard[k]), cp.imag(heard[k]) == 0]
    signals = {H: lambda t: gain / 2 * (mean + 0.5 * np.exp(1j * t) * fading)}
    return Workload(cp.Problem(cp.Minimize(cp.sum(power)), rules), signals, W, np.arange(600) / 200)


def robust_fit(n: int = 10, m: int = 30) -> Workload:
    """Least absolute deviations from slowly moving data: a piecewise linear cost."""
    rng = np.random.default_rng(0)
    A, rate, phase = rng.standard_normal((m, n)), rng.uniform(0.5, 1.5, m), rng.uniform(0, 7, m)
    x, b = cp.Variable(n, name="x"), cp.Parameter(m, name="b")
    model = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    return Workload(model, {b: lambda t: np.sin(rate * t + phase)}, x, np.arange(600) / 2000)


def steering(horizon: int = 15) -> Application:
    """A car changes lanes at 20 Hz, between 2 and 30 m/s: an MPC whose matrices move."""
    x, u = cp.Variable((2, horizon + 1), name="x"), cp.Variable((1, horizon), name="u")
    A, B = cp.Parameter((2, 2), name="A"), cp.Parameter((2, 1), name="B")
    state, lane = cp.Parameter(2, name="state"), cp.Parameter(name="lane")
    cost = cp.sum_squares(x[0] - lane) + cp.sum_squares(x[1]) + 10 * cp.sum_squares(u)
    rules = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.1]

    def world() -> World:
        now = np.zeros(2)  # the offset and the heading
        for k in range(10**6):
            distance = 0.05 * (16 - 14 * np.cos(k / 100))
            flow, push = np.array([[1, distance], [0, 1]]), np.array([[0], [distance / 2.7]])
            plan = yield {A: flow, B: push, state: now, lane: np.array(3.5 * (k // 70 % 2))}
            now = flow @ now + push @ plan[:, 0]

    return Application(cp.Problem(cp.Minimize(cost), rules), u, world, 600)


_OWN = steering, arm, beamformer, robust_fit
MODELS = {each.__name__: each for each in (*applications.ALL, *workloads.ALL, *_OWN)}


def track(recording: Recording, method: Any, model: Any = None, **options: Any) -> tvopt.Run:
    times = np.arange(len(recording))
    signals = {each: tvopt.Table(values, times) for each, values in recording.tables.items()}
    problem = tvopt.Problem.from_cvxpy(model or recording.problem, signals)
    return problem.track(times, method, progress=False, **options)


def error(recording: Recording, method: Any, rewritten: tuple[Any, ...] | None = None) -> float:
    """‖X − X*‖/‖X*‖ over the second half. `rewritten` is the model in other units."""
    model, x, unit = rewritten or (recording.problem, recording.x, 1.0)
    found = unit * track(recording, method, model, metrics=False, keep=[x]).value(x)
    late = recording.checked >= len(recording) // 2
    exact = recording.solutions[late]
    return float(np.linalg.norm(found[recording.checked[late]] - exact) / np.linalg.norm(exact))


def best_fixed_step(recording: Recording) -> tuple[float, float]:
    """The step and its error: every other decade from 1e-8 to 1e6, then ever nearer the best."""
    errors = {step: error(recording, tvopt.ADMM(step=step)) for step in np.logspace(-8, 6, 8)}
    for factor in (10, 10**0.5, 10**0.25):
        best = min(errors, key=errors.__getitem__)
        for step in (best * factor, best / factor):
            errors[step] = error(recording, tvopt.ADMM(step=step))
    return min(errors.items(), key=lambda each: each[1])


def change_with_units(recording: Recording, usual: float) -> float:
    """The largest factor, up or down, with the cost, `x` or a constraint times 1e±4."""
    errors = [
        error(recording, "admm", rewritten)
        for factor in (1e-4, 1e4)
        for rewritten in in_other_units(recording.problem, recording.x, factor)
    ]
    return max(max(errors) / usual, usual / min(errors))


def tuning(recordings: Mapping[str, Recording]) -> None:
    rows = []
    for name, recording in recordings.items():
        print(f"Trying steps on {name}…", flush=True)
        tuned, (step, fixed) = error(recording, "admm"), best_fixed_step(recording)
        predicting = error(recording, tvopt.ADMM(predict=1))
        ratios = tuned / fixed, change_with_units(recording, tuned), predicting / tuned
        rows.append([name, f"{tuned:.1e}", f"{step:.1e}", *(f"{each:.2g}×" for each in ratios)])
    heads = ["Model", "Tuned error", "Best fixed step", "Error over that step's"]
    table([*heads, "Change with units", "With `predict=1`"], rows)


def longest_steps(recordings: Mapping[str, Recording]) -> None:
    """On the model that retunes as its matrices move. `benchmarks.running` has the applications."""
    if "steering" in recordings:
        seconds = step_seconds(recordings["steering"], "auto")
        row = ["steering", *map(micro, np.percentile(seconds, [50, 99, 100]))]
        table(["Model", "Median `step`", "99th percentile", "Worst"], [row])


def reading_seconds(recording: Recording) -> float:
    """The median of `tracker.error_bound`, read after each step."""
    tracker, spent = tvopt.Problem.from_cvxpy(recording.problem).tracker(), []
    for k, values in enumerate(recording.samples[:_CHECKED_BOUNDS]):
        tracker.step(float(k), values)
        began = time.perf_counter()
        _ = tracker.error_bound
        spent.append(time.perf_counter() - began)
    return float(np.median(spent))


def bounds(recordings: Mapping[str, Recording]) -> None:
    """The error of `Exact` is under that of any reference, so its bound is set against ‖x*‖."""
    rows = []
    for name in (each for each in _BOUNDED if each in recordings):
        recording = recordings[name]
        every = len(recording) // _CHECKED_BOUNDS
        frame = track(recording, "auto", metrics="all", reference=every).to_frame()
        looseness = (frame.error_bound / frame.error).quantile([0, 0.5, 1])
        exact = track(recording, "exact", metrics="all")
        x = np.hstack([exact.to_frame(each) for each in recording.problem.variables()])
        size = np.linalg.norm(x) / np.sqrt(len(x))
        exact_bounds = exact.to_frame().error_bound / size
        share = min(frame.error_bound.notna().mean(), exact_bounds.notna().mean())
        row = [name, f"{share:.0%}", " / ".join(f"{each:.3f}" for each in looseness)]
        row.append(" / ".join(f"{each:.0e}" for each in exact_bounds.quantile([0.5, 1])))
        rows.append([*row, micro(reading_seconds(recording))])
    heads = ["Model", "Samples with a bound", '`"auto"`: over the error, least / median / worst']
    table([*heads, "`Exact`: over ‖x\\*‖, median / worst", "A reading"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tuning", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="model", help=", ".join(MODELS))
    names = parser.parse_args().names or list(MODELS)
    if unknown := set(names) - set(MODELS):
        parser.error(f"unknown model {unknown.pop()}; choose from {', '.join(MODELS)}")
    recordings = {name: replay.cached(MODELS[name]) for name in names}
    warnings.simplefilter("ignore", tvopt.TrackingWarning)
    tuning(recordings)
    longest_steps(recordings)
    bounds(recordings)


if __name__ == "__main__":
    main()
