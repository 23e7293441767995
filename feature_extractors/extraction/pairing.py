"""Putting paired sets in step, and noticing when they are not."""

import posixpath
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from natsort import natsort_keygen

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import Caveat, InputError
from feature_extractors.feature_set import FeatureSet
from feature_extractors.sources.supplies import Supply

_natural = natsort_keygen()
_ALIKE = 2  # standard errors
_MOST_ROWS = 2000
UNLIKE_PAIRS = "unlike pairs"


def pair_up(supplies: Mapping[str, Supply]) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each source's rows in an order that puts partners at the same places, and warnings.

    Files are paired by name, whatever their suffixes and zero padding. If the names differ, they go in natural order.
    """
    keys = {name: list(map(pairing_key, supply.names)) for name, supply in supplies.items()}
    orders = {name: _order(supply, keys[name]) for name, supply in supplies.items()}
    files = [name for name, supply in supplies.items() if _has_files(supply)]
    by_name = {name: [keys[name][row] for row in orders[name]] for name in files}
    leader, warnings = next(iter(by_name.values()), []), []
    for name, ordered in by_name.items():
        if ordered != leader and set(ordered) == set(leader) and len(set(ordered)) == len(ordered):
            row_of_key = dict(zip(ordered, orders[name], strict=True))
            orders[name] = [row_of_key[key] for key in leader]
        elif ordered != leader and not set(ordered).isdisjoint(leader):
            warnings = [
                "The paired sets have only some of their file names in common, so they were paired in natural order, "
                "and files that share a name fall at different places. Check that they hold the same files."
            ]
    return {name: np.array(order) for name, order in orders.items()}, warnings


def pairing_key(file: str) -> tuple[Any, ...]:
    return _natural(posixpath.splitext(file)[0])


def without_partner(supplies: Mapping[str, Supply]) -> str:
    """A sentence that names such an image, if the names show one. Unlike names are told by their numbers."""
    for pair in permutations(supplies, 2):
        if next(iter(supplies)) not in pair:
            continue
        first, second = (supplies[name] for name in pair)
        keys, others = (list(map(pairing_key, supply.names)) for supply in (first, second))
        are_alike = _has_files(first) and _has_files(second) and not set(keys).isdisjoint(others)
        if not are_alike and first.count <= second.count:
            continue
        if not are_alike:
            keys, others = ([key[1::2] for key in listed] for listed in (keys, others))
        known = set(others)
        lone = [file for file, key in zip(first.names, keys, strict=True) if key not in known]
        if 0 < len(lone) < first.count:
            more = f", nor have {len(lone) - 1:,} more" if len(lone) > 1 else ""
            return f"{pair[0]}/{lone[0]} has no partner in {pair[1]}{more}."
    return ""


def _has_files(supply: Supply) -> bool:
    return bool(posixpath.splitext(supply.names[0])[1])


def check_paired_samplers(supplies: Mapping[str, Supply]) -> None:
    samplings = {name: supply.sampling for name, supply in supplies.items() if supply.sampling}
    if len(set(samplings.values())) > 1:
        raise InputError(
            f"The samplers {' and '.join(samplings)} are paired, so they need the same latent_shape and batch_size."
        )


def align(sets: Mapping[str, FeatureSet], orders: Mapping[str, np.ndarray]) -> tuple[dict[str, FeatureSet], list[str]]:
    """All the sets, those with `orders` having their partners in the same rows, and warnings."""
    aligned, orders = dict(sets), {name: order for name, order in orders.items() if name in sets}
    present = np.array([np.isin(order, sets[name].source_rows()) for name, order in orders.items()])
    whole = present.all(0)
    for name, order in orders.items():
        rows = np.searchsorted(sets[name].source_rows(), order[whole])
        if not np.array_equal(rows, np.arange(len(sets[name]))):
            aligned[name] = sets[name].take(rows)
    if not any(sets[name].skipped for name in orders):
        return aligned, []
    text = f"The partners of skipped images were left out too; {whole.sum():,} pairs remain."
    return aligned, [Caveat(text, "partners skipped", serious=False)]


def _order(supply: Supply, keys: Sequence[Any]) -> list[int]:
    rows = range(len(keys))
    return list(rows) if supply.keeps_order else sorted(rows, key=keys.__getitem__)


def unlike_pairs(paired: Mapping[str, FeatureSet]) -> list[str]:
    """Warn if partners are no more alike than any two rows. Each set is held against the first."""
    names = list(paired)
    unlike = [name for name in names[1:] if not are_partners(paired[names[0]], paired[name])]
    if not unlike:
        return []
    text = (
        f"The declared pairs of {names[0]} and {', '.join(unlike)} are no more alike than random ones. "
        "Either they share no latents or prompts, or they are out of step, which can bias the result. "
        "Check their names and order."
    )
    return [Caveat(text, UNLIKE_PAIRS, ", ".join(unlike))]


def are_partners(first: FeatureSet, second: FeatureSet, errors: float = _ALIKE) -> bool:
    """Whether rows at one place are more alike than others, by so many standard errors."""
    step = -(-len(first) // _MOST_ROWS)
    x, y = (to_numpy(side.plain[::step]).astype(float) for side in (first, second))
    x, y = x - x.mean(0), y - y.mean(0)
    rng = np.random.default_rng(0)
    by_chance = np.mean([np.square(np.einsum("ij,ij->i", x, y[rng.permutation(len(y))])).sum() for _ in range(3)])
    return bool(np.einsum("ij,ij->", x, y) >= errors * np.sqrt(by_chance))
