"""The size of a decision, variable by variable, so that distances need no units."""

import numpy as np

from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.tuning.scaling import stiffness

# A variable counts as at least this share of a typical one.
_LEAST_SHARE = 0.01
# The same for one that may be 0 at the solution, as a slack is, and so has no size of its own.
_SHARE_IF_VANISHING = 0.1


class Sizes:
    """The usual size of each variable. Variable v is `x[starts[v] : starts[v + 1]]`.

    Attributes:
        squares: The fading mean of each variable's squared norm.
        scales: Weights that make those comparable.
    """

    def __init__(self, model: Model) -> None:
        starts = np.unique([0, *(field.span.stop for field in model.variables)])
        self.starts = indices(starts)
        self.squares = np.zeros(len(starts) - 1)
        self.scales = np.ones(len(starts) - 1)

    def fit(self, values: Values) -> None:
        """Sets the scales from the curvature that each variable meets."""
        model = values.model
        starts = self.starts.astype(int)
        if len(self.scales) > 1:
            own = stiffness(model.terms.with_unknowns(), model.size, values)
            means = np.add.reduceat(np.log(own[: model.user_size]), starts[:-1]) / np.diff(starts)
            self.scales[:] = np.exp(means - means.max())

    @property
    def operands(self) -> tuple[Array, Array, Array]:
        return self.squares, self.starts, self.scales


@routine
def remember_sizes(squares: Floats, starts: Indices, x: Floats, rate: float) -> None:
    for v in range(len(squares)):
        squares[v] += rate * (_square(x, starts, v) - squares[v])


@kernel
def relative_distance(
    out: Floats, x: Floats, other: Floats, squares: Floats, starts: Indices, scales: Floats
) -> None:
    """A mean, over entries, of their variable's distance beside its size.

    It is of fourth powers, so that a small variable that is far off is not drowned out.
    """
    typical = 0.0
    for v in range(len(squares)):
        typical += scales[v] * max(squares[v], _square(other, starts, v)) / len(x)
    total = 0.0
    for v in range(len(squares)):
        count = starts[v + 1] - starts[v]
        distance = 0.0
        for j in range(starts[v], starts[v + 1]):
            distance += (x[j] - other[j]) ** 2
        may_vanish = _square(other, starts, v) < distance
        share = _SHARE_IF_VANISHING if may_vanish else _LEAST_SHARE
        least = share**2 * typical * count / scales[v]
        size = max(squares[v], _square(x, starts, v), _square(other, starts, v), least)
        if distance > 0.0:
            total += count * (distance / size) ** 2
    out[0] = (total / len(x)) ** 0.25


@routine
def _square(x: Floats, starts: Indices, v: int) -> float:
    total = 0.0
    for j in range(starts[v], starts[v + 1]):
        total += x[j] ** 2
    return total
