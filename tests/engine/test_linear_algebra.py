"""Traced linear algebra against NumPy, on shapes that reach each kernel and each route."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.engine.program import Program
from tvopt.engine.tape import Tape
from tvopt.engine.vector import Vector
from tvopt.linalg.lanes import LANES
from tvopt.linalg.maps import Map
from tvopt.linalg.panels import add_panels, as_panels
from tvopt.linalg.spectrum import extreme_eigenvalues

rng = np.random.default_rng(0)


def random_sparse(height, width, density):
    return sp.random_array((height, width), density=density, random_state=rng, format="csr")


PRODUCTS = {
    "add_scaled": sp.diags_array(rng.random(200)),
    "add_panels": rng.standard_normal((37, 5)),
    "add_dense": rng.standard_normal((250, 201)),
    "add_bands": sp.diags_array([1.0, -2.0, 3.0], offsets=[-7, 0, 1], shape=(190, 200)),
    "add_sparse": random_sparse(150, 200, 0.03),
    "add_scattered": random_sparse(300, 200, 0.001),
}


@pytest.mark.parametrize("kernel", PRODUCTS)
def test_each_product_kernel(kernel):
    matrix, tape = PRODUCTS[kernel], Tape()
    x, offset = Vector.variable(np.zeros(matrix.shape[1]), tape.sample), rng.random(matrix.shape[0])
    y = (x.mapped(Map(matrix)) + offset).stored()
    program = Program(tape.cut())
    assert [each.action.__name__ for each in program.instructions] == [kernel]
    for _ in range(2):
        x.array[:] = rng.standard_normal(len(x))
        program.run()
        np.testing.assert_allclose(y.array, matrix @ x.array + offset, atol=1e-12)


SYSTEMS = {
    "dense": (rng.standard_normal((30, 12)), rng.standard_normal((3, 12))),
    "low rank": (rng.standard_normal((4, 90)), rng.standard_normal((2, 90))),
    "banded": (np.diff(np.eye(400), 2, axis=0), np.eye(400)[::50] + np.eye(400, k=1)[::50]),
    "banded, repeated rows": (
        np.diff(np.eye(900), axis=0),
        np.ones((2, 1)) * np.eye(900)[:2].sum(0),
    ),
    "chain of equalities": (np.eye(900)[::3], np.diff(np.eye(900), 2, axis=0)[::2]),
    "repeated rows": (rng.standard_normal((30, 12)), np.ones((2, 12))),
}


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("moves", [False, True])
def test_a_proximal_step_solves_its_linear_system(system, moves):
    R, E = SYSTEMS[system]
    x, target, size = cp.Variable(R.shape[1]), rng.standard_normal(len(R)), R.shape[1]
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: t) if moves else 2.0
    cost = weight * cp.sum_squares(sp.csr_array(R) @ x - target)
    problem = tvopt.Problem(cp.Minimize(cost), [sp.csr_array(E) @ x == 1])
    former, found = problem.track([1.0, 2.0], tvopt.ProximalPoint(step=0.5)).value(x)

    kkt = np.block([[4 * R.T @ R + 2 * np.eye(size), E.T], [E, np.zeros((len(E),) * 2)]])
    expected = np.linalg.lstsq(kkt, np.r_[4 * R.T @ target + 2 * former, np.ones(len(E))])[0]
    np.testing.assert_allclose(found, expected[:size], atol=1e-9)


def test_estimated_eigenvalues_err_on_the_safe_side():
    size = 5000  # the second difference has the eigenvalues 4 sin²(πk / 2n)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
    low, high = extreme_eigenvalues(np.full(size, 0.5), sp.csr_array((size, size)), difference)
    greatest = 0.5 + 4 * np.sin(np.pi * (size - 1) / (2 * size)) ** 2
    assert 0.45 < low <= 0.5
    assert greatest <= high < 1.02 * greatest


@pytest.mark.parametrize("height", [1, 4, 15, 16, 29, 50])
@pytest.mark.parametrize("width", [1, 4, 7])
def test_panels_of_any_shape(height, width):
    matrix, x, out = rng.random((height, width)), rng.random(width), np.zeros(height)
    add_panels(out, np.ones(height), as_panels(matrix), x, np.zeros(height + -height % LANES))
    np.testing.assert_allclose(out, 1 + matrix @ x)
