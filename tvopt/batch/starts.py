"""Reads the argument `start` of a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.batch.members import for_each, items_by_member
from tvopt.model.model import Model
from tvopt.packing import Array, Field
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.tracking.start import read_start


class Starts(NamedTuple):
    """With a row for each member."""

    x: Array
    duals: Array
    solves_first: bool = False


def read_starts(model: Model, start: Any, size: int) -> Starts:
    def field_of(key: Any) -> Field:
        if isinstance(key, cp.Constraint):
            return find_constraint(key, model.constraints)
        return find_variable(key, model.variables, (), by_name=False)

    if isinstance(start, Mapping):
        rows = for_each(lambda own: read_start(model, own), items_by_member(start, field_of, size))
        x, duals = map(np.array, zip(*rows, strict=True))
        return Starts(x, duals)
    solves_first = isinstance(start, str) and start == "solve"
    zeros = read_start(model, None if solves_first else start)
    x, duals = (np.broadcast_to(each, (size, len(each))) for each in zeros)
    return Starts(x, duals, solves_first)
