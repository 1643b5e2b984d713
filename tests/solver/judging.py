"""Runs a changed model through one of tvopt's doors, and judges each sample in plain units."""

import time
import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import tvopt
from tests.solver.changes import SOLVABLE, UNKNOWN

# Of a block's largest entry. That is a hundred times the default accuracy, on models that are well
# conditioned, and far more than the plain solutions' own error.
TOLERANCE = 1e-4
# The data are near 1, so a solution that happens to be near zero is not held to its own size.
LEAST_SIZE = 0.1

DOORS = {}


def door(samples):
    """A door yields each sample's status, a reader of its values, and whether it was slow."""
    DOORS[samples.__name__] = samples
    return samples


@door
def tracker(trial):
    signals = {each: lambda t, p=each: trial.values[int(t)][p] for each in trial.values[0]}
    problem = tvopt.Problem.from_cvxpy(trial.model(), _in_use(trial, signals))
    run = problem.tracker("exact").run(np.arange(len(trial.values)), metrics=False)
    frame, paths = run.to_frame(), {each: run.value(each) for each in trial.model().variables()}
    for k, (status, slow) in enumerate(zip(frame["step_status"], frame["slow_path"], strict=True)):
        yield status, lambda variable, k=k: paths[variable][k], slow


@door
def solve_method(trial):
    model = trial.model()
    for values in trial.values:
        for parameter, value in values.items():
            parameter.value = value
        model.solve(method="tvopt")
        status = "inaccurate" if model.status.endswith("inaccurate") else model.status
        yield status, lambda variable: variable.value, False


@door
def start(trial):
    """A method that stays where it starts shows the start itself."""
    stay = tvopt.Custom(lambda split, x, memory: x)
    stayer = tvopt.Problem.from_cvxpy(trial.model()).tracker(stay)
    for k, values in enumerate(trial.values):
        stayer.restart("solve")
        yield _outcome(stayer, k, _in_use(trial, values)), stayer.value, False


@door
def network(trial):
    """An agent that shares none of the model's unknowns solves all of it in each round."""
    model, shared = trial.model(), cp.Variable()
    agents = {
        "owner": tvopt.Problem(model.objective + cp.Minimize(shared**2), model.constraints),
        "neighbour": tvopt.Problem(cp.Minimize(shared**2)),
    }
    linked = tvopt.Network(agents).tracker()
    for k, values in enumerate(trial.values):
        yield _outcome(linked, k, _in_use(trial, values)), linked.value, False


def _in_use(trial, by_parameter):
    return {each: by_parameter[each] for each in trial.model().parameters()}


def _outcome(running, k, values):
    """The exact solver's verdict, where it works for a running method and shows no status."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            running.step(k, values)
        except tvopt.DivergenceError as error:
            return next((s for s in ("infeasible", "unbounded") if s in str(error)), "inaccurate")
    if running.status in ("infeasible", "unbounded", "lagging"):
        return running.status
    return "inaccurate" if any("accura" in str(each.message) for each in caught) else "optimal"


@dataclass
class Tally:
    total: int = 0
    wrong: int = 0
    inaccurate: int = 0
    slow: int = 0
    seconds: float = 0.0
    remarks: list = field(default_factory=list)  # on each sample that is wrong or inaccurate

    def __iadd__(self, other):
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)
        return self


def judge(case, through="tracker"):
    trial, tally, began = case.build(), Tally(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        for k, (status, value, slow) in enumerate(DOORS[through](trial)):
            if status == "lagging":  # which claims nothing, and so can only be right or inaccurate
                status = "inaccurate" if _fault(trial, k, "optimal", value) else "optimal"
            fault = None if status == "inaccurate" else _fault(trial, k, status, value)
            tally += Tally(1, fault is not None, status == "inaccurate", bool(slow))
            if fault or status == "inaccurate":
                tally.remarks.append(f"sample {k}: {fault or status}")
    tally.seconds = time.process_time() - began
    return tally


def replay_command(case, through):
    options = f"--kind {case.kind} --change {case.change} --case {case.seed}"
    return f"python -m tests.solver.long_run {options} --length {case.samples} --through {through}"


def _fault(trial, k, status, value):
    """What is wrong with this verdict, if anything."""
    exception = trial.exceptions.get(k)
    word = exception if isinstance(exception, str) else None
    expected = "optimal" if word in (None, SOLVABLE) else word
    if word != UNKNOWN and status != expected:
        return f"{status}, but it is {expected}"
    if word:
        return None
    for block, (read, truth) in enumerate(trial.blocks):
        right = truth(k) if exception is None else exception
        error = np.abs(read(k, value) - right).max() / max(np.abs(right).max(), LEAST_SIZE)
        if not error <= TOLERANCE:
            return f"optimal, but block {block} is off by {error:.0e}"
    return None
