"""What is done with a solution: check, backtest, evaluation, report, finite differences."""
