"""Features in, an `Estimate` out. No files, no printing."""
