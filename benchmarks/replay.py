"""A model's samples with their exact solutions, recorded once and replayed to every tool.

An application is recorded with the oracle in its loop, so that all tools meet the same samples.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import oracle
from benchmarks.applications import Application
from benchmarks.workloads import Workload

CACHE = Path("build/recordings")
_EVERY = {"lasso_large": 333, "denoise": 83, "logistic": 10}  # the oracle is slow on these
_SOLVED = ("checked", "solutions", "costs")

Sample = dict[cp.Parameter, np.ndarray]
Point = Mapping[cp.Variable, np.ndarray]


@dataclass(frozen=True)
class Recording:
    problem: cp.Problem
    x: cp.Variable  # the decision
    tables: dict[cp.Parameter, np.ndarray]  # each parameter's values, with time first
    checked: np.ndarray  # the samples that the oracle solved
    solutions: np.ndarray  # its decisions at those
    costs: np.ndarray

    def __len__(self) -> int:
        return len(next(iter(self.tables.values())))

    def head(self, count: int | None) -> "Recording":
        """The first `count` samples, or with None all of them."""
        tables = {parameter: table[:count] for parameter, table in self.tables.items()}
        kept = self.checked < (count or len(self))
        solved = {name: getattr(self, name)[kept] for name in _SOLVED}
        return replace(self, tables=tables, **solved)

    def table(self, name: str) -> np.ndarray:
        return next(table for parameter, table in self.tables.items() if parameter.name() == name)

    @cached_property
    def samples(self) -> list[Sample]:
        return [sample(self.tables, k) for k in range(len(self))]

    @cached_property
    def is_unique(self) -> bool:
        """Whether the decision can be compared. That of a linear program cannot."""
        return not self.problem.is_lp()

    @cached_property
    def scored(self) -> list[cp.Variable]:
        """The variables that `error` needs."""
        return [self.x] if self.is_unique else self.problem.variables()

    @cached_property
    def tolerance(self) -> float:
        """The most error that counts as exact."""
        if not self.is_unique:
            return 1e-6
        return 1e-5 if self.problem.is_qp() else 1e-4

    @cached_property
    def size(self) -> float:
        """The root mean square of ‖x*‖."""
        return float(np.linalg.norm(self.solutions) / np.sqrt(len(self.solutions)))

    def error(self, k: int, point: Point) -> float:
        """At sample `k`, ‖x − x*‖ over `size`, or else the larger of the gap and the violation."""
        if not all(np.isfinite(point[variable]).all() for variable in self.scored):
            return np.inf
        if not self.is_unique:
            return max(self.gap_and_violation(k, point))
        return float(np.linalg.norm(point[self.x] - self.solutions[self._rows[k]]) / self.size)

    def gap_and_violation(self, k: int, point: Point) -> tuple[float, float]:
        """Relative to the root mean squares of the optimal cost and of an entry of x*."""
        assign(self.samples[k])
        constraints = list(self.problem.constraints)
        for variable in self.problem.variables():
            variable.save_value(point[variable])  # `value` would refuse a wrong sign
            constraints += variable.domain
        gap = abs(self.problem.objective.value - self.costs[self._rows[k]])
        violation = max(np.max(each.violation()) for each in constraints)
        cost, entry = np.sqrt(np.mean(self.costs**2)), self.size / np.sqrt(self.x.size)
        return float(gap / cost), float(violation / entry)

    @cached_property
    def _rows(self) -> dict[int, int]:
        return {k: row for row, k in enumerate(self.checked.tolist())}


def sample(tables: Mapping[cp.Parameter, np.ndarray], k: int) -> Sample:
    return {parameter: table[k, ...] for parameter, table in tables.items()}


def assign(values: Sample) -> None:
    for parameter, value in values.items():
        parameter.value = value


def closed_loop(
    application: Application, decide: Callable[[Sample], np.ndarray]
) -> Iterator[tuple[Sample, np.ndarray]]:
    """Each sample of the application's world, and the decision that was taken for it."""
    world = application.world()
    values = next(world)
    for _ in range(application.samples):
        decision = decide(values)
        yield values, decision
        values = world.send(decision)


def record(
    model: Application | Workload, every: int = 1, solver: tuple[str, float] | None = None
) -> Recording:
    """Solves each sample of an application, or `every` so many of a workload."""
    exact, costs = oracle.Oracle(model.problem, solver), []

    def decide(values: Sample) -> np.ndarray:
        assign(values)
        costs.append(exact.solve())
        return model.x.value.copy()

    if isinstance(model, Application):
        samples, solutions = zip(*closed_loop(model, decide), strict=True)
        tables = {p: np.array([each[p] for each in samples]) for p in samples[0]}
        checked = np.arange(model.samples)
    else:
        tables = tabulate(model)
        checked = np.arange(0, len(model.times), every)
        solutions = tuple(decide(sample(tables, k)) for k in checked)
    return Recording(model.problem, model.x, tables, checked, np.array(solutions), np.array(costs))


def tabulate(workload: Workload) -> dict[cp.Parameter, np.ndarray]:
    return {p: np.array([f(t) for t in workload.times]) for p, f in workload.signals.items()}


def cached(
    build: Callable[[], Application | Workload],
    folder: Path | str = CACHE,
    every: int | None = None,
    solver: tuple[str, float] | None = None,
) -> Recording:
    """`record(build(), every, solver)`, kept in `folder` until the code that made it changes."""
    every = every or _EVERY.get(build.__name__, 1)
    sources = map(inspect.getsource, [inspect.getmodule(build), oracle, record])
    key = hashlib.sha256(repr((*sources, every, solver)).encode()).hexdigest()[:12]
    path, model = Path(folder, f"{build.__name__}-{key}.npz"), build()
    if path.exists():
        return _load(path, model)
    recording = record(model, every, solver)
    _save(path, recording)
    return recording


def _load(path: Path, model: Application | Workload) -> Recording:
    with np.load(path) as file:
        tables = {p: file[f"table {p.name()}"] for p in model.problem.parameters()}
        return Recording(model.problem, model.x, tables, *(file[name] for name in _SOLVED))


def _save(path: Path, recording: Recording) -> None:
    arrays = {f"table {p.name()}": table for p, table in recording.tables.items()}
    arrays |= {name: getattr(recording, name) for name in _SOLVED}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft.npz")  # so that an interruption leaves no half of a file
    np.savez(draft, **arrays)
    draft.replace(path)
