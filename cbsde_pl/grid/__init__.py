"""The scheme on a grid, for up to three continuous coordinates. It needs no network."""
