"""Changes to a plain model whose effect on its solution is known."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from tests.solver.plain_models import KINDS, solution, written
from tests.solver.writing import Units

MOST_DECADES = 9
MOST_OUTLIER_DECADES = 12  # and those of a penalty
VARIANTS = 2
CHANGES = {}

# Stand for a sample's solution where that is not known.
SOLVABLE, UNKNOWN = "solvable", "unknown"


@dataclass(frozen=True)
class Case:
    """Names a changed model. Everything about it follows from these."""

    kind: str
    change: str
    seed: int
    samples: int

    def build(self):
        trial = Trial(self)
        CHANGES[self.change](trial, trial.rng)
        return trial


class Trial:
    """A changed model, its parameters' values at each sample, and what is true there."""

    def __init__(self, case):
        self.case, self.notes = case, []
        self.rng = np.random.default_rng([case.seed, *f"{case.kind} {case.change}".encode()])
        self.variant = int(self.rng.integers(VARIANTS))
        self.costs, self.constraints = [], []
        self.values = [{} for _ in range(case.samples)]
        self.blocks = []  # (read(k, value), truth(k)), both in plain units
        self.exceptions = {}  # by sample: a status, SOLVABLE, UNKNOWN, or the one block's solution

    def write(self, kind=None, **units):
        kind = kind or self.case.kind
        writer = written(kind, self.variant, replace(Units(**units), seed=self.case.seed))
        self.costs.append(writer.cost)
        self.constraints += writer.constraints
        for k, values in enumerate(self.values):
            values.update(writer.values(k))
        self.blocks.append((writer.plain_point, lambda k: solution(kind, self.variant, k)))
        return writer

    def parameter(self, value_at):
        parameter = cp.Parameter()
        for k, values in enumerate(self.values):
            values[parameter] = value_at(k)
        return parameter

    def model(self):
        return cp.Problem(cp.Minimize(sum(self.costs[1:], self.costs[0])), self.constraints)

    def decades(self, name, most, signed=False):
        """Up to `most`, and just that in a third of the cases."""
        drawn = min(most, self.rng.uniform(1, 1.5 * most))
        drawn *= self.rng.choice([-1, 1]) if signed else 1
        self.notes.append(f"{name} 1e{drawn:.1f}")
        return drawn

    def factor(self, name, most, signed=False):
        return 10.0 ** self.decades(name, most, signed)

    def odd_sample(self):
        """The first, or one that leaves most of the run to show what it did."""
        k = int(self.rng.choice([0, self.rng.integers(1, 4)]))
        self.notes.append(f"at sample {k}")
        return k


def change(apply):
    CHANGES[apply.__name__] = apply
    return apply


@change
def none(trial, rng):
    trial.write()


@change
def variable_units(trial, rng):
    trial.write(variable_decades=trial.decades("units within", MOST_DECADES))


@change
def row_units(trial, rng):
    trial.write(row_decades=trial.decades("rows within", MOST_DECADES))


@change
def cost_unit(trial, rng):
    trial.write(cost=trial.factor("cost times", MOST_DECADES, signed=True))


@change
def all_units(trial, rng):
    trial.write(**_any_units(trial))


@change
def native_size(trial, rng):
    trial.write(size=trial.factor("size", MOST_DECADES, signed=True))


@change
def outlier(trial, rng):
    writer, k = trial.write(), trial.odd_sample()
    hit = writer.inputs[rng.integers(len(writer.inputs))]
    value = np.array(hit.plain(k))
    semidefinite = hit.parameter.attributes["PSD"]
    sign = 1 if semidefinite or hit.parameter.is_nonneg() else rng.choice([-1, 1])
    entry = 0 if semidefinite else rng.integers(value.size)
    value.flat[entry] = sign * trial.factor("outlier", MOST_OUTLIER_DECADES)
    trial.values[k].update(writer.values(k, {hit: value}))
    if writer.closed_form:
        inputs = (value if each is hit else each.plain(k) for each in writer.inputs)
        trial.exceptions[k] = writer.closed_form(*inputs)
    else:
        trial.exceptions[k] = UNKNOWN if hit.risky else SOLVABLE


@change
def infeasible_sample(trial, rng):
    _spoil(trial, "infeasible", trial.write(), _any_excess(trial))


@change
def unbounded_sample(trial, rng):
    _spoil(trial, "unbounded", trial.write(), _any_excess(trial))


@change
def no_solution_in_other_units(trial, rng):
    _spoil(trial, str(rng.choice(["infeasible", "unbounded"])), trial.write(**_any_units(trial)), 1)


@change
def size_drift(trial, rng):
    trial.write(size=_drift(trial))


@change
def cost_drift(trial, rng):
    trial.write(cost=_drift(trial))


@change
def large_block(trial, rng):
    _beside_a_large_block(trial, tied=False)


@change
def tied_large_block(trial, rng):
    _beside_a_large_block(trial, tied=True)


@change
def soft_limit_kept(trial, rng):
    _soften(trial, lambda k: 0.0)


@change
def soft_limit_broken(trial, rng):
    shift = rng.integers(4)
    _soften(trial, lambda k: 0.5 * ((k + shift) % 4 > 0))


def _any_units(trial):
    return {
        "variable_decades": trial.decades("units within", MOST_DECADES),
        "row_decades": trial.decades("rows within", MOST_DECADES),
        "cost": trial.factor("cost times", MOST_DECADES, signed=True),
    }


def _any_excess(trial):
    return trial.factor("by", MOST_OUTLIER_DECADES) if trial.rng.integers(2) else 1


def _drift(trial):
    """A factor that moves by 1e9 over the run, to or from 1."""
    first, last = trial.rng.permutation([0, trial.rng.choice([-1, 1]) * MOST_DECADES])
    trial.notes.append(f"from 1e{first} to 1e{last}")
    return lambda k: 10.0 ** (first + (last - first) * k / (trial.case.samples - 1))


def _first_entry(writer):
    return cp.vec(writer.amounts[0], order="C")[0]


def _spoil(trial, status, writer, excess):
    """Leaves one sample with no solution, by the model's own data if they can do that."""
    k = trial.odd_sample()
    trial.exceptions[k] = status
    for each in writer.inputs:
        if status in each.spoilers:
            trial.values[k].update(writer.values(k, {each: excess * each.spoilers[status]}))
            return
    # A stock that lies at 1, unless its ceiling falls below that or it is paid for.
    stock, dial = cp.Variable(), trial.parameter(lambda j: -excess if j == k else 2.0)
    trial.constraints += [stock >= 1, stock >= _first_entry(writer) - 100]
    if status == "infeasible":
        trial.constraints.append(stock <= dial)
    trial.costs.append(writer.units.cost * (stock if status == "infeasible" else dial * stock))
    trial.blocks.append((lambda k, value: value(stock), lambda k: 1.0))


def _beside_a_large_block(trial, tied):
    other = str(trial.rng.choice([trial.case.kind, trial.rng.choice(list(KINDS))]))
    size = trial.factor(f"beside {other} of size", MOST_DECADES)
    small, large = trial.write(), trial.write(other, size=size)
    if tied:
        trial.constraints.append(_first_entry(small) + _first_entry(large) <= 100 * size)


def _soften(trial, overrun):
    """A soft limit on one unknown, which a reward presses against it.

    The limit is at the plain solution, or else `overrun` below it while a hard floor holds the
    unknown there. Either way the solution stays, and the slack is the overrun.
    """
    writer, slack = trial.write(), cp.Variable(nonneg=True)
    entry, (_, truth) = _first_entry(writer), trial.blocks[0]
    play = 1e-8  # more than the plain solution's own error, so that the floor can be met
    floor = trial.parameter(lambda k: truth(k)[0] - (play if overrun(k) else 1))
    limit = trial.parameter(lambda k: truth(k)[0] + play - overrun(k))
    trial.constraints += [entry >= floor, entry <= limit + slack]
    trial.costs.append(trial.factor("penalty", MOST_OUTLIER_DECADES) * slack - entry)
    trial.blocks.append((lambda k, value: value(slack), overrun))
