"""Samples in, an `Estimate` for each model out. No files, no printing."""
