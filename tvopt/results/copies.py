"""The agents' own copies of the variables, beside the agreed values of a run."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tvopt.compiler.expressions import is_compound
from tvopt.compiler.notation import describe
from tvopt.errors import ModelError
from tvopt.packing import Array, Field
from tvopt.wording import listed


class Copies(NamedTuple):
    """All agents' copies of the recorded variables, with a row for each sample.

    `starts[label][k]` is where in a row that agent has the recorded variable number k.
    """

    starts: dict[str, dict[int, int]]
    rows: Array

    def read(self, field: Field, recorded: Sequence[Field], agent: Any) -> Array:
        label = agent_label(agent)
        position = recorded.index(field)
        if label not in self.starts:
            raise ModelError(f"There is no agent {label}. The agents are {listed(self.starts)}.")
        if position not in self.starts[label]:
            holders = (other for other, held in self.starts.items() if position in held)
            raise ModelError(
                f"Agent {label} does not hold the variable {field.name!r}. Its holders are "
                f"{listed(holders)}."
            )
        return replace(field, start=self.starts[label][position]).read(self.rows)


def refuse_expression(wanted: Any) -> None:
    """Only variables have copies."""
    if is_compound(wanted):
        raise ModelError(
            f"`agent` takes a variable, not the expression `{describe(wanted)}`. Compute that from "
            "the agent's variables, or leave out `agent` for its value at the agreed estimate."
        )


def agent_label(name: Hashable) -> str:
    """An agent's name as text, which is the same for NumPy's numbers as for Python's."""
    if isinstance(name, tuple):
        return f"({', '.join(map(agent_label, name))})"
    return repr(name.item() if isinstance(name, np.generic) else name)
