"""Trading a hedge along simulated or given prices."""
