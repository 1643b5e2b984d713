"""The user's CVXPY model, and a private copy of it that may be given values and solved."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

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


class LoweredMeasure:
    """The objective and the violation of lowered pieces, at the user's own variables.

    Their auxiliary unknowns lag behind, so CVXPY evaluates the original expressions.
    """

    def __init__(
        self,
        pieces: list[Any],
        source: Source,
        variables: Sequence[Field],
        parameters: Sequence[Field],
        sign: float,
    ) -> None:
        self._originals = pieces, source.variables, source.parameters
        self._fields, self._sign = (variables, parameters), sign

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    @cached_property
    def _copies(self) -> Any:
        return clone(self._originals)

    def __call__(self, out: Array, x: Array, theta: Array) -> None:
        pieces, variables, parameters = self._copies
        assign(variables, self._fields[0], x)
        assign(parameters, self._fields[1], theta)
        out[:] = 0.0
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for piece in pieces:
                if isinstance(piece, cp.Constraint):
                    out[1] = max(out[1], _extended(piece, "residual", 1.0))
                else:
                    out[0] += _extended(piece, "value", self._sign)


def _extended(node: Any, quantity: str, sign: float) -> float:
    """The largest entry of `sign` times the quantity, which is infinite outside the domain."""
    try:
        value = float(np.max(sign * np.real(getattr(node, quantity))))
    except (ValueError, ArithmeticError, AssertionError, TypeError):
        return math.inf
    return math.inf if math.isnan(value) else value
