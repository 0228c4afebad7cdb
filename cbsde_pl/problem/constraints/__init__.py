"""Limits on the hedge. A new one is a `Constraint` in a file of its own."""
