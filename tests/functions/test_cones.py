"""The three-dimensional and second-order cones, by Moreau's decomposition.

u is the projection of v if u is in the cone, v - u is in its polar, and they are orthogonal.
Each membership is tested after a nudge of a few roundings toward the interior.
"""

import itertools

import numpy as np
from hypothesis import given

from tests.functions.calls import assert_within, generators, prox, wide
from tvopt.functions import EXP_CONE, POWER_CONE, SOC

NUDGE = 1e-14


def draw(rng, boundary):
    """Points of mixed scales, of one scale, with zeros, and near the curved boundary."""
    corners = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=3)))
    near = boundary * (1 + wide(rng, boundary.shape) * 1e-8)
    mixed = wide(rng, (400, 3)) * (rng.random((400, 3)) < 0.95)
    return np.vstack([corners, near, mixed, wide(rng, (200, 1)) * rng.standard_normal((200, 3))])


def decompose(cone, v, data=None):
    """Both parts, relative to the size of the point."""
    u = np.array(prox(cone, v, data=data))
    size = np.linalg.norm(v, axis=1, keepdims=True) + 1e-300
    u, w = u / size, (v - u) / size
    assert_within((u * w).sum(axis=1), NUDGE)
    return u, w


@given(generators)
def test_exponential_cone(rng):
    rho = rng.uniform(-30, 30, 100)
    rays = np.column_stack([rho, np.ones(100), np.exp(rho)])
    normals = np.column_stack([np.ones(100), 1 - rho, -np.exp(-rho)])
    u, w = decompose(EXP_CONE, draw(rng, np.vstack([rays, normals])))
    x, y, z = (u + NUDGE * np.array([-1, 1, 1])).T
    assert (x <= y * np.log(z / y)).all() and (y > 0).all()
    x, y, z = (w + NUDGE * np.array([1, -1, -1])).T
    assert (y <= x * (1 + np.log(-z / x))).all() and (x > 0).all()


@given(generators)
def test_power_cone(rng):
    alpha = rng.choice([1e-3, 0.1, 1 / 3, 0.5, 0.8, 0.999])
    weights = np.array([alpha, 1 - alpha])
    base = abs(wide(rng, (100, 2)))
    height = np.prod(base**weights, axis=1)
    boundary = [np.column_stack([base * factor, height]) for factor in (1, -weights)]
    u, w = decompose(POWER_CONE, draw(rng, np.vstack(boundary)), alpha)
    assert (np.prod((u[:, :2] + NUDGE) ** weights, axis=1) >= abs(u[:, 2]) - NUDGE).all()
    assert (
        np.prod(((NUDGE - w[:, :2]) / weights) ** weights, axis=1) >= abs(w[:, 2]) - NUDGE
    ).all()


@given(generators)
def test_second_order_cone(rng):
    base = wide(rng, (100, 2))
    height = rng.choice([-1, 1], 100) * np.hypot(*base.T)
    u, w = decompose(SOC, draw(rng, np.column_stack([height, base])))
    assert (np.hypot(u[:, 1], u[:, 2]) <= u[:, 0] + NUDGE).all()
    assert (np.hypot(w[:, 1], w[:, 2]) <= NUDGE - w[:, 0]).all()


def test_a_second_order_cone_of_one_entry_is_a_half_line():
    np.testing.assert_array_equal(prox(SOC, [[-2], [0], [3]]), [[0], [0], [3]])
