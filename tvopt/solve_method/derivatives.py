"""CVXPY's `derivative` and `backward`, for a model that `solve(method="tvopt")` has solved."""

from typing import Any

from tvopt.solve_method.binding import solved


def derivative(model: Any) -> None:
    """Sets each variable's `.delta` from the parameters', of which None stands for zeros."""
    tracker, variables, parameters, _ = solved(model)
    changes = {key: own.delta for own, key in parameters if own.delta is not None}
    found = tracker.derivative(changes)
    for own, key in variables:
        own.delta = found[key]


def backward(model: Any) -> None:
    """Sets each parameter's `.gradient` from the variables', of which None stands for ones."""
    tracker, variables, parameters, _ = solved(model)
    gradients = {key: 1.0 if own.gradient is None else own.gradient for own, key in variables}
    found = tracker.backward(gradients, [key for _, key in parameters])
    for own, key in parameters:
        own.gradient = found[key]
