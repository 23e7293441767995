"""The variance of an `Estimate`, for the layers above."""

from relfit.core.estimate import merged_pairs, standard_error, unit_totals

__all__ = ["merged_pairs", "standard_error", "unit_totals"]
