"""The pieces in which users think of their model: summands, constraints and attributes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from tvopt.compiler.keys import stands_for
from tvopt.compiler.leaves import attributes_of
from tvopt.compiler.notation import describe
from tvopt.compiler.trees import walk

# Multiplying out a cost that is discounted in a loop would take quadratic time.
_MOST_FACTORS = 8


@dataclass(eq=False)
class CvxpyOrigin:
    """A model's `Origin` in CVXPY. `source` is a summand, a constraint or a variable."""

    source: Any
    is_constraint: bool
    is_lowered: bool = False

    @cached_property
    def label(self) -> str:
        if not (self.is_constraint and isinstance(self.source, cp.Variable)):
            return describe(self.source)
        declared = [name for name, value in attributes_of(self.source).items() if value]
        return f"{self.source.name()} ({', '.join(declared)})"

    def matches(self, chosen: Any) -> bool:
        """Whether the user means this piece, by its own object or by one written again."""
        if isinstance(chosen, cp.Constraint) or self.is_constraint:
            return is_same(chosen, self.source)
        own = _unscaled(self.source)
        for unscaled in map(_unscaled, summands(chosen)):
            if is_same(unscaled, own) or (
                unscaled.args and any(node is unscaled for node in walk([own]))
            ):
                return True
        return False


def summands(expression: Any) -> list[Any]:
    """The terms of a sum, with factors and signs multiplied out."""
    found, pending = [], [expression]
    while pending:
        node = pending.pop()
        parts = _parts(node)
        if len(parts) > 1:
            pending += parts[::-1]
        else:
            found.append(node)
    return found


def _parts(node: Any, factors: int = 0) -> list[Any]:
    if node.is_affine() or factors > _MOST_FACTORS:
        return [node]
    if isinstance(node, AddExpression):
        even = all(each.size == node.size for each in node.args)
        return list(node.args) if even else [node]
    position = _scaled_argument(node)
    if position is None:
        return [node]
    inner = _parts(node.args[position], factors + 1)
    if len(inner) == 1:
        return [node]
    before, after = node.args[:position], node.args[position + 1 :]
    return [node.copy([*before, each, *after]) for each in inner]


def _scaled_argument(node: Any) -> int | None:
    """Which argument holds the variables, if the node only scales or adds up that argument."""
    if isinstance(node, NegExpression | Sum | DivExpression):
        return 0
    if isinstance(node, cp.multiply):
        return int(node.args[0].is_constant())
    return None


def _unscaled(node: Any) -> Any:
    while (position := _scaled_argument(node)) is not None:
        node = node.args[position]
    return node


def is_same(first: Any, second: Any) -> bool:
    """Whether the first is the second, or the second written again."""
    if first is second:
        return True
    if type(first) is not type(second) or len(first.args) != len(second.args):
        return False
    if isinstance(first, cp.Constant):
        return first.shape == second.shape and not (first.value != second.value).sum()
    if not first.args:
        return stands_for(first, second)
    return all(map(is_same, first.args, second.args)) and _settings(first) == _settings(second)


def _settings(node: Any) -> str:
    """What it holds beside its arguments, as text."""
    if isinstance(node, cp.Constraint):
        return " ".join(str(getattr(node, name, None)) for name in ("axis", "alpha"))
    return str(node)
