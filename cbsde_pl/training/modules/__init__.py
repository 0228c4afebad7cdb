"""The LightningModules, each with its loss."""
