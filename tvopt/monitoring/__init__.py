"""Says how a running method is doing: how far it lags, and whether there is a solution."""
