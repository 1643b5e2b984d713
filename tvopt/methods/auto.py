"""Chooses a method by weighing its rate of convergence against the cost of a step."""

from tvopt.methods.admm import ADMM
from tvopt.methods.forward_backward import ForwardBackward, PrimalSplitting, ProjectedGradient
from tvopt.methods.splitting import Splitting
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth, is_quadratic
from tvopt.oracles.structure import Route

_WELL_CONDITIONED = 50.0


def choose(model: Model, known: Values | None, moving: bool) -> tuple[Splitting, str]:
    """The split, and the reason in a few words. It never needs an inner solve."""
    gradient = ForwardBackward()._split(model)
    assert isinstance(gradient, PrimalSplitting)
    if model.size > model.user_size or gradient.needs_inner_solve:
        return ADMM()._split(model), "g has no prox in closed form, but its terms have, one by one"
    if not gradient.f.where(lambda term: bool(term.function.smoothness)).columns(model.size).all():
        return ADMM()._split(model), "some variables have no curvature to set a gradient step by"
    if (gradient.g.structure.routes == Route.LINEAR_SYSTEM).any() and all(
        map(is_quadratic, gradient.f)
    ):
        return ADMM()._split(model), "the linear system for the equalities can take f in as well"

    reason = "a gradient step needs no factorization of the moving matrices"
    if known is not None:
        tuning = gradient.tune(known.theta)
        m, M = (
            each.array[0]
            for each in gradient.curvature(Smooth(gradient.f, model.size, known), tuning)
        )
        if m > 0 and _WELL_CONDITIONED * m < M and all(map(is_quadratic, gradient.f)):
            return ADMM()._split(
                model
            ), f"f is too ill-conditioned (M/m = {M / m:.3g}) for gradient steps"
        reason = "f is smooth and g has a prox in closed form, so a step is cheap"
    if all(model.origins[origin].is_constraint for origin in gradient.g.terms.origins):
        gradient = ProjectedGradient()._split(model)
    return gradient, reason
