"""Sizes beyond which input is refused at once. All lie well above real use."""

MAX_DIMENSION = 1_000
MAX_DATES = 10_000
MAX_STEPS = 100_000
