"""The strong convexity that dual ascent needs, of a whole problem or of one agent's."""

import numpy as np

from tvopt.engine.control import halt, skip_if_at_most
from tvopt.engine.vector import unless
from tvopt.errors import MethodError
from tvopt.methods.base import Misfit
from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.wording import listed

_NOT_STRONGLY_CONVEX = "the objective is not strongly convex in {}; add a quadratic term there"
_FLAT = 1e-14  # the m/M up to which m counts as zero
_FLAT_WHEN_SCALED = 1e-12  # the same, for a Hessian with a unit diagonal


def quadratic_hessian(terms: Terms, values: Values) -> Hessian:
    """The Hessian of the quadratic terms, in the user's variables."""
    model = values.model
    own = terms.with_unknowns().where(is_quadratic).split_on(model.auxiliary)[1]
    return Smooth(own, model.user_size, values).floor


def check_variables(hessian: Hessian, model: Model, structural: bool = False) -> None:
    """Names the variables that lack curvature. With `structural`, only the pattern counts."""
    diagonal = hessian.main_diagonal.array
    flat = diagonal <= 0
    if not structural and not flat.any():
        flat |= curvature(hessian.scaled(diagonal**-0.5)).least.array[0] <= _FLAT_WHEN_SCALED
    if names := [each.name for each in model.variables if flat[each.span].any()]:
        raise Misfit(_NOT_STRONGLY_CONVEX.format(listed(names)))


def strong_curvature(hessian: Hessian, slack: float = 0.0) -> Curvature:
    """Traces m and M, and halts at a sample where m vanishes."""
    m, M = curvature(hessian, slack)
    message = _NOT_STRONGLY_CONVEX.format("every direction") + ". admm does not need that."
    unless(skip_if_at_most, (_FLAT * M - m, -np.finfo(float).tiny), halt, MethodError, message)
    return Curvature(m, M)
