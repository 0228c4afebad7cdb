"""Random numbers, the time grid, the training points and their transitions."""
