"""Finds how far to go along a Newton step on the augmented Lagrangian, by its slopes alone."""

from tvopt.functions.arithmetic import add_multiple, clip
from tvopt.jit.kernel import Floats, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver.scaling import Units
from tvopt.solver.settings import FLAT_ENOUGH, MOST_TRIALS, SAFEGUARD


class Search(Record):
    """The lengths `low` and `high` bracket the minimum."""

    length: float
    trials: int
    flat: float  # the slope that ends it
    low: float
    low_slope: float
    high: float
    high_slope: float


@kernel
def begin(search: Search, x: Floats, dx: Floats, gradient: Floats, units: Units) -> None:
    """The first trial is the whole step."""
    search.low, search.low_slope = 0.0, _slope(dx, gradient, units)
    search.flat = -FLAT_ENOUGH * search.low_slope
    search.length, search.trials = 1.0, 0
    add_multiple(x, 1.0, dx)


@kernel
def is_over(search: Search, x: Floats, dx: Floats, gradient: Floats, units: Units) -> bool:
    """Given the gradient at this trial. If it is not, x moves to the next one."""
    length, slope = search.length, _slope(dx, gradient, units)
    search.trials += 1
    is_flat = slope <= search.flat and (length == 1.0 or slope >= -search.flat)
    if is_flat or search.trials > MOST_TRIALS:
        return True
    if slope < 0.0:
        search.low, search.low_slope = length, slope
    else:
        search.high, search.high_slope = length, slope
    share = clip(
        search.low_slope / (search.low_slope - search.high_slope), SAFEGUARD, 1 - SAFEGUARD
    )
    search.length = search.low + share * (search.high - search.low)
    add_multiple(x, search.length - length, dx)
    return False


@routine
def _slope(dx: Floats, gradient: Floats, units: Units) -> float:
    """With each independent block in its own unit of cost."""
    total = 0.0
    for j in range(len(dx)):
        total += dx[j] * gradient[j] / (units.columns[j] * units.gradients[j])
    return total
