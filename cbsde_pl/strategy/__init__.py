"""The dual's strategy, for today's price alone: its dates, its moves, and what it earns along paths."""
