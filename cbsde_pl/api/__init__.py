"""The functions that put the layers together."""
