"""Chooses a method by weighing its rate of convergence against the cost of a step.

A gradient method lags by about M/m samples and ADMM by about √(M/m), so ADMM is the better one
when its step costs less than √(M/m) gradient steps.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tvopt.methods.admm import ADMM
from tvopt.methods.base import Splitting
from tvopt.methods.forward_backward import ForwardBackward, PrimalSplitting, ProjectedGradient
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.oracles.structure import Route
from tvopt.tuning.forward_backward import PrimalTuner

# Stands in for an M/m that is unknown or infinite: g usually supplies the missing curvature.
_USUAL_CONDITION = 100.0
_NEWTON_STEPS = 3.0  # in the prox of a smooth function that is not quadratic
_FACTORING_SPEED = 8.0  # of an operation in a factorization, beside one in a product
_BAND_SHARE = 0.25  # of a band, that the minimum-degree ordering really fills
_LARGEST_FACTOR = 3e7  # entries


def choose(model: Model, known: Values | None, moving: bool) -> tuple[Splitting, str]:
    """The split, and the reason in a few words. It never needs an inner solve."""
    gradient = ForwardBackward()._split(model)
    assert isinstance(gradient, PrimalSplitting)
    if reason := _against_gradient_steps(gradient):
        return ADMM()._split(model), reason

    if not any(each.has_slots for each in gradient.f.coefficients):
        known, moving = Values(model, model.generic), False
    condition = _condition(gradient, known) if known else math.inf
    said = f"rescaled, M/m = {condition:.3g}" if condition < math.inf else "M/m has no known bound"
    gain = math.sqrt(condition if condition < math.inf else _USUAL_CONDITION)
    if gain > _relative_cost(gradient, moving or not known):
        return ADMM()._split(model), f"{said}, so a linear system pays for itself"
    if all(model.origins[origin].is_constraint for origin in gradient.g.terms.origins):
        gradient = ProjectedGradient()._split(model)
    return gradient, f"{said}, and a gradient step gains the most for its cost"


def _against_gradient_steps(gradient: PrimalSplitting) -> str:
    model = gradient.model
    f = gradient.f
    if model.size > model.user_size or gradient.needs_inner_solve:
        return "g has no prox in closed form, but its terms have, one by one"
    if not f.where(lambda term: bool(term.function.smoothness)).columns(model.size).all():
        return "some variables have no curvature to set a gradient step by"
    if (gradient.g.structure.routes == Route.LINEAR_SYSTEM).any() and all(map(is_quadratic, f)):
        return "the linear system for the equalities can take f in as well"
    return ""


def _condition(gradient: PrimalSplitting, values: Values) -> float:
    """M/m after rescaling."""
    tuner = PrimalTuner(gradient)
    steps = tuner.trace_steps(values, tuner.tune(values.theta))
    m, M = (each.array[0] for each in steps.curvature)
    return M / m if m > 0 else math.inf


def _relative_cost(gradient: PrimalSplitting, refactors: bool) -> float:
    """Of a step of ADMM, in gradient steps."""
    model = gradient.model
    hessian = Smooth(gradient.f, model.size, Values(model, model.generic)).ceiling
    product = len(hessian.explicit.rows) + 2 * len(hessian.root.rows) + 10 * model.size
    factor = _factor_size(hessian)
    if factor > _LARGEST_FACTOR:
        return math.inf
    cost = (2.0 if all(map(is_quadratic, gradient.f)) else _NEWTON_STEPS) + 2 * factor / product
    if refactors:
        operations = (factor + len(hessian.root.rows)) * factor / model.size
        cost = 2 * cost + operations / (_FACTORING_SPEED * product)
    return cost


def _factor_size(hessian: Hessian) -> float:
    """A guess without factoring: the least of a dense, a low-rank and a banded factor."""
    size = hessian.size
    explicit = hessian.explicit
    root = hessian.root
    height = root.shape[0]
    dense = (size if len(explicit.rows) else min(size, height)) ** 2 / 2
    if dense <= len(explicit.rows) + len(root.rows):
        return dense
    rows, columns = np.r_[explicit.rows, size + root.rows], np.r_[explicit.columns, root.columns]
    graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), (size + height,) * 2)
    place = np.argsort(reverse_cuthill_mckee(graph))
    earliest = np.arange(size + height)
    ends = place[rows], place[columns]
    np.minimum.at(earliest, np.maximum(*ends), np.minimum(*ends))
    return min(dense, _BAND_SHARE * float((np.arange(size + height) - earliest).sum()))
