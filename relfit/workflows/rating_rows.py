"""From tables and arrays to each model's ratings, matched by the keys of their rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feature_extractors import (
    BadValues,
    InputError,
    Table,
    check_count,
    has_keys,
    is_array,
    is_table,
    open_table,
    plain_name,
    to_numpy,
)
from relfit.core.arrays import MIN_SAMPLES, no_effect
from relfit.core.sets import as_text, by_text_name, check_row_count
from relfit.discrepancies.ratings import Rated
from relfit.results.ratings import ColumnsRead
from relfit.workflows.rating_columns import (
    JUDGES,
    Choices,
    are_shared,
    find_key,
    keys_in,
    layout,
    model_columns,
    rating_column,
    scale_doubts,
)

_SUMMARIES = {"mean", "average", "avg", "total", "sum", "median", "std", "overall", "grand total"}


class RatingRows(NamedTuple):
    """One model's ratings, with the key of each row if it has keys."""

    values: np.ndarray  # NaN where a rating is empty
    keys: np.ndarray | None = None


@dataclass(frozen=True)
class RatingsRead:
    models: dict[str, RatingRows]
    columns: ColumnsRead
    tables: Sequence[Table] = ()  # each model's rows, if it has a table
    warnings: Sequence[str] = ()

    def wording(self) -> dict[str, str]:
        """Of each key's prompt, if the key is only its id."""
        key = self.columns.key
        wordings = [name for table in self.tables[:1] for name in table.wordings()]
        if key is None or not wordings or wordings[0] == key:
            return {}
        return dict(zip(keys_in(self.tables, key)[0], self.tables[0].texts(wordings[0]), strict=True))

    def few_judges(self) -> dict[str, int]:
        """By column, the number of raters or seeds, where they are too few to stand for all."""
        names = [name for table in self.tables[:1] for name in table.names if JUDGES.fullmatch(plain_name(name))]
        counts = {name: len(set(self.tables[0].texts(name))) for name in names if name != self.columns.key}
        return {name: count for name, count in counts.items() if count < min(MIN_SAMPLES, len(self.tables[0]))}


def read_ratings(ratings: Any, asked: Choices, paired: bool, groups: Any) -> RatingsRead:
    if is_table(ratings):
        reading = _from_one_table(open_table(ratings), asked)
    elif isinstance(ratings, Mapping):
        reading = _from_each(by_text_name(ratings), asked, paired)
    else:
        raise InputError(f"Give one table, or a dict of each model's ratings; got a {type(ratings).__name__}.")
    if len(reading.models) < 2:
        raise InputError(f"At least two models are needed, but there are only the ratings of {list(reading.models)}.")
    if groups is not None:
        reading = replace(reading, models=_with_groups(reading.models, groups))
    return _paired(reading) if paired else reading


def _from_one_table(table: Table, asked: Choices) -> RatingsRead:
    model, wide = layout(table, asked)
    if model is None:
        key = find_key([table], asked.key, wide)
        rows = np.arange(1, len(table) + 1).astype(str) if key is None else table.texts(key)  # a row is one prompt
        models = {name: RatingRows(table.numbers(name), rows) for name in wide}
        doubts = [] if asked.ratings else scale_doubts(table, wide)
        return RatingsRead(models, ColumnsRead(None, key, None), [table], [*table.warnings, *doubts])
    names = table.texts(model)
    if "" in names:
        raise InputError(f"{table.title}: row {list(names).index('') + 1:,} names no model in the column {model!r}.")
    parts = {name: replace(table, frame=table.frame[names == name]) for name in dict.fromkeys(names)}
    tables = list(parts.values())
    key = find_key(tables, asked.key, [model, *asked.ratings])
    rating = rating_column(table, asked, key, model)
    values = table.numbers(rating)
    keys = keys_in(tables, key) if key else [None] * len(tables)
    models = {name: RatingRows(values[names == name], of_model) for name, of_model in zip(parts, keys, strict=True)}
    return RatingsRead(models, ColumnsRead(rating, key, model), tables, table.warnings)


def _from_each(sources: Mapping[str, Any], asked: Choices, paired: bool) -> RatingsRead:
    named = {name: open_table(_as_frame(source), name) for name, source in sources.items() if _has_columns(source)}
    models = {name: _from_array(source, name, paired) for name, source in sources.items() if name not in named}
    if not named:
        unused = no_effect("column or key", asked != Choices(), "no model's ratings are a table")
        return RatingsRead(models, ColumnsRead(None, None, None), warnings=unused)
    if len(asked.ratings) > 1 or asked.model is not None:
        raise InputError("With a table for each model, name only one column of ratings, and no column of models.")
    tables = list(named.values())
    for table in filter(model_columns, tables):
        column = model_columns(table)[0]
        count = len(set(table.texts(column)))
        raise InputError(f"{table.title}: {column!r} names {count} models. Give one table for all, or one for each.")
    key = find_key(tables, asked.key, asked.ratings)
    ratings = {name: rating_column(t, asked, key and t.column(key), others=tables) for name, t in named.items()}
    for (name, table), keys in zip(named.items(), keys_in(tables, key) if key else [None] * len(tables), strict=True):
        models[name] = RatingRows(table.numbers(ratings[name]), keys)
    (first, rating), *_ = ratings.items()
    warnings = [text for table in tables for text in table.warnings] + [
        f"{name}'s ratings are in the column {header!r}, and {first}'s in {rating!r}. "
        "The verdict holds only if the two measure the same."
        for name, header in ratings.items()
        if plain_name(header) != plain_name(rating) and not isinstance(sources[name], pd.Series)
    ]
    return RatingsRead({name: models[name] for name in sources}, ColumnsRead(rating, key, None), tables, warnings)


def _has_columns(source: Any) -> bool:
    return has_keys(source.index) if isinstance(source, pd.Series) else is_table(source) or isinstance(source, Mapping)


def _as_frame(source: Any) -> Any:
    source = pd.Series(source) if isinstance(source, Mapping) else source
    if not isinstance(source, pd.Series):
        return source
    return (source if source.index.nlevels > 1 else source.rename_axis("key")).to_frame("rating")


def _from_array(source: Any, name: str, paired: bool) -> RatingRows:
    """In an array with two axes, each row has the ratings of one prompt."""
    if isinstance(source, pd.Series):
        source = (source.sort_index() if paired else source).astype(object).where(source.notna(), None)
    try:
        values = to_numpy(source if is_array(source) else list(source))
        if values.dtype.kind not in "fiubO":
            raise TypeError(f"got {values.dtype}")
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: its ratings must be real numbers ({error}).") from None
    if values.ndim not in (1, 2):
        raise InputError(f"{name}: its ratings must have the shape (n,), or (prompts, images); got {values.shape}.")
    if values.ndim == 1 or values.shape[1] == 1:
        return RatingRows(values.ravel())
    prefix = "" if paired else f"{name} "
    return RatingRows(
        values.ravel(), np.array([f"{prefix}{row + 1}" for row in range(len(values))]).repeat(values.shape[1])
    )


def _with_groups(models: Mapping[str, RatingRows], groups: Any) -> dict[str, RatingRows]:
    by_name = (
        {str(name): ids for name, ids in groups.items()}
        if isinstance(groups, Mapping)
        else dict.fromkeys(models, groups)
    )
    grouped = dict(models)
    for name, given in by_name.items():
        if name not in models:
            raise InputError(f"groups names {name!r}, but the models are called {', '.join(map(repr, models))}.")
        keys = as_text(given, "groups", name)
        check_row_count(keys, len(models[name].values), "groups", name)
        grouped[name] = RatingRows(models[name].values, keys)
    return grouped


def _paired(reading: RatingsRead) -> RatingsRead:
    """Row i of every model has one key: its own if the others have those too, or else that of the first with keys."""
    models = reading.models
    counts = {name: len(rows.values) for name, rows in reading.models.items()}
    numbers = np.arange(1, max(counts.values()) + 1).astype(str)
    keys = next((rows.keys for rows in models.values() if rows.keys is not None), numbers)
    keyless = [name for name, rows in models.items() if rows.keys is None or not are_shared([keys, rows.keys])]
    if keyless and len(set(counts.values())) > 1:
        listing = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
        raise InputError(f"Paired ratings must have one row for each prompt, but {listing}.")
    paired = {name: RatingRows(rows.values, keys) if name in keyless else rows for name, rows in models.items()}
    return replace(reading, models=paired, columns=reading.columns._replace(key=None) if keyless else reading.columns)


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
