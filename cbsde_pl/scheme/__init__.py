"""The numerical scheme apart from training: its sizes, its grid and its regression targets."""
