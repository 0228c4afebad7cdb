"""From quoted options to a local volatility that prices them. Arrays are NumPy's."""
