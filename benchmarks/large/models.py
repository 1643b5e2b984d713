"""Eight large applications, in the form of `benchmarks.applications`."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.applications import Application, World, discretize


class Market(NamedTuple):
    loadings: np.ndarray  # by factor and asset
    own_risk: np.ndarray  # each asset's volatility beside the factors
    returns: np.ndarray  # by day and asset
    outlook: np.ndarray  # expected returns, which fade within a week or two

    @classmethod
    def simulate(cls, assets: int, factors: int, days: int, seed: int) -> "Market":
        normal, uniform = (rng := np.random.default_rng(seed)).standard_normal, rng.uniform
        loadings = 0.003 * normal((factors, assets))
        loadings[0] = 0.01 * uniform(0.5, 1.5, assets)  # the market as a whole
        own_risk = uniform(0.01, 0.025, assets)
        returns = normal((days, factors)) @ loadings + own_risk * normal((days, assets))
        news = 5e-4 * normal((days, assets))
        outlook = itertools.accumulate(news, lambda old, new: 0.9 * old + 0.44 * new)
        return cls(loadings, own_risk, returns, np.array(list(outlook)))

    def variance(
        self, weights: cp.Expression, loadings: cp.Expression | np.ndarray
    ) -> cp.Expression:
        common = cp.sum_squares(loadings @ weights)
        return common + cp.sum_squares(cp.multiply(self.own_risk, weights))

    def overnight(self, weights: np.ndarray, day: int) -> np.ndarray:
        return weights * (1 + self.returns[day]) / (1 + weights @ self.returns[day])


def factor_portfolio(assets: int = 1000, factors: int = 30) -> Application:
    """Daily long and short positions under a cap on turnover. The risk model changes each month."""
    market = Market.simulate(assets, factors, days=200, seed=10)
    w, F = cp.Variable(assets, name="w"), cp.Parameter((factors, assets), name="F")
    mean, held = cp.Parameter(assets, name="mean"), cp.Parameter(assets, name="held")
    turnover, shorts = cp.norm1(w - held), cp.sum(cp.neg(w))
    utility = mean @ w - 5 * market.variance(w, F) - 5e-4 * turnover - 1e-4 * shorts
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 2, cp.abs(w) <= 0.02, cp.norm1(w - held) <= 0.2]

    def world() -> World:
        rng, book = np.random.default_rng(11), np.ones(assets) / assets
        for day, outlook in enumerate(market.outlook):
            if day % 21 == 0:
                estimate = market.loadings + 3e-4 * rng.standard_normal((factors, assets))
            book = market.overnight((yield {mean: outlook, F: estimate, held: book}), day)

    return Application(cp.Problem(cp.Maximize(utility), limits), w, world, 45)


def market_impact(assets: int = 200, periods: int = 3) -> Application:
    """A plan of several days' trades, each of which costs the 3/2 power of its size."""
    market = Market.simulate(assets, 15, days=200, seed=12)
    w = cp.Variable((periods, assets), name="w")
    mean, held = cp.Parameter(assets, name="mean"), cp.Parameter(assets, name="held")
    utility = 0
    for ahead, (before, after) in enumerate(
        itertools.pairwise([held, *(w[k] for k in range(periods))])
    ):
        traded = cp.abs(after - before)
        utility += 0.9**ahead * (mean @ after) - 5 * market.variance(after, market.loadings)
        utility -= 2e-4 * cp.sum(traded) + 0.3 * market.own_risk @ cp.power(traded, 1.5)

    def world() -> World:
        book = np.ones(assets) / assets
        for day, outlook in enumerate(market.outlook):
            plan = yield {mean: outlook, held: book}
            book = market.overnight(plan[0], day)

    invested = [w >= 0, cp.sum(w, axis=1) == 1]
    return Application(cp.Problem(cp.Maximize(utility), invested), w, world, 40)


def spring_chain(masses: int = 30, horizon: int = 30) -> Application:
    """MPC with dense dynamics: it calms a chain of masses and springs that is kicked at random."""
    one, none = np.eye(masses), np.zeros((masses, masses))
    stiffness = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A, B = discretize(np.block([[none, one], [-stiffness, none]]), np.vstack([none, one]), 0.5)
    x = cp.Variable((2 * masses, horizon + 1), name="x")  # positions, then speeds
    u, state = cp.Variable((masses, horizon), name="u"), cp.Parameter(2 * masses, name="state")
    motion = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u]
    limits = [cp.abs(u) <= 0.5, cp.abs(x[:masses, 1:]) <= 4]

    def world() -> World:
        rng, chain = np.random.default_rng(13), np.zeros(2 * masses)
        while True:
            chain = chain + np.r_[np.zeros(masses), rng.uniform(-0.6, 0.6, masses)]
            forces = yield {state: chain}
            chain = A @ chain + B @ forces[:, 0]

    effort = cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u))
    return Application(cp.Problem(effort, motion + limits), u, world, 60)


def day_ahead(buses: int = 120, hours: int = 24) -> Application:
    """An hourly linear program: the next day's dispatch on a grid, which may shed load."""
    rng, chords = np.random.default_rng(14), buses // 2
    tails = np.r_[np.arange(buses), rng.integers(buses, size=chords)]  # a ring, and chords of it
    heads = (tails + np.r_[np.ones(buses, int), rng.integers(2, 12, chords)]) % buses
    bus = sp.identity(buses, format="csr")
    incidence, plants = bus[tails] - bus[heads], bus[::4].T
    count = plants.shape[1]
    typical = rng.uniform(10, 60, (buses, 1))
    susceptance = 100 / 10 ** rng.uniform(-2, -0.5, len(tails))
    capacity, price = rng.uniform(150, 400, (count, 1)), rng.uniform(15, 60, count)

    power = cp.Variable((count, hours), name="power")
    angle = cp.Variable((buses, hours), name="angle")
    shed = cp.Variable((buses, hours), nonneg=True, name="shed")
    load, before = cp.Parameter((buses, hours), name="load"), cp.Parameter(count, name="before")
    flow, ramp = (sp.diags(susceptance) @ incidence) @ angle, 0.15 * capacity
    grid = [plants @ power + shed - load == incidence.T @ flow]
    grid += [flow <= 140, flow >= -140, angle[0] == 0]
    units = [power >= 0, power <= capacity, cp.abs(cp.diff(power, axis=1)) <= ramp]
    units += [cp.abs(power[:, 0] - before) <= ramp[:, 0]]

    def world() -> World:
        daily = 0.85 - 0.15 * np.cos(2 * np.pi * np.arange(300) / 24)
        loads = typical * (daily + 0.03 * np.random.default_rng(15).standard_normal((buses, 300)))
        output = 0.35 * capacity[:, 0]
        for hour in range(300 - hours):
            schedule = yield {load: loads[:, hour : hour + hours], before: output}
            output = schedule[:, 0]

    bill = cp.Minimize(cp.sum(price @ power) + 5000 * cp.sum(shed))
    return Application(cp.Problem(bill, grid + units), power, world, 20)


def charging_park(cars: int = 80, slots: int = 48) -> Application:
    """Charging by quarter hours for a flat load. A car's limits are zero while it is away."""
    rate = cp.Variable((cars, slots), nonneg=True, name="rate")
    plugged = cp.Parameter((cars, slots), nonneg=True, name="plugged")
    need, base = cp.Parameter(cars, nonneg=True, name="need"), cp.Parameter(slots, name="base")
    drawn, missed = cp.sum(rate, axis=0), cp.pos(need - 0.25 * cp.sum(rate, axis=1))
    unevenness = cp.sum_squares(drawn + base) / slots + 1e-2 * cp.sum_squares(rate)

    def world() -> World:
        rng, ahead = np.random.default_rng(16), np.arange(slots)
        stay, energy = np.zeros(cars, int), np.zeros(cars)
        for slot in itertools.count():
            arriving = np.flatnonzero((rng.random(cars) < (0.06 if slot else 0.6)) & (stay == 0))
            stay[arriving] = rng.integers(8, slots, len(arriving))
            energy[arriving] = rng.uniform(5, 35, len(arriving))
            present = (ahead < stay[:, None]).astype(float)
            building = 150 + 80 * np.sin((slot + ahead) / 15)
            rates = yield {plugged: present, need: energy.copy(), base: building}
            stay = (stay - 1).clip(0)
            energy = np.where(stay > 0, (energy - 0.25 * rates[:, 0]).clip(0), 0.0)

    cost = cp.Minimize(unevenness + 500 * cp.sum(missed))
    return Application(cp.Problem(cost, [rate <= 11 * plugged, drawn <= 300]), rate, world, 40)


def lasso_path(rows: int = 300, features: int = 1000) -> Application:
    """A regularization path, down to 1% of the weight at which the first feature enters."""
    normal = np.random.default_rng(17).standard_normal
    design = normal((rows, features))
    response = design[:, :30] @ normal(30) + normal(rows)
    beta, weight = cp.Variable(features, name="beta"), cp.Parameter(nonneg=True, name="weight")
    path = np.abs(design.T @ response).max() * np.geomspace(1, 0.01, 30)

    def world() -> World:
        for each in itertools.cycle(path):
            yield {weight: np.array(each)}

    misfit = 0.5 * cp.sum_squares(design @ beta - response)
    lasso = cp.Problem(cp.Minimize(misfit + weight * cp.norm1(beta)))
    return Application(lasso, beta, world, len(path))


def classifier(window: int = 1000, features: int = 50) -> Application:
    """A support vector machine on a window that slides by 20 examples, while the truth turns."""
    w, offset = cp.Variable(features, name="w"), cp.Variable(name="offset")
    labels = cp.Parameter(window, name="labels")
    signed = cp.Parameter((window, features), name="signed")  # the examples times their labels
    loss = cp.sum(cp.pos(1 - signed @ w - labels * offset)) / window

    def world() -> World:
        normal, length = np.random.default_rng(18).standard_normal, 4000
        examples = normal((length, features))
        normals = np.cos(np.add.outer(np.arange(length) / 1500, np.arange(features)))
        sides = np.sign(np.sum(examples * normals, axis=1) + 2 * normal(length))
        for first in range(0, length - window, 20):
            seen = slice(first, first + window)
            yield {signed: sides[seen, None] * examples[seen], labels: sides[seen]}

    return Application(cp.Problem(cp.Minimize(loss + 0.01 * cp.sum_squares(w))), w, world, 30)


def precision(size: int = 25) -> Application:
    """A sparse inverse of the last 120 days' correlations, by the graphical lasso."""
    X = cp.Variable((size, size), symmetric=True, name="X")
    S = cp.Parameter((size, size), name="S")
    deviance = cp.sum(cp.multiply(S, X)) - cp.log_det(X)

    def world() -> World:
        returns = Market.simulate(size, 4, days=400, seed=19).returns
        for first in range(len(returns) - 120):
            yield {S: np.corrcoef(returns[first : first + 120], rowvar=False)}

    return Application(cp.Problem(cp.Minimize(deviance + 0.05 * cp.sum(cp.abs(X)))), X, world, 20)


# The solver that records each, and its tolerance. SCS is too slow on most, and PIQP too rough.
ORACLES = {
    factor_portfolio: (cp.CLARABEL, 1e-15),
    market_impact: (cp.CLARABEL, 1e-15),  # it stalls earlier, with x right to about 1e-5
    spring_chain: (cp.CLARABEL, 1e-15),
    day_ahead: (cp.HIGHS, 1e-9),
    charging_park: (cp.CLARABEL, 1e-15),
    lasso_path: (cp.OSQP, 1e-10),  # an interior point is 2e-5 off where the first feature enters
    classifier: (cp.CLARABEL, 1e-15),
    precision: (cp.SCS, 1e-11),
}
