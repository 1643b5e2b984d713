"""A made-up stock market with a few sectors."""

import numpy as np
import pandas as pd


def daily_returns(assets: int, days: int) -> pd.DataFrame:
    rng = np.random.default_rng(assets)
    sectors = 0.006 * rng.standard_t(5, (days, 6))
    market = np.outer(0.007 * rng.standard_t(5, days), rng.uniform(0.6, 1.4, assets))
    own = rng.normal(6e-4, rng.uniform(0.006, 0.02, assets), (days, assets))
    dates = pd.date_range("2015-01-05", periods=days, freq="B", tz="UTC")
    returns = market + sectors[:, np.arange(assets) % 6] + own
    return pd.DataFrame(returns, dates).add_prefix("stock ")
