"""The figures that papers report."""
