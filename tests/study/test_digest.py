import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import tvopt
from benchmarks import workloads
from tvopt.network.links import Links
from tvopt.study.digest import digest
from tvopt.study.sampled_problem import SampledProblem
from tvopt.study.trial import Options

OPTIONS = Options(start=None, reference=True, reference_options=None, keep=None, certify=False)


def key(problem, signals):
    return SampledProblem(tvopt.Problem.from_cvxpy(problem, signals), [1.0, 2.0], OPTIONS).key


@pytest.mark.parametrize("name", ["lasso", "mpc", "dispatch", "logistic", "correlation"])
def test_two_builds_of_a_model_have_one_key(name):
    first, second = (getattr(workloads, name)() for _ in range(2))
    assert key(first.problem, first.signals) == key(second.problem, second.signals)


def test_models_that_differ_in_one_atom_have_their_own_keys():
    costs = [
        lambda x, p: cp.sum(cp.huber(x - p, 1)),
        lambda x, p: cp.sum(cp.huber(x - p, 2)),
        lambda x, p: cp.pnorm(x - p, 3),
        lambda x, p: cp.pnorm(x - p, 4),
        lambda x, p: cp.norm1(x - cp.sum_largest(p, 1)),
        lambda x, p: cp.norm1(x - cp.sum_largest(p, 2)),
        lambda x, p: cp.norm1(x - cp.exp(p)),
        lambda x, p: cp.norm1(x - cp.log(p)),
        lambda x, p: cp.norm1(x - cp.logistic(p)),
        lambda x, p: cp.norm1(x - cp.pnorm(p, 3)),
        lambda x, p: cp.norm1(x - cp.pnorm(p, 4)),
    ]

    def keys():
        x, p = cp.Variable(3), cp.Parameter(3)
        signals = {p: lambda t: t + np.arange(3)}
        return [key(cp.Problem(cp.Minimize(cost(x, p))), signals) for cost in costs]

    assert len(set(keys())) == len(costs)
    assert keys() == keys()


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda t: k * t,
        lambda k: {"rows": [np.full(2000, k)]},
        lambda k: pd.Series([1.0, k], pd.date_range("2020", periods=2)),
        lambda k: sp.csr_array([[0, k]]),
        lambda k: np.random.default_rng(k),
        lambda k: tvopt.ADMM(iterations=k),
        lambda k: tvopt.Table([0, k], [0, 1]),
    ],
)
def test_a_digest_follows_content(make):
    assert digest(make(1)) == digest(make(1)) != digest(make(2))


def test_a_case_has_the_digest_that_saved_studies_hold():
    """Else their folders are refused once `build` is edited. Never change the expected value."""
    x, p = cp.Variable(3), cp.Parameter(3)
    cost = cp.sum_squares(x - cp.normNuc(cp.diag(p))) + cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost), [x <= 2])
    moving = tvopt.Problem.from_cvxpy(problem, {p: lambda t: t + np.arange(3)})
    content = SampledProblem(moving, [1.0, 2.0], OPTIONS).content(tvopt.ADMM(iterations=3), Links())
    assert content == "ded904f9a4aa05ac8289e6f05da6e7e1"
