"""A private model that stands for all the user's models of one outline."""

import functools
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from tvopt.compiler.moving_constants import SIGNS, MovingConstant, are_equal, holds, nonzeros
from tvopt.compiler.outline import Outline
from tvopt.compiler.trees import bottom_up, walk
from tvopt.errors import ModelError
from tvopt.packing import Array

_SMALL = 64  # entries of a matrix whose zeros save nothing
_LARGEST_FILLED = 40_000  # entries of a matrix that is taken as dense once its zeros have moved
_MOST_FILL = 3  # entries of a pattern for each that is not zero


@dataclass(frozen=True)
class History:
    """What the models of one outline have shown of its constants, each by its number.

    Attributes:
        values: Those in the model that was last compiled for.
        patterns: Of the constants that move; see `MovingConstant`.
        templates: How many have been made.
    """

    values: dict[int, Any]
    patterns: dict[int, Array | None] = field(default_factory=dict)
    templates: int = 0

    @classmethod
    def of(cls, outline: Outline) -> "History":
        return cls({number: outline.nodes[number].value.copy() for number in outline.constants})

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        return sum(200 + 12 * value.size for value in self.values.values())

    def widened(self, outline: Outline) -> "History":
        """With room for one more model.

        At first the constants that differ move. Where that was not enough, as when a set point
        passes from stage to stage, so do the others of their shapes, and after that all.
        """
        values = History.of(outline).values
        moving = {k for k, value in values.items() if not are_equal(value, self.values[k])}
        if self.patterns and (shapes := {values[k].shape for k in moving - self.patterns.keys()}):
            moving |= {k for k in values if self.templates > 2 or values[k].shape in shapes}
        patterns = {k: self._pattern(k, values[k]) for k in moving | self.patterns.keys()}
        return History(values, patterns, self.templates + 1)

    def _pattern(self, number: int, value: Any) -> Array | None:
        size = np.prod(value.shape)
        is_vector = size == max(value.shape, default=1) and not sp.issparse(value)
        if is_vector or size <= _SMALL or value.dtype.kind == "c":
            return None
        present = nonzeros(value)[0]
        known = self.patterns.get(number, nonzeros(self.values[number])[0])
        if known is None or _MOST_FILL * max(len(known), len(present)) >= size:
            return None
        union = np.union1d(known, present)
        if number in self.patterns and len(union) > len(known):
            if size <= _LARGEST_FILLED:
                return None
            if len(union) > _MOST_FILL * len(present) > 0:
                return np.unique(present)
        return union if len(union) else np.zeros(1, dtype=int)


class Template:
    """Has a parameter for each constant that moves, and none of the user's objects.

    It is made for the model of `outline`, which followed those of `former`.

    Raises:
        ModelError: If it is not DCP.
    """

    def __init__(self, outline: Outline, former: History) -> None:
        self.history = former.widened(outline)
        # The fewer claims it makes, the more models it fits. So it first does without the signs
        # within affine expressions, and then without what held in this model but not the last.
        for unsigned, earlier in (_within_affine(outline), former), ((), former), ((), None):
            self._build(outline, unsigned, earlier)
            if all(root.is_dcp() for root in (self.objective, *self.constraints)):
                return
        raise ModelError("The model is not DCP.")

    def seal(self) -> None:
        """Lets go of the model that it was made for, once it has been compiled."""
        for each in self._moving.values():
            each.seal()

    def values_for(self, outline: Outline) -> dict[Any, Any] | None:
        """The values that turn it into this model, by its parameters; None if there are none."""
        nodes = outline.nodes
        if not all(are_equal(nodes[number].value, value) for number, value in self._fixed):
            return None
        values = {each: each.value_for(nodes[number]) for number, each in self._moving.items()}
        return None if any(value is None for value in values.values()) else values

    def counterparts(self, own: Any, outline: Outline) -> list[Any]:
        """The objects of a model that these of the template stand for."""
        return [outline.nodes[self._numbers[id(each)]] for each in own]

    def _build(self, outline: Outline, unsigned: Container[int], earlier: History | None) -> None:
        def grants(number: int, claim: str) -> bool:
            constant = outline.nodes[number]
            if (claim in SIGNS and id(constant) in unsigned) or not holds(claim, constant):
                return False
            return earlier is None or holds(claim, cp.Constant(earlier.values[number]))

        values, patterns = self.history.values, self.history.patterns
        self._fixed = [(k, value) for k, value in values.items() if k not in patterns]
        self._moving = {
            k: MovingConstant(outline.nodes[k], pattern, functools.partial(grants, k))
            for k, pattern in patterns.items()
        }
        self.nodes = outline.rebuilt({k: cp.Constant(v) for k, v in self._fixed} | self._moving)
        self._numbers = {id(node): number for number, node in enumerate(self.nodes)}
        self.objective, *self.constraints = (self.nodes[each] for each in outline.roots)


def _within_affine(outline: Outline) -> set[int]:
    """The ids of the nodes that are part of an affine expression of variables."""
    is_affine: dict[int, bool] = {}  # of the nodes that hold a variable
    nodes = bottom_up(outline.nodes[each] for each in outline.roots)
    for node in nodes:
        if inner := [is_affine[id(each)] for each in node.args if id(each) in is_affine]:
            is_affine[id(node)] = isinstance(node, AffAtom) and all(inner)
        elif isinstance(node, cp.Variable):
            is_affine[id(node)] = True
    return {id(each) for each in walk(node for node in nodes if is_affine.get(id(node)))}
