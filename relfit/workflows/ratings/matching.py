"""Matching the models' rows by their keys, and saying what had to be left out."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from feature_extractors import BadValues, InputError, check_count
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies.ratings import Rated
from relfit.workflows.ratings.reading import RatingRows

_SUMMARIES = {"mean", "average", "avg", "total", "sum", "median", "std", "overall", "grand total"}


class Matched(NamedTuple):
    models: dict[str, Rated]  # by prompt
    row_counts: dict[str, int]  # of the ratings that were used
    keys: np.ndarray  # by the prompts' numbers
    warnings: list[str]


def match(models: Mapping[str, RatingRows], expects_shared_keys: bool) -> Matched:
    """Models are compared on the prompts that all have, since one that skipped the hard prompts would be flattered."""
    warnings = [text for name, rows in models.items() for text in _unusable(name, rows)]
    usable = {name: _take(rows, _is_usable(rows)) for name, rows in models.items()}
    keyed = {name: rows.keys for name, rows in usable.items() if rows.keys is not None}
    numbers, keys = pd.factorize(np.concatenate([np.empty(0, object), *keyed.values()]))
    prompts = dict(zip(keyed, np.split(numbers, np.cumsum(list(map(len, keyed.values())), dtype=int)), strict=False))
    rated = {name: Rated(rows.values, prompts.get(name)) for name, rows in usable.items()}
    if len(keyed) == len(models):
        has = {name: np.bincount(ids, minlength=len(keys)) > 0 for name, ids in prompts.items()}
        common = np.all(list(has.values()), axis=0)
        is_enough = common.sum() >= max(2, min(MIN_SAMPLES, min(flags.sum() for flags in has.values()) / 2))
        if not common.all() and (expects_shared_keys or is_enough):
            warnings.append(_unshared(has, common, keys, is_enough))
        if is_enough:
            rated = {name: Rated(rated[name].values[common[ids]], ids[common[ids]]) for name, ids in prompts.items()}
    by_prompt = {name: ratings.by_prompt() for name, ratings in rated.items()}
    for name, averaged in by_prompt.items():
        check_count(name, len(averaged.values), 2, " with a rating")
    return Matched(by_prompt, {name: len(ratings.values) for name, ratings in rated.items()}, keys, warnings)


def _is_usable(rows: RatingRows) -> np.ndarray:
    return ~np.isnan(rows.values) & (True if rows.keys is None else rows.keys != "")


def _take(rows: RatingRows, wanted: np.ndarray) -> RatingRows:
    return RatingRows(rows.values[wanted], None if rows.keys is None else rows.keys[wanted])


def _unusable(name: str, rows: RatingRows) -> Iterator[str]:
    def first(flags: np.ndarray) -> str:
        row = int(flags.argmax())
        return f"row {row + 1:,}" if rows.keys is None or not rows.keys[row] else repr(str(rows.keys[row]))

    endless = np.isinf(rows.values)
    if endless.any():
        raise BadValues(f"{name}: the rating of {first(endless)} is infinite, and so is its mean.")
    if rows.keys is not None and len(rows.keys) and str(rows.keys[-1]).lower().rstrip(":") in _SUMMARIES:
        raise InputError(f"{name}: its last row, {rows.keys[-1]!r}, seems to sum up the others. Remove it.")
    empty = np.isnan(rows.values)
    for lack, flags in (("rating", empty), ("key", ~_is_usable(rows) & ~empty)):
        if flags.any():
            yield (
                f"{name}: {flags.sum():,} of {len(flags):,} rows had no {lack}, such as {first(flags)}, and were left "
                "out. If those were its failures, that flatters it."
            )


def _unshared(has: Mapping[str, np.ndarray], common: np.ndarray, keys: np.ndarray, is_enough: bool) -> str:
    example = int(common.argmin())
    lacking = next(name for name, flags in has.items() if not flags[example])
    if is_enough:
        outcome = f"The models were compared on the {common.sum():,} that all have."
    else:
        outcome = "All were used, so the verdict holds only if each model's prompts are as hard as the others'."
    return (
        f"{(~common).sum():,} of {len(keys):,} keys have no rating for some model, such as {str(keys[example])!r} "
        f"for {lacking}. {outcome}"
    )
