"""Traces the user's objective and largest constraint violation at a decision."""

import math

import numpy as np

from tvopt.engine.vector import Out, Vector, apply, concatenate
from tvopt.functions import NEG_LOG_DET, NONPOS, PRODUCT, PSD, SQUARE
from tvopt.jit.kernel import Floats, kernel
from tvopt.model.model import Valuation
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth


def measure(values: Values, x: Vector, terms: Terms | None = None) -> tuple[Vector, Vector]:
    """`x` holds the user's unknowns, then the auxiliary ones if the method keeps them.

    `terms` may leave out some of the model's. What was lowered to cones always counts.
    """
    model = values.model
    lowered = np.array([origin.is_lowered for origin in model.origins])
    terms = (model.terms if terms is None else terms).where(lambda term: ~lowered[term.origins])
    if len(x) < model.size:
        terms = terms.where(lambda term: ~term.touches(model.auxiliary))

    cost, violations = cost_and_violations(terms, values, x)
    if model.valuation is not None:
        found = _valuate(model.valuation, values, x[: model.user_size])
        cost, violations = cost + found[:1], [*violations, found[1:]]
    if model.measure_lowered is not None:
        theta = values.parameters()
        found = apply(model.measure_lowered, Out(2, finite=False), x[: model.user_size], theta)
        cost, violations = cost + found[:1], [*violations, found[1:]]
    return cost * model.sign, concatenate(violations).max()


def cost_and_violations(terms: Terms, values: Values, x: Vector) -> tuple[Vector, list[Vector]]:
    """The sum of the terms that are costs, and how far x is outside each set and domain."""
    cost, violations = Vector.zeros(1), [Vector.zeros(1)]
    for term in terms:
        if term.function.is_set:
            violations.append(_each_group(term, values, x).max())
        elif term.function == PRODUCT:
            cost += _quadratic_form(term, values, x)
        elif term.function == SQUARE:
            y = values.evaluate(term.argument, x).stored()
            cost += y.dot(values.vector(term.weight) * y)
        elif term.function.on_half_line or term.function == NEG_LOG_DET:
            inside, outside = _on_domain(term, values, x)
            cost, violations = cost + inside, [*violations, outside]
        else:
            cost += _each_group(term, values, x).dot(values.vector(term.weight))
    return cost, violations


def _valuate(valuation: Valuation, values: Values, x: Vector) -> Vector:
    """The cost and the violation."""
    known = x.scattered(np.arange(len(x)), valuation.size)
    for columns, term in valuation.steps:
        y, out = values.evaluate(term.argument, known), Out(term.count, finite=False)
        found = apply(term.function.value, out, y, *values.tail(term))
        known += found.scattered(columns, valuation.size)
    cost, excesses = (values.evaluate(a, known) for a in (valuation.cost, valuation.excesses))
    return apply(_infinite_for_nan, Out(2, finite=False), cost, excesses.max())


@kernel
def _infinite_for_nan(out: Floats, cost: float, violation: float) -> None:
    out[0] = math.inf if math.isnan(cost) else cost
    out[1] = math.inf if math.isnan(violation) else violation


def _each_group(term: Term, values: Values, x: Vector) -> Vector:
    y = values.evaluate(term.argument, x)
    return apply(term.function.value, Out(term.count), y, *values.tail(term))


def _on_domain(term: Term, values: Values, x: Vector) -> tuple[Vector, Vector]:
    """An argument outside the domain counts as the nearest point of it, and as a violation."""
    y, tail = values.evaluate(term.argument, x).stored(), values.tail(term)
    if term.function.on_half_line:
        outside, y = -y, apply(NONPOS.value, Out(len(y)), y)
    else:  # the value is infinite at the nearest point too
        outside = apply(PSD.value, Out(term.count), y, *tail)
    each = apply(term.function.value, Out(term.count, finite=False), y, *tail)
    return apply(_weighted_total, Out(1), each, values.vector(term.weight)), outside.max()


@kernel
def _weighted_total(out: Floats, costs: Floats, weights: Floats) -> None:
    out[0] = 0.0
    for i in range(len(costs)):
        if weights[i] != 0.0:  # the cost may be infinite
            out[0] += weights[i] * costs[i]


def _quadratic_form(term: Term, values: Values, x: Vector) -> Vector:
    """By the trapezoid rule, which is exact here and costs one matrix product."""
    f, origin = Smooth(Terms([term]), len(x), values), Vector.zeros(len(x))
    at_origin = _each_group(term, values, origin).dot(values.vector(term.weight))
    return at_origin + 0.5 * x.dot(f.gradient(x) + f.gradient(origin))
