"""Finds a conflict by leaving conditions out for as long as the rest has no solution.

They go in batches, the least strained first, and the exact solver decides each time.
"""

import math
from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from tvopt.conflicts.conditions import Conditions
from tvopt.conflicts.conflict import Conflict
from tvopt.conflicts.text import explanation
from tvopt.errors import Error
from tvopt.model.model import Model
from tvopt.packing import Array
from tvopt.status import INFEASIBLE, OPTIMAL

# Each costs a solve. The entries that are left then were all strained more, and so take part.
_MOST_ENTRIES_PROVEN = 16


def find_conflict(
    model: Model, theta: Array, accuracy: float, is_infeasible: bool = False
) -> Conflict | None:
    """The conflict of the sample θ, if it has one. `is_infeasible` says that this is known."""
    conditions = Conditions(model, model.slots.complete(theta), accuracy)
    origins = [model.origins[origin] for origin in conditions.origins]
    everything = np.arange(len(origins))
    # The cost's domain counts only where the constraints and the attributes alone can be met.
    chosen = np.flatnonzero([each.is_constraint for each in origins])
    status = conditions.status(chosen)
    if status != INFEASIBLE and len(chosen) < len(everything):
        chosen, status = everything, conditions.status(everything)
    if status == OPTIMAL and not is_infeasible:
        return None
    if status != INFEASIBLE and not is_infeasible:
        raise Error(
            "No solver could tell whether the model has a solution. If it has none, it misses "
            "by very little. Tighten a limit that you suspect, and ask again."
        )

    is_written = np.array([isinstance(origins[k].source, cp.Constraint) for k in chosen], bool)
    written, given = chosen[is_written], chosen[~is_written]
    constraints = [written[at] for at in _grouped(conditions.origins[written])]
    doubtful = constraints
    if status == INFEASIBLE:
        constraints, doubtful = _reduce(conditions, constraints, given)
        entries = np.concatenate([given, *constraints])[:, None]
        chosen = np.concatenate(_reduce(conditions, entries, given[:0], _MOST_ENTRIES_PROVEN)[0])

    kept = sorted(conditions.origins[each[0]] for each in constraints)
    unsure = sorted(conditions.origins[each[0]] for each in doubtful)
    text = explanation(model, conditions.theta, conditions.terms(chosen), kept, unsure)
    return Conflict(tuple(model.origins[origin].source for origin in kept), not unsure, text)


def _reduce(
    conditions: Conditions, pieces: Iterable[Array], given: Array, most: float = math.inf
) -> tuple[list[Array], list[Array]]:
    """Of pieces that cannot be met with the `given` ones, those that are needed for that.

    It is Chinneck's deletion filter, which here drops the least strained first, in batches that
    double while they succeed. It stops once `most` are needed. Also returns the pieces that were
    kept only because a solve was inconclusive.
    """
    rest = list(pieces)
    strains = conditions.strains(np.concatenate([given, *rest]))
    rest.sort(key=lambda piece: strains[piece].max())
    needed: list[Array] = []
    doubtful: list[Array] = []
    batch = max(len(rest) // 2, 1)
    while rest and len(needed) < most:
        status = conditions.status(np.concatenate([given, *needed, *rest[batch:]]))
        if status == INFEASIBLE:
            del rest[:batch]
            batch = min(2 * batch, max(len(rest) // 2, 1))
        elif batch > 1:
            batch //= 2
        else:
            doubtful += rest[: status != OPTIMAL]
            needed.append(rest.pop(0))
    return needed + rest, doubtful


def _grouped(labels: Array) -> list[Array]:
    """The positions of each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
