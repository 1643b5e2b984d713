"""With a cap of 1, a Hessian is the identity less the Jacobian of the prox."""

import numpy as np
import pytest

from tests.functions.calls import prox, starts_of
from tvopt import functions as fn
from tvopt.solver.hessians import OF_ENTRIES, OF_GROUPS

WEIGHT, NUDGE = 0.7, 1e-6


@pytest.mark.parametrize(
    "function, data",
    [
        *((fn.POWER, [p]) for p in (1.5, 3.0, 0.5, 0.2, -1.0)),
        *((function, [p]) for function in (fn.ABS_POWER, fn.POS_POWER) for p in (1.5, 4.0)),
        *((function, []) for function in (fn.EXP, fn.NEG_LOG, fn.NEG_ENTR, fn.LOGISTIC)),
    ],
)
def test_of_entries(function, data):
    v, ones = np.linspace(-3, 3, 12), np.ones(12)
    below, u, above = (prox(function, v + h, WEIGHT, *data) for h in (-NUDGE, 0, NUDGE))
    found = np.zeros(12)
    OF_ENTRIES[function](found, u, ones, WEIGHT * ones, *(each * ones for each in data))
    np.testing.assert_allclose(found, 1 - (above - below) / (2 * NUDGE), atol=1e-8)


@pytest.mark.parametrize(
    "function, weight", [(fn.PSD, None), (fn.NEG_LOG_DET, WEIGHT), (fn.NEG_LOG_DET, 0.0)]
)
def test_of_a_spectrum(function, weight):
    v, nudges = np.random.default_rng(0).standard_normal(10), NUDGE * np.eye(10)
    [u] = prox(function, [v], weight)
    below, above = (np.array(prox(function, v + h, weight)) for h in (-nudges, nudges))
    diagonal, directions, weights = np.zeros(10), np.zeros(100), np.zeros(10)
    tail = starts_of([v]), np.zeros(10 * function.workspace + 64)
    OF_GROUPS[function].kernel(diagonal, directions, weights, u, v - u, np.ones(10), *tail)
    E = directions.reshape(10, 10)
    expected = np.eye(10) - (above - below) / (2 * NUDGE)
    np.testing.assert_allclose(np.diag(diagonal) + E.T * weights @ E, expected, atol=1e-8)
