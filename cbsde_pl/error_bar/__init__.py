"""The error of a price and of its hedge."""
