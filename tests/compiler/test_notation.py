"""An expression prints as it was written."""

import cvxpy as cp
import numpy as np
import pytest

from tvopt.compiler.notation import describe

x, y, X = cp.Variable(3, name="x"), cp.Variable(3, name="y"), cp.Variable((3, 3), name="X")
q, b = cp.Parameter(name="q"), cp.Parameter(3, name="b")


@pytest.mark.parametrize(
    "text",
    [
        "(1 - q) * minimum(y, 0)",
        "X @ (x - b) - 2",
        "x - (y - b)",
        "x - 2 * (y + 1)",
        "-(x + y) / (2 * q)",
        "-x + y / q",
        "(X + X.T).T[:, 0]",
        "(x + y)[1:] - x[:-1]",
        "x[::2]",
        "(x - 1) ** 3",
        "(-x) ** 3",
        "sqrt(x) + square(y) + inv_pos(x)",
        "sum_squares(x - b) + sum_squares(y)",
        "quad_over_lin(x, q)",
        "multiply(b, x + 1)",
        "norm(X, axis=0) <= 1.5",
        "pnorm(x, 3) + norm1(x) + norm_inf(y)",
        "sum(huber(x, 2)) + sum_largest(x, 2)",
        "max(X, axis=1) == y",
        "geo_mean(x) >= q",
        "log_sum_exp(x) + matrix_frac(x, X)",
        "diag(x) - X >> 0",
        "X >> 0",
        "SOC(x[0], y)",
    ],
)
def test_an_expression_reads_as_its_source(text):
    assert describe(eval(text, vars(cp) | globals())) == text


def test_arrays_are_left_out():
    assert describe(np.ones((2, 3)) @ x - np.ones(2)) == "[…] @ x - […]"
    assert describe(x[[0, 2]]) == "x[[…]]"


def test_a_long_expression_is_cut_short():
    doubled = x
    for _ in range(12):
        doubled = cp.abs(doubled) + cp.exp(doubled)
    assert describe(doubled) == "abs(" * 12 + "x) + exp(x)) + exp(abs(x) + exp(x))) + ex…"
