"""What an oracle returns."""

from collections.abc import Callable
from typing import NamedTuple

from tvopt.engine.vector import Vector


class Solution(NamedTuple):
    """A minimizer. `duals(size)` traces its constraints' multipliers, for those who want them."""

    x: Vector
    duals: Callable[[int], Vector] = Vector.zeros
