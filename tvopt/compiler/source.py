"""The user's CVXPY model, and a private copy of it that may be given values and solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.transforms.partial_optimize import PartialProblem

from tvopt.compiler.keys import key_of
from tvopt.compiler.leaves import store
from tvopt.compiler.trees import allow_depth, bottom_up, clone, walk
from tvopt.packing import Array, Field


def _no_problem() -> None:
    return None


class Objects(NamedTuple):
    """What a solver reads and writes of a model. See `Source`."""

    variables: list[Any]
    parameters: list[Any]
    constraints: Sequence[Any]
    problem: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Source:
    """The objective and the constraints as the user wrote them."""

    objective: Any
    constraints: tuple[Any, ...]
    # Gives the user's `cp.Problem`, while there is one. It is not kept alive, and not pickled.
    problem: Callable[[], Any] = _no_problem

    @cached_property
    def nodes(self) -> list[Any]:
        return list(walk([self.objective, *self.constraints]))

    @cached_property
    def variables(self) -> list[Any]:
        return [node for node in self.nodes if isinstance(node, cp.Variable)]

    @cached_property
    def parameters(self) -> list[Any]:
        return [node for node in self.nodes if isinstance(node, cp.Parameter)]

    @property
    def objects(self) -> Objects:
        return Objects(self.variables, self.parameters, self.constraints, self.problem)

    @cached_property
    def signed_powers(self) -> set[int]:
        """The ids of whole powers of parameters, such as p³, whose base may be negative.

        CVXPY counts them as nonnegative. Where convexity rests on that, none is returned.
        """
        roots = [self.objective, *self.constraints]
        found = set()

        def unsigned(node: Any) -> Any:
            if _is_whole_power_of_parameters(node):
                found.add(id(node))
                if node.p_used % 2:
                    return cp.Parameter(node.shape)
            if isinstance(node, PartialProblem) or not node.args or not node.parameters():
                return node
            return node.copy([unsigned(each) for each in node.args])

        if not any(map(_is_whole_power_of_parameters, self.nodes)):
            return set()
        return found if all(unsigned(root).is_dcp() for root in roots) else set()

    def stamp(self) -> None:
        """Gives the leaves and constraints their keys, before any of them can be pickled."""
        for each in (*self.variables, *self.parameters, *self.constraints):
            key_of(each)

    def copy(self) -> "Source":
        objective, *constraints = clone([self.objective, *self.constraints])
        return Source(objective, tuple(constraints))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (bottom_up(self.nodes), self.objective, self.constraints)


def _unpickled(nodes: list[Any], objective: Any, constraints: tuple[Any, ...]) -> Source:
    allow_depth(nodes)
    return Source(objective, constraints)


def store_all(targets: Sequence[Any], fields: Sequence[Field], flat: Array) -> None:
    """Gives each leaf its part of a flat vector as its value."""
    for leaf, field in zip(targets, fields, strict=True):
        store(leaf, field.parts[0], flat[field.span])


def _is_whole_power_of_parameters(node: Any) -> bool:
    if not isinstance(node, cp.Power) or node.p_used in (None, 0, 1, 2) or node.p_used % 1:
        return False
    return node.is_constant() and not node.args[0].is_nonneg()
