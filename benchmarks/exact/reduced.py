"""Three workloads as an expert would hand them to a QP solver.

There is no auxiliary variable, the states are eliminated, and limits are two-sided. The numbers are
read from the models' constants.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.canonical import MovingMatrix, StandardForm
from benchmarks.replay import Recording


def mpc(recording: Recording) -> StandardForm:
    """Condensed: the stacked states are `free @ state + forced @ u`."""
    A, B = _arrays(recording.problem.constraints[1])
    horizon, size = recording.x.shape[1], recording.x.size
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    free = np.vstack(powers[1:])
    forced = sum(np.kron(np.eye(horizon, k=-k), powers[k] @ B) for k in range(horizon))
    misses = recording.table("state") @ free.T - np.tile(recording.table("target"), horizon)
    P = 2 * (forced.T @ forced + 0.1 * np.eye(size))
    limit = np.full(size, 0.5)
    return _form(P, 2 * misses @ forced, np.eye(size), -limit, limit)


def portfolio(recording: Recording) -> StandardForm:
    exposures, specific = _arrays(recording.problem.objective)
    P, n = 20 * (exposures.T @ exposures + np.diag(specific**2)), recording.x.size
    A = np.vstack([np.eye(n), np.ones(n)])
    return _form(P, -recording.table("mu"), A, np.r_[np.zeros(n), 1], np.r_[np.full(n, np.inf), 1])


def dispatch(recording: Recording) -> StandardForm:
    model, n, demand = recording.problem, recording.x.size, recording.table("demand")
    curvature, price = _arrays(model.objective)
    [capacity], (shift, ratings) = _arrays(model.constraints[1]), _arrays(model.constraints[3])
    A = sp.vstack([sp.eye(n), shift, np.ones(n)])
    lower, upper = (
        np.column_stack([np.tile(fixed, (len(demand), 1)), demand])
        for fixed in (np.r_[np.zeros(n), np.full(len(ratings), -np.inf)], np.r_[capacity, ratings])
    )
    return _form(np.diag(2 * curvature), price, A, lower, upper)


BY_HAND = {"mpc": mpc, "portfolio": portfolio, "dispatch": dispatch}


def _arrays(part: Any) -> list[Any]:
    return [each.value for each in part.constants() if each.ndim]


def _form(P: Any, q: np.ndarray, A: Any, lower: np.ndarray, upper: np.ndarray) -> StandardForm:
    return StandardForm(
        P=MovingMatrix.fixed(P),
        q=np.atleast_2d(q),
        A=MovingMatrix.fixed(A),
        lower=np.atleast_2d(lower),
        upper=np.atleast_2d(upper),
        read=lambda x, variable: x.reshape(variable.shape, order="F"),
    )
