"""The derivatives of one step of a batch."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from tvopt.batch.members import for_each, items_by_member
from tvopt.batch.parameters import Blocks, theta_of
from tvopt.derivatives.questions import Derivatives, items_of, refuse_status, warn_of
from tvopt.derivatives.sensitivity import Optimum
from tvopt.packing import Array, Field
from tvopt.wording import listed


class Optima:
    """A copy of all that they need, so that it can be asked after later steps too.

    `columns` are the fields of an `Optimum` after θ, with a row for each member.
    """

    def __init__(
        self,
        derivatives: Callable[[], Derivatives],
        theta: Array,
        blocks: Blocks,
        columns: list[Array],
        statuses: Any,
    ) -> None:
        self._derivatives = derivatives
        self._theta, self._blocks = theta, blocks
        self._columns, self._statuses = columns, statuses

    def derivative(self, changes: Mapping[Any, Any]) -> dict[Any, Array]:
        derivatives = self._derivatives()
        given = dict(items_of(changes, "parameters to their changes"))
        packed = self._packed(given, derivatives.parameter, derivatives.pack_changes)
        fields = dict(derivatives.variables)
        flats = self._answers(packed, derivatives.forward, fields.values())
        return {key: field.parts[0].unpack(flats[field]) for key, field in fields.items()}

    def backward(
        self, gradients: Mapping[Any, Any], parameters: Iterable[Any] | None = None
    ) -> dict[Any, Array]:
        derivatives = self._derivatives()
        given = dict(items_of(gradients, "variables to their gradients"))
        packed = self._packed(given, derivatives.variable, derivatives.pack_gradients)
        fields = derivatives.chosen(parameters)
        ask = functools.partial(derivatives.backward, fields=fields.values())
        flats = self._answers(packed, ask, fields.values())
        return {key: derivatives.unpack(field, flats[field]) for key, field in fields.items()}

    def _packed(
        self, given: dict[Any, Any], field_of: Callable[[Any], Field], pack: Callable[[Any], Array]
    ) -> Iterable[Array]:
        return for_each(pack, items_by_member(given, field_of, len(self._statuses)))

    def _answers(
        self,
        questions: Iterable[Array],
        ask: Callable[[Optimum, Array], tuple[Array, str | None]],
        fields: Iterable[Field],
    ) -> dict[Field, Array]:
        """A question that is all zeros has that answer, so a loss can leave members out."""
        flats = {field: np.zeros((len(self._statuses), field.size)) for field in fields}
        doubts: dict[str | None, list[int]] = {}
        for member, question in enumerate(questions):
            if not question.any():
                continue
            refuse_status(self._statuses[member], f"the last sample of member {member}")
            theta = theta_of(member, self._theta, self._blocks)
            answer, doubt = ask(Optimum(theta, *(each[member] for each in self._columns)), question)
            doubts.setdefault(doubt, []).append(member)
            for field, flat in flats.items():
                flat[member] = answer[field.span]
        for doubt, members in doubts.items():
            warn_of(doubt, f"The sample of member {listed(members)}")
        return flats
