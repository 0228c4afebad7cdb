"""The result object and the format of a run directory."""
