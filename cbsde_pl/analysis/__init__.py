"""What is computed from a finished run, or beside it: the check, the backtest and finite differences."""
