"""Funding and running payoffs. A new one is a `Driver` in a file of its own."""
