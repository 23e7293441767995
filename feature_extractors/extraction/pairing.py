"""Keeping paired sets in step."""

from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import PurePosixPath

import numpy as np

from feature_extractors.feature_set import FeatureSet


def align(sets: Mapping[str, FeatureSet], paired: Sequence[str]) -> tuple[dict[str, FeatureSet], list[str]]:
    """Drop the partners of skipped images from the `paired` sets. Returns all the sets, and warnings."""
    aligned, warnings = dict(sets), []
    if any(sets[name].skipped for name in paired):
        shared = reduce(np.intersect1d, (sets[name].source_rows() for name in paired))
        for name in paired:
            aligned[name] = sets[name].take(np.searchsorted(sets[name].source_rows(), shared))
        warnings.append(f"The partners of skipped images were left out too; {len(shared):,} pairs remain.")
    stems = [
        [PurePosixPath(file).with_suffix("") for file in files]
        for name in paired
        if (files := aligned[name].names) is not None
    ]
    if any(other != stems[0] and set(other) & set(stems[0]) for other in stems[1:]):
        warnings.append(
            "Images are paired in sorted path order, and some that share a name fall at different places. "
            "Check that the paired sets hold the same files."
        )
    return aligned, warnings
