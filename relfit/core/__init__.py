"""What every test stands on: checks, splits, tiles, estimates, inference and results."""
