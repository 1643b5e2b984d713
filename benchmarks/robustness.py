"""Errors alone: the same models in other units, and prediction on rough signals."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks.cases import Case


def worst_in_other_units(case: Case) -> float:
    """The largest error with the cost, `x` or a constraint times 1e±4, over the usual one."""
    errors = []
    for factor in (1e-4, 1e4):
        for model, x, unit in in_other_units(case.workload.problem, case.workload.x, factor):
            errors.append(_error(case, model, x, "auto", unit))
    return max(errors) / _error(case, case.workload.problem, case.workload.x, "auto")


def prediction_gains(case: Case) -> dict[str, float]:
    """The error without prediction over that with `predict=1`."""
    workload, rng = case.workload, np.random.default_rng(0)
    rows = np.arange(len(workload.times))

    def noisy(share: float) -> Any:
        return lambda table: table + share * table.std() * rng.standard_normal(table.shape)

    def jumping(every: int) -> Any:
        return lambda table: table[(rows + 457 * (rows // every)) % len(rows)]

    changes = {"smooth": lambda table: table}
    changes |= {f"noise {share:.1%}": noisy(share) for share in (0.001, 0.01, 0.1)}
    changes |= {f"a jump every {every}": jumping(every) for every in (200, 20)}
    method, gains = case.problem.tracker().method, {}
    for name, change in changes.items():
        rough = Case(case.name, workload)
        rough.tables = {parameter: change(table) for parameter, table in case.tables.items()}
        rough.checked = rows[len(rows) // 2 :: 3]
        plain, predicting = (
            _error(rough, workload.problem, workload.x, dataclasses.replace(method, predict=order))
            for order in (0, 1)
        )
        gains[name] = plain / predicting
    return gains


def _error(case: Case, model: cp.Problem, x: cp.Variable, method: Any, unit: float = 1) -> float:
    times = case.workload.times
    signals = {parameter: tvopt.Table(table, times) for parameter, table in case.tables.items()}
    run = tvopt.Problem.from_cvxpy(model, signals).track(times, method, metrics=False, keep=[x])
    return case.error(unit * run.value(x)[case.checked])


def in_other_units(
    model: cp.Problem, x: cp.Variable, factor: float
) -> Iterator[tuple[cp.Problem, cp.Variable, float]]:
    """The model with its cost, `x` or a constraint scaled; what stands for `x`, and its unit."""
    yield cp.Problem(factor * model.objective, model.constraints), x, 1.0

    y = cp.Variable(x.shape, **{name: True for name, on in x.attributes.items() if on})

    def rewritten(node: Any) -> Any:
        if node is x:
            return factor * y
        return node.copy([rewritten(each) for each in node.args]) if node.args else node

    yield cp.Problem(rewritten(model.objective), list(map(rewritten, model.constraints))), y, factor

    for k, constraint in enumerate(model.constraints[:4]):
        constraints = list(model.constraints)
        constraints[k] = constraint.copy([factor * side for side in constraint.args])
        yield cp.Problem(model.objective, constraints), x, 1.0
