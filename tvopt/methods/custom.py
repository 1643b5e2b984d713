"""The options of a method that the user writes."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from tvopt.methods.options import MethodOptions


@dataclass(frozen=True)
class Custom(MethodOptions):
    """Your own method: one call of `update` a sample.

    Attributes:
        update: `update(split, x, memory)` returns the next x. `split` is the sample, as from
            `Problem.split`, and x is the last decision as a flat vector. `memory` is a dict that
            starts empty and lasts from sample to sample.
        name: The label in studies. By default it is the function's own name.
    """

    update: Callable[[Any, Any, dict[Any, Any]], Any]
    _: KW_ONLY
    name: str | None = None
    shift: None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self._check("update", callable(self.update), "a function of (split, x, memory)")
        self._check("name", isinstance(self.name, str | None), "None or text")


def label_of(method: Custom) -> str:
    own_name = getattr(method.update, "__name__", "")
    return method.name or (own_name if own_name.isidentifier() else "custom")
