"""Markets. A new one is a `Dynamics` in a file of its own."""
