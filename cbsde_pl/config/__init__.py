"""From YAML and overrides to a problem and its settings."""
