"""The Greeks, the reserve and the barrier shift."""
