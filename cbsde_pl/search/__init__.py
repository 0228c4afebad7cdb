"""The search for the move that attains a facelift."""
