"""`Conflict`: the answer to why a sample has no solution."""

from collections.abc import Iterable
from typing import Any


class Conflict:
    """Constraints that contradict each other. A sample may have other conflicts too.

    As text, it names them with the entries that take part, the attributes and domains that do,
    and the parameters with their values.

    Attributes:
        constraints: The user's own objects, in the model's order. With the variables' attributes
            they have no solution, and less any one of them they have. The domain of the objective
            counts too, if the text names it.
        is_irreducible: False if a solve was inconclusive, so that some of them may be needless.
    """

    def __init__(self, constraints: Iterable[Any], is_irreducible: bool, text: str) -> None:
        self.constraints = list(constraints)
        self.is_irreducible = is_irreducible
        self._text = text

    def __repr__(self) -> str:
        return self._text
