"""`python -m benchmarks.gallery`: the gains that docs/gallery.md gives for the examples.

Each example's samples are replayed to a tracker, by `step` and `value`, and to a warm CVXPY loop
with each solver. Times are numbers, and every value is given. The error is ‖X − X*‖/‖X*‖ over
the second half, against Clarabel at 1e-10.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from examples import dispatch, drone, heating, mpc, portfolio, ring_least_squares, sparse_recovery

SAMPLES = 360
SOLVERS = cp.CLARABEL, cp.OSQP, cp.PIQP
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}

Sample = tuple[Any, dict[cp.Parameter, Any]]
Case = tuple[str, cp.Problem, cp.Variable, tvopt.Tracker, list[Sample]]


def open_loop(
    name: str, problem: tvopt.Problem, variable: Any, times: Any, tracker: tvopt.Tracker
) -> Case:
    model = cp.Problem(problem.objective, problem.constraints)
    signals = {each: each.signal for each in model.parameters()}
    signals = {k: tvopt.Table(s) if isinstance(s, pd.DataFrame) else s for k, s in signals.items()}
    samples = list(enumerate({each: signal(t) for each, signal in signals.items()} for t in times))
    return name, model, variable, tracker, samples


def closed_loop(name: str, plan: Any, method: Any, simulate: Callable[[Any], Any]) -> Case:
    """Records the loop with an exact solver in it, so that every tool meets the same samples."""
    model, state, goal, inputs = plan
    problem, samples = tvopt.Problem.from_cvxpy(model), []
    exact = problem.tracker("exact")

    def control(t: float, measured: Any, wanted: Any) -> Any:
        samples.append((t, {state: measured.copy(), goal: wanted}))
        exact.step(*samples[-1])
        return exact.value(inputs).T[0]

    simulate(control)
    return name, model, inputs, problem.tracker(method), samples


def cases() -> Iterator[Case]:
    yield closed_loop("drone", drone.plan(), "exact", lambda f: drone.fly(f, drone.WAYPOINTS))
    yield closed_loop("mpc", mpc.plan(), mpc.METHOD, lambda f: mpc.simulate(f, SAMPLES))

    problem, power = heating.building()
    minutes = pd.date_range("2010-01-04 06:00", periods=SAMPLES, freq="min")
    yield open_loop("heating", problem, power, minutes, problem.tracker(start="solve"))

    problem, balance, minutes = dispatch.grid(SAMPLES // 60)
    tracker = problem.tracker(tvopt.DualAscent(dualize=[balance]), start="solve")
    yield open_loop("dispatch", problem, balance.variables()[0], minutes, tracker)

    problem, weights, minutes = portfolio.market(SAMPLES)
    yield open_loop("portfolio", problem, weights, minutes, problem.tracker(start="solve"))

    problem, x, times = sparse_recovery.lasso(SAMPLES)
    tracker = problem.tracker(tvopt.ForwardBackward(iterations=5))
    yield open_loop("sparse_recovery", problem, x, times, tracker)

    network, x = ring_least_squares.ring(12, np.arange(SAMPLES))
    costs = [agent.objective.expr for agent in network.agents.values()]
    central = tvopt.Problem(cp.Minimize(sum(costs)))
    tracker = network.tracker(tvopt.ADMM(iterations=5))
    yield open_loop("ring_least_squares", central, x, range(SAMPLES), tracker)


def replay(decide: Callable[..., Any], samples: list[Sample]) -> tuple[float, np.ndarray]:
    """The mean time of a sample after the first, and the decisions of the second half."""
    decisions = [decide(*samples[0])]
    began = time.process_time()
    decisions += itertools.starmap(decide, samples[1:])
    seconds = (time.process_time() - began) / (len(samples) - 1)
    return seconds, np.array(decisions[len(samples) // 2 :])


def row(
    name: str, model: cp.Problem, variable: Any, tracker: tvopt.Tracker, samples: list[Sample]
) -> str:
    def track(t: Any, values: dict[cp.Parameter, Any]) -> Any:
        tracker.step(t, values)
        return tracker.value(variable)

    def solving(**options: Any) -> Callable[..., Any]:
        def solve(t: Any, values: dict[cp.Parameter, Any]) -> Any:
            for parameter, value in values.items():
                parameter.value = value
            model.solve(**options)
            return variable.value

        return solve

    seconds, decisions = replay(track, samples)
    exact = replay(solving(**TIGHT), samples)[1]
    best, solver = min((replay(solving(solver=each), samples)[0], each) for each in SOLVERS)
    error = np.linalg.norm(decisions - exact) / np.linalg.norm(exact)
    times = f"{1e6 * seconds:.0f} µs | {1e6 * best:,.0f} µs ({solver})"
    return f"| {name} | {times} | {best / seconds:.0f}× | {error:.0e} |"


def main() -> None:
    print(
        "| Example | tvopt | The quickest CVXPY loop | Gain | Error |", "| --- " * 5 + "|", sep="\n"
    )
    for case in cases():
        print(row(*case), flush=True)


if __name__ == "__main__":
    main()
