"""Back-tests and rolling optimizations with cvxportfolio, PyPortfolioOpt and skfolio."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxportfolio
import numpy as np
import pypfopt
import skfolio
from skfolio import model_selection, optimization

from benchmarks.programs.market import daily_returns

Options = dict[str, Any]
_YEAR, _MONTH = 252, 21


def back_test(options: Options, assets: int, days: int, horizon: int, factors: int) -> np.ndarray:
    """cvxportfolio keeps one model, and gives its parameters each day's forecasts."""
    returns = daily_returns(assets, 2 * _YEAR + days)
    prices = 100 * np.exp(returns.cumsum())
    volumes = 5e7 * np.exp(40 * returns.abs())
    risk = cvxportfolio.FullCovariance()
    if factors:
        risk = cvxportfolio.FactorModelCovariance(num_factors=factors)
    costs = cvxportfolio.StocksTransactionCost() + cvxportfolio.StocksHoldingCost()
    policy = cvxportfolio.MultiPeriodOptimization(
        cvxportfolio.ReturnsForecast() - 4 * risk - costs,
        [cvxportfolio.LeverageLimit(2)],
        planning_horizon=horizon,
        **options,
    )
    with tempfile.TemporaryDirectory() as folder:
        data = cvxportfolio.UserProvidedMarketData(
            returns.assign(cash=5e-5), volumes, prices, cash_key="cash", base_location=folder
        )
        simulator = cvxportfolio.StockMarketSimulator(
            market_data=data, round_trades=False, base_location=folder
        )
        return simulator.backtest(policy, returns.index[2 * _YEAR - 1]).w.to_numpy()


def monthly(options: Options, assets: int, months: int, aim: str) -> np.ndarray:
    """PyPortfolioOpt builds a model for each window."""
    returns, chosen = daily_returns(assets, 2 * _YEAR + months * _MONTH), []
    for start in range(0, months * _MONTH, _MONTH):
        past = returns[start : start + 2 * _YEAR]
        if aim == "min_cvar":
            model = pypfopt.EfficientCVaR(_YEAR * past.mean(), past, solver_options=options)
        else:
            moments = _YEAR * past.mean(), _YEAR * past.cov()
            model = pypfopt.EfficientFrontier(*moments, solver_options=options)
        getattr(model, aim)()
        chosen.append(model.weights)
    return np.array(chosen)


def walk_forward(options: Options, estimator: Callable[..., Any], **settings: Any) -> np.ndarray:
    """skfolio builds a model for each fold."""
    model = estimator(solver_params=options or None, **settings)
    folds = model_selection.WalkForward(test_size=_MONTH, train_size=_YEAR)
    held = model_selection.cross_val_predict(model, daily_returns(25, 4 * _YEAR), cv=folds)
    return np.array([each.weights for each in held])


_mean_risk = partial(walk_forward, estimator=optimization.MeanRisk)

PROGRAMS = {
    "cvxportfolio, 25 assets": partial(back_test, assets=25, days=60, horizon=1, factors=0),
    "cvxportfolio, 3 periods": partial(back_test, assets=25, days=60, horizon=3, factors=0),
    "cvxportfolio, 200 by factors": partial(back_test, assets=200, days=15, horizon=1, factors=8),
    "cvxportfolio, 200 in full": partial(back_test, assets=200, days=15, horizon=1, factors=0),
    "PyPortfolioOpt, variance": partial(monthly, assets=25, months=36, aim="min_volatility"),
    "PyPortfolioOpt, 200 assets": partial(monthly, assets=200, months=15, aim="min_volatility"),
    "PyPortfolioOpt, Sharpe": partial(monthly, assets=25, months=36, aim="max_sharpe"),
    "PyPortfolioOpt, CVaR": partial(monthly, assets=25, months=36, aim="min_cvar"),
    "skfolio, variance": _mean_risk,
    "skfolio, CVaR": partial(_mean_risk, risk_measure=skfolio.RiskMeasure.CVAR),
    "skfolio, risk parity": partial(walk_forward, estimator=optimization.RiskBudgeting),
}
