"""The user's CVXPY model, and a private copy of it that may be given values and solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp

from tvopt.compiler.leaves import leaves, store
from tvopt.compiler.trees import clone
from tvopt.packing import Array, Field


@dataclass(frozen=True, eq=False)
class Source:
    objective: Any
    constraints: tuple[Any, ...]

    @cached_property
    def variables(self) -> list[Any]:
        return leaves(cp.Variable, [self.objective, *self.constraints])

    @cached_property
    def parameters(self) -> list[Any]:
        return leaves(cp.Parameter, [self.objective, *self.constraints])

    def copy(self) -> "Source":
        return Source(*clone((self.objective, self.constraints)))


def assign(targets: Sequence[Any], fields: Sequence[Field], flat: Array) -> None:
    for leaf, field in zip(targets, fields, strict=True):
        store(leaf, field.parts[0], flat[field.span])
