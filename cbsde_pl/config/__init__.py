"""YAML files and overrides, as a tree of keys and as checked settings."""
