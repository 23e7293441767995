"""Putting paired sets in step, and noticing when they are not."""

import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from natsort import natsort_keygen

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import Remark
from feature_extractors.feature_set import FeatureSet

_natural = natsort_keygen()
_ALIKE = 2  # standard errors
_MOST_ROWS = 2000


def align(sets: Mapping[str, FeatureSet], paired: Sequence[str]) -> tuple[dict[str, FeatureSet], list[str]]:
    """All the sets, the `paired` ones with partners in the same rows, and warnings.

    Files are paired by name, whatever their suffixes and zero padding. If the names differ, they go in natural order.
    """
    if not paired:
        return dict(sets), []
    keys = {name: _keys(sets[name]) for name in paired}
    orders = {name: _order(sets[name], keys[name]) for name in paired}
    by_name = {name: [keys[name][row] for row in orders[name]] for name in paired if _has_file_names(sets[name])}
    leader, warnings = next(iter(by_name.values()), []), []
    for name, own in by_name.items():
        if own != leader and set(own) == set(leader) and len(set(own)) == len(own):
            row_of_key = dict(zip(own, orders[name], strict=True))
            orders[name] = [row_of_key[key] for key in leader]
        elif own != leader and not set(own).isdisjoint(leader):
            warnings = [
                "The paired sets have only some of their file names in common, so they were paired in natural order, "
                "and files that share a name fall at different places. Check that they hold the same files."
            ]

    whole = [
        all(orders[name][place] not in sets[name].skipped for name in paired) for place in range(len(keys[paired[0]]))
    ]
    aligned = dict(sets)
    for name in paired:
        rows = np.searchsorted(sets[name].source_rows(), np.array(orders[name])[whole])
        if not np.array_equal(rows, np.arange(len(sets[name]))):
            aligned[name] = sets[name].take(rows)
    if not all(whole):
        warnings.append(Remark(f"The partners of skipped images were left out too; {sum(whole):,} pairs remain."))
    return aligned, warnings


def _has_file_names(feature_set: FeatureSet) -> bool:
    return feature_set.names is not None and bool(posixpath.splitext(feature_set.names[0])[1])


def _keys(feature_set: FeatureSet) -> list[Any]:
    """For each row of the source, the skipped ones too."""
    return [_natural(posixpath.splitext(name)[0]) for name in feature_set.source_names()]


def _order(feature_set: FeatureSet, keys: Sequence[Any]) -> list[int]:
    rows = range(len(keys))
    return list(rows) if feature_set.keeps_order else sorted(rows, key=keys.__getitem__)


def unlike_pairs(paired: Mapping[str, FeatureSet]) -> list[str]:
    """Warn if partners are no more alike than any two rows. Each set is held against the first."""
    names = list(paired)
    unlike = [name for name in names[1:] if not _are_partners(paired[names[0]], paired[name])]
    if not unlike:
        return []
    return [
        f"The declared pairs of {names[0]} and {', '.join(unlike)} are no more alike than random ones. "
        "Either they share no latents or prompts, or they are out of step, which can bias the result. "
        "Check their names and order."
    ]


def _are_partners(first: FeatureSet, second: FeatureSet) -> bool:
    step = -(-len(first) // _MOST_ROWS)
    x, y = (to_numpy(each.features[::step]).astype(float) for each in (first, second))
    x, y = x - x.mean(0), y - y.mean(0)
    rng = np.random.default_rng(0)
    by_chance = np.mean([np.square(np.einsum("ij,ij->i", x, y[rng.permutation(len(y))])).sum() for _ in range(3)])
    return bool(np.einsum("ij,ij->", x, y) >= _ALIKE * np.sqrt(by_chance))
