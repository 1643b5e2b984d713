"""Each conflict is checked by CVXPY: infeasible as given, and feasible less any one constraint."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.conflicts.conditions import Conditions
from tvopt.status import INACCURATE, OPTIMAL

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")


def is_feasible(constraints):
    model = cp.Problem(cp.Minimize(0), constraints)
    model.solve(cp.CLARABEL, ignore_dpp=True)
    assert model.status in ("optimal", "infeasible")
    return model.status == "optimal"


def assert_irreducible(constraints, given=()):
    assert not is_feasible([*constraints, *given])
    for k in range(len(constraints)):
        assert is_feasible([*constraints[:k], *constraints[k + 1 :], *given])


def conflict_of(constraints, cost=0):
    return tvopt.conflict(cp.Problem(cp.Minimize(cost), constraints))


def positions(conflict, constraints):
    return [[id(each) for each in constraints].index(id(each)) for each in conflict.constraints]


def mixed_constraints(seed, x, cones, scale=lambda: 1.0):
    """Random sets of every kind around different centers, so that few points are in all."""
    rng = np.random.default_rng(seed)

    def at_most(left, right):
        factor = scale()
        return factor * left <= factor * right

    kinds = [
        lambda y: at_most(rng.standard_normal((2, 4)) @ y, 0.1),
        lambda y: at_most(cp.abs(y), 2.5),
        lambda y: at_most(cp.norm1(y), 6),
        lambda y: scale() * (rng.standard_normal(4) @ y) == 0,
    ]
    if cones:
        kinds += [
            lambda y: at_most(cp.norm(y), 3),
            lambda y: at_most(cp.sum_squares(y[:3]), 6),
            lambda y: at_most(cp.log_sum_exp(y), 2),
            lambda y: scale() * cp.bmat([[2 + y[0], y[1]], [y[1], 2 + y[2]]]) >> 0,
            lambda y: cp.PowCone3D(y[0] + 2, y[1] + 2, y[3], 0.3),
        ]
    return [kinds[k % len(kinds)](x - rng.standard_normal(4)) for k in range(18)]


@pytest.mark.parametrize("cones", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_random_conflicts_are_irreducible_in_any_units(seed, cones):
    x, rng = cp.Variable(4), np.random.default_rng(seed)
    plain = mixed_constraints(seed, x, cones)
    in_units = cp.multiply(10 ** rng.uniform(-9, 9, 4), x)
    scaled = mixed_constraints(seed, in_units, cones, lambda: 10 ** rng.uniform(-9, 9))
    for constraints in (plain, scaled):
        conflict = conflict_of(constraints, cp.sum_squares(x))
        assert (conflict is None) == is_feasible(plain)
        if conflict is not None:
            assert conflict.is_irreducible
            assert_irreducible([plain[k] for k in positions(conflict, constraints)])


def braking(stages, wall):
    """A cart that cannot stop before the wall, written stage by stage."""
    state, force = cp.Variable((2, stages + 1), name="state"), cp.Variable(stages, name="force")
    start = cp.Parameter(2, name="start", value=[0.0, 3.0])
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
    constraints = [state[:, 0] == start]
    for k in range(stages):
        constraints += [state[:, k + 1] == A @ state[:, k] + B * force[k]]
        constraints += [cp.abs(force[k]) <= 1, state[0, k + 1] <= wall]
    return constraints


def test_a_long_horizon_takes_far_fewer_solves_than_it_has_constraints(monkeypatch):
    solves, status = [], Conditions.status
    monkeypatch.setattr(Conditions, "status", lambda *both: solves.append(1) or status(*both))
    constraints = braking(200, wall=1.0)
    conflict = conflict_of(constraints)
    assert_irreducible(conflict.constraints)
    assert len(solves) < len(constraints) / 4
    assert "start[0] = 0, start[1] = 3" in str(conflict)


def test_the_text_has_the_entries_attributes_and_values_that_take_part():
    x, other = cp.Variable((2, 3), name="x", nonneg=True), cp.Variable(name="other", nonneg=True)
    room = cp.Parameter((2, 3), name="room")
    room.value = np.array([[1, 2, 3], [-0.25, 5, 6]])
    price = cp.Parameter(name="price", value=7.0)
    conflict = conflict_of([x <= room, other <= price], price * cp.sum(x))
    assert str(conflict).splitlines() == [
        "These cannot all hold:",
        "  x <= room, at [1, 0]",
        "  the attributes of x (nonneg), at x[1, 0]",
        "with",
        "  room[1, 0] = -0.25",
    ]


def test_many_entries_take_part_and_the_others_are_left_out():
    x = cp.Variable(500, name="x")
    text = str(conflict_of([cp.sum(x[100:400]) >= 301, x <= 1]))
    assert "x <= 1, at [100], [101], [102], [103], [104], [105] and 294 more" in text


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -cp.log(x),
        lambda x: -cp.entr(x),
        lambda x: -cp.sqrt(x),
        lambda x: cp.power(x, 1.5),
        cp.inv_pos,
        lambda x: -cp.geo_mean(x),
        lambda x: -cp.log_det(cp.diag(x)),
    ],
)
def test_the_domain_of_the_objective_is_named(cost):
    x = cp.Variable(3, name="x")
    harmless, negative = x <= 5, x[1] <= -1
    conflict = conflict_of([harmless, negative], cp.sum(cost(x)))
    assert conflict.constraints == [negative] and "the domain of" in str(conflict)


def test_the_objective_is_left_out_where_the_constraints_suffice():
    x = cp.Variable(name="x")
    conflict = conflict_of([x <= -2, x >= -1], -cp.log(x))
    assert_irreducible(conflict.constraints)
    assert "domain" not in str(conflict)


def test_the_domain_of_an_atom_in_a_constraint_is_named():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    conflict = conflict_of([cp.sqrt(x) >= y, x <= -1, y <= 3])
    assert_irreducible(conflict.constraints)
    assert "by the domain of its atoms" in str(conflict)


def test_attributes_alone_can_be_at_fault():
    low = cp.Parameter(2, name="low", value=[0.0, 2.0])
    x = cp.Variable(2, name="x", bounds=[low, 1])
    conflict = conflict_of([cp.sum(x) <= 10])
    assert conflict.constraints == [] and "x[1]" in str(conflict) and "low[1] = 2" in str(conflict)


def test_a_semidefinite_variable_and_a_complex_one():
    X, z = cp.Variable((2, 2), name="X", PSD=True), cp.Variable(2, name="z", complex=True)
    conflict = conflict_of([cp.diag(X) <= 1, X[0, 1] == 2, cp.trace(X) >= 0.5])
    assert_irreducible(conflict.constraints)
    assert "X (PSD)" in str(conflict)
    conflict = conflict_of([z == np.array([0.5, 2j]), cp.abs(z) <= 1, cp.real(z) <= 4])
    assert_irreducible(conflict.constraints)
    assert str(conflict).count("at [1]") == 2


@pytest.mark.parametrize(
    "alone", [lambda x, p: p >= 0, lambda x, p: cp.norm(x) <= p, lambda x, p: cp.norm1(x) <= 2 * p]
)
def test_one_constraint_can_be_at_fault_even_if_listed_twice(alone):
    x, p = cp.Variable(2), cp.Parameter(name="p", value=-1.0)
    culprit = alone(x, p)
    conflict = conflict_of([x <= 3, culprit, culprit, x >= -3])
    assert conflict.constraints == [culprit] and "p = -1" in str(conflict)


def test_infinite_limits_and_derived_or_called_parameters():
    x, rate = cp.Variable(2), cp.Parameter(name="rate", value=2.0)
    limit = cp.Parameter(2, name="limit", value=[np.inf, 1.0])
    need = cp.CallbackParam(lambda: 3.0, name="need")
    conflict = conflict_of([x <= limit, x >= cp.square(rate) * need])
    assert len(conflict.constraints) == 2
    assert all(each in str(conflict) for each in ("limit[1] = 1", "rate = 2", "need = 3"))
    assert "inf" not in str(conflict)


def test_a_model_whose_constraints_can_be_met_has_none():
    x = cp.Variable(2)
    assert conflict_of([x >= 1, cp.norm(x) <= 2]) is None
    assert conflict_of([x <= 1], cp.sum(x)) is None  # unbounded
    assert conflict_of([], cp.sum_squares(x)) is None
    assert x.value is None


def test_bad_models_are_refused():
    x = cp.Variable()
    with pytest.raises(tvopt.ModelError, match="limit has no value"):
        conflict_of([x <= cp.Parameter(name="limit")])
    with pytest.raises(tvopt.SignalError, match="gain"):
        conflict_of([x == 1 / cp.Parameter(name="gain", value=0.0)])
    with pytest.raises(tvopt.ModelError, match=r"cvxpy\.Problem"):
        tvopt.conflict([x <= 1])


def dispatch():
    power, demand = cp.Variable(4, name="power"), cp.Parameter(name="demand")
    culprits = [cp.sum(power) == demand, power[0] + power[1] <= 3, power[2] + power[3] <= 3]
    return power, demand, culprits


def assert_follows_the_samples(tracker, demand, culprits):
    assert tracker.conflict() is None
    tracker.step(0, {demand: 5.0})
    assert tracker.conflict() is None
    for t in range(1, 300):
        tracker.step(t, {demand: 7 + t / 1000})
        if tracker.status == "infeasible" and t > 1:
            break
    untouched = copy.deepcopy(tracker)
    conflict = tracker.conflict()
    assert conflict.constraints == culprits and f"demand = {7 + t / 1000:g}" in str(conflict)
    for each in (tracker, untouched):
        each.step(t + 1, {demand: 5.0})
    assert tracker.objective == untouched.objective and tracker.conflict() is None


@pytest.mark.parametrize("method", ["exact", "auto", "dual_ascent", tvopt.ADMM(predict=1)])
def test_a_tracker_explains_its_last_sample(method):
    power, demand, culprits = dispatch()
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(power)), [*culprits, power >= -9])
    assert_follows_the_samples(problem.tracker(method), demand, culprits)


def test_a_network_names_the_constraints_of_several_agents():
    power, demand, culprits = dispatch()
    cost = cp.Minimize(cp.sum_squares(power))
    agents = {k: tvopt.Problem(cost, [each, power >= -9]) for k, each in enumerate(culprits)}
    assert_follows_the_samples(tvopt.Network(agents).tracker(), demand, culprits)


def test_an_inconclusive_solve_is_owned_up_to(monkeypatch):
    power, demand, culprits = dispatch()
    demand.value, status = 7.0, Conditions.status

    def never_sure_of_a_solution(*both):
        return INACCURATE if status(*both) == OPTIMAL else status(*both)

    monkeypatch.setattr(Conditions, "status", never_sure_of_a_solution)
    conflict = conflict_of([*culprits, power >= -9])
    assert conflict.constraints == culprits
    assert not conflict.is_irreducible and "inconclusive" in str(conflict)

    demand.value = 5.0
    with pytest.raises(tvopt.Error, match="could tell"):
        conflict_of(culprits)


@pytest.mark.parametrize("outlier", [999.0, -5.0])
def test_an_outlier_among_many_values_is_shown(outlier):
    x, demand = cp.Variable(24), cp.Parameter(24, name="demand", value=np.full(24, 5.0))
    demand.value[13] = outlier
    text = str(tvopt.conflict(cp.Problem(cp.Minimize(0), [x >= demand, cp.sum(x) <= 100])))
    assert f"demand[13] = {outlier:g}" in text and "18 more between those" in text
