"""Problems, dynamics, drivers, constraints and formulas: mathematics alone."""
