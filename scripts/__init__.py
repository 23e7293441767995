"""Training, benchmarks and studies. Run one from the repository's root: `python -m scripts.NAME --help`."""
