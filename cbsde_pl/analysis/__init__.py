"""A finished run and the paths of its strategy, which the error bar, the risk figures and the backtest share."""
