"""A whole problem in normal form, with the way back to the user's objects."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from tvopt.functions import NONPOS
from tvopt.model.affine import ONE, Affine
from tvopt.model.slots import Slots, generic_slots
from tvopt.model.terms import Term, Terms
from tvopt.packing import Array, Field
from tvopt.wording import listed


class Origin(Protocol):
    """A summand of the user's objective, a constraint, or a variable's attribute."""

    source: Any
    is_constraint: bool
    is_lowered: bool  # written with auxiliary unknowns and cones

    @property
    def label(self) -> str: ...

    def matches(self, chosen: Any) -> bool: ...


@dataclass(frozen=True, eq=False)
class Valuation:
    """The cost and the excesses of lowered origins, over `size` unknowns of its own.

    The first are the user's. Each step gives some others the values of a term's groups.
    """

    steps: tuple[tuple[Array, Term], ...]
    cost: Affine
    excesses: Affine
    size: int


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize the sum of `terms` over `size` unknowns; the first `user_size` are the user's."""

    terms: Terms
    size: int
    user_size: int
    sign: float  # the user's objective is this times the sum
    slots: Slots
    variables: tuple[Field, ...]
    parameters: tuple[Field, ...]
    constraints: tuple[Field, ...]
    dual_scale: Affine  # from the terms' multipliers to those of the user's constraints
    origins: tuple[Origin, ...]
    valuation: Valuation | None
    # Writes the objective and the violation of the other lowered origins, given x and θ.
    measure_lowered: Callable[[Array, Array, Array], None] | None

    @property
    def dual_size(self) -> int:
        return self.dual_scale.size

    @property
    def auxiliary(self) -> Array:
        return np.arange(self.size) >= self.user_size

    @property
    def parameter_span(self) -> slice:
        return slice(1, 1 + sum(field.size for field in self.parameters))

    @property
    def generic(self) -> Array:
        return generic_slots(self.slots.count)

    @cached_property
    def may_be_infinite(self) -> Array:
        """The slots that serve only as bounds and radii."""
        strict = [
            each
            for term in self.terms
            for each in (
                term.argument.linear if term.function == NONPOS else term.argument,
                term.weight,
                *(() if term.function.data == ("radius",) else term.data),
            )
        ]
        return ~self.slots.upstream(self.reads(strict), only_infinite=True)

    @cached_property
    def coefficients(self) -> list[Field]:
        """The parameters on which curvature and factorizations depend."""
        return self.parameters_behind(self.reads(self.terms.coefficients))

    def reads(self, arrays: Iterable[Affine]) -> Array:
        """The slots that these arrays use, as a mask that always holds the constant."""
        used = np.zeros(self.slots.count, dtype=bool)
        used[ONE] = True
        for each in arrays:
            used[each.slots] = True
        return used

    def parameters_behind(self, slots: Array) -> list[Field]:
        needed = self.slots.upstream(slots)
        return [field for field in self.parameters if needed[field.span].any()]

    def name(self, terms: Terms, most: int = 3) -> str:
        """The user's own words for these terms."""
        return listed(terms.origins, most, lambda origin: f"`{self.origins[origin].label}`")
