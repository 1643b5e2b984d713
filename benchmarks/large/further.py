"""Four large models of other shapes, to which the solver has not been tuned."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.applications import Application, World


def hydro(dams: int = 20, hours: int = 168) -> Application:
    """A week's releases down a river, in millions of m³. A turbine's yield is concave."""
    rng = np.random.default_rng(30)
    volume, most = rng.uniform(2, 30, (dams, 1)), rng.uniform(0.2, 0.8, (dams, 1))
    release = cp.Variable((dams, hours), nonneg=True, name="release")
    spill, level = cp.Variable((dams, hours), nonneg=True), cp.Variable((dams, hours + 1))
    price = cp.Parameter(hours, nonneg=True, name="price")
    rain, stored = cp.Parameter((dams, hours), name="rain"), cp.Parameter(dams, name="stored")
    downhill = sp.eye_array(dams, k=-1) - sp.eye_array(dams)
    megawatts = rng.uniform(30, 120, dams) @ cp.power(release / most, 0.8)
    rules = [level[:, 0] == stored, cp.diff(level, axis=1) == rain + downhill @ (release + spill)]
    rules += [release <= most, level[:, 1:] >= 0.1 * volume, level[:, 1:] <= volume]
    rules += [level[:, -1] >= 0.5 * volume[:, 0]]

    def world() -> World:
        t, now = np.arange(hours + 100), 0.6 * volume[:, 0]
        prices = 60 + 25 * np.sin(2 * np.pi * t / 24) + rng.normal(0, 5, len(t))
        rains = 0.02 * rng.lognormal(0, 0.4, (dams, len(t)))
        for k in range(100):
            ahead = slice(k, k + hours)
            plan = yield {price: prices[ahead], rain: rains[:, ahead], stored: now}
            now = np.minimum(now + rains[:, k] + downhill @ plan[:, 0], volume[:, 0])

    return Application(cp.Problem(cp.Maximize(price @ megawatts), rules), release, world, 20)


def supply_chain(products: int = 30, stores: int = 8, weeks: int = 20) -> Application:
    """A linear program in dollars: a plant's shared capacity, a depot, trucks, and lost sales."""
    rng = np.random.default_rng(31)
    made, depot = (cp.Variable((products, weeks), nonneg=True) for _ in range(2))
    sent, shelf, sold = (cp.Variable((products * stores, weeks), nonneg=True) for _ in range(3))
    demand = cp.Parameter((products * stores, weeks), nonneg=True, name="demand")
    opening = cp.Parameter((products * stores, 1), nonneg=True, name="opening")
    by_product = sp.kron(sp.eye_array(products), np.ones((1, stores)))
    by_store = sp.kron(rng.uniform(0.5, 2, (1, products)), sp.eye_array(stores))
    margin, hours = np.repeat(rng.uniform(5, 400, products), stores), rng.uniform(1, 3, products)
    before = sp.eye_array(weeks, k=1)
    rules = [depot == depot @ before + made - by_product @ sent, sold <= demand]
    rules += [shelf == (shelf + sent) @ before + opening @ np.eye(1, weeks) - sold]
    rules += [hours @ made <= 1100 * hours.sum() * stores, by_store @ sent <= 1600 * products]
    profit = cp.sum(margin @ (sold - 0.02 * shelf)) - 0.5 * cp.sum(depot) - 0.8 * cp.sum(sent)

    def world() -> World:
        usual = rng.uniform(400, 1600, (products * stores, 1))
        season = usual * (1 + 0.4 * np.sin(np.arange(weeks + 100) / 4))
        wanted, stock = season * rng.lognormal(0, 0.15, season.shape), usual
        for k in range(100):
            wanted[:, k : k + 3] *= rng.lognormal(0, 0.05, (len(usual), 3))
            plan = yield {demand: wanted[:, k : k + weeks].copy(), opening: stock}
            stock = np.maximum(stock - wanted[:, [k]], 0) + np.maximum(plan[:, [0]], 0)

    return Application(cp.Problem(cp.Maximize(profit), rules), sent, world, 20)


def option_surface(strikes: int = 120, expiries: int = 20) -> Application:
    """The call prices nearest to noisy quotes that leave no arbitrage, over strike or over time."""
    rng = np.random.default_rng(32)
    moneyness, years = np.linspace(0.6, 1.6, strikes)[:, None], np.linspace(0.05, 2, expiries)
    calls = cp.Variable((strikes, expiries), nonneg=True, name="calls")
    quotes = cp.Parameter((strikes, expiries), name="quotes")
    spreads = 0.02 + 0.3 * np.abs(moneyness - 1) + 0.02 * years
    slopes = cp.diff(calls, axis=0)
    rules = [slopes <= 0, cp.diff(slopes, axis=0) >= 0, cp.diff(calls, axis=1) >= 0]
    rules += [calls >= 100 * (1 - moneyness)]

    def world() -> World:
        volatility, noise = 0.2, rng.standard_normal(calls.shape)
        while True:
            volatility *= rng.lognormal(0, 0.003)
            noise = 0.98 * noise + 0.2 * rng.standard_normal(calls.shape)
            width = 0.55 * volatility * np.sqrt(years)
            fair = 100 * width * np.logaddexp(0, (1 - moneyness) / width)
            yield {quotes: fair + 0.3 * spreads * noise}

    misfit = cp.sum_squares((calls - quotes) / spreads)
    return Application(cp.Problem(cp.Minimize(misfit), rules), calls, world, 20)


def antenna(elements: int = 60, angles: int = 400) -> Application:
    """An array's quietest weights, with capped side lobes and nulls on two moving jammers."""
    rng = np.random.default_rng(33)
    places = 0.5 * np.arange(elements) + rng.uniform(-0.1, 0.1, elements)

    def responses(directions: np.ndarray) -> np.ndarray:
        """The real parts above the imaginary ones, for weights that are stacked likewise."""
        phases = np.exp(2j * np.pi * np.outer(np.sin(directions), places))
        return np.block([[phases.real, -phases.imag], [phases.imag, phases.real]])

    w, jammers = cp.Variable(2 * elements, name="w"), cp.Parameter((4, 2 * elements), name="jam")
    sides = np.linspace(0.06, np.pi / 2, angles // 2)
    lobes = cp.reshape(responses(np.r_[-sides, sides]) @ w, (2, angles), order="C")
    rules = [responses(np.zeros(1)) @ w == [1, 0], jammers @ w == 0, cp.norm(lobes, axis=0) <= 0.04]

    def world() -> World:
        for k in range(1000):
            yield {jammers: responses(np.array([0.3 + 0.001 * k, -0.7 + 0.002 * k]))}

    return Application(cp.Problem(cp.Minimize(cp.sum_squares(w)), rules), w, world, 30)


ORACLES = {
    hydro: (cp.CLARABEL, 1e-15),
    supply_chain: (cp.HIGHS, 1e-9),
    option_surface: (cp.CLARABEL, 1e-15),
    antenna: (cp.CLARABEL, 1e-15),
}
