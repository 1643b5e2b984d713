"""CVXPY's `derivative` and `backward`, for a model that `solve(method="tvopt")` has solved."""

from typing import Any

from tvopt.solve_method.binding import solved


def derivative(model: Any) -> None:
    """Sets each variable's `.delta` from the parameters', of which None stands for zeros.

    Like `backward`, it is of the model's last solve, and warns if that has a kink.
    """
    solver, unpacker, variables, parameters = solved(model)
    changes = {key: own.delta for own, key in parameters if own.delta is not None}
    with solver.differentiating(unpacker) as (derivatives, optimum):
        found = derivatives.changes(optimum, changes)
    for own, key in variables:
        own.delta = found[key]


def backward(model: Any) -> None:
    """Sets each parameter's `.gradient` from the variables', of which None stands for ones."""
    solver, unpacker, variables, parameters = solved(model)
    gradients = {key: 1.0 if own.gradient is None else own.gradient for own, key in variables}
    with solver.differentiating(unpacker) as (derivatives, optimum):
        found = derivatives.gradients(optimum, gradients, [key for _, key in parameters])
    for own, key in parameters:
        own.gradient = found[key]
