"""From tables and arrays to each model's ratings, with the key of each row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feature_extractors import InputError, Table, is_array, is_table, open_table, to_numpy
from relfit.core.columns import as_text, check_row_count
from relfit.core.sets import by_text_name
from relfit.core.validation import no_effect
from relfit.results.ratings import ColumnsRead
from relfit.workflows.ratings.columns import Choices, of_all_models, of_one_model

_WORDINGS = ["prompt", "caption", "text"]


class RatingRows(NamedTuple):
    """One model's ratings, with the key of each row if it has keys."""

    values: np.ndarray  # NaN where a rating is empty
    keys: np.ndarray | None = None


@dataclass(frozen=True)
class Reading:
    models: dict[str, RatingRows]
    columns: ColumnsRead
    wording: Mapping[str, str] = field(default_factory=dict)  # of each key's prompt, if the key is only its id
    warnings: Sequence[str] = ()


def read_ratings(ratings: Any, asked: Choices, paired: bool, groups: Any) -> Reading:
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
    return replace(reading, models=_paired(reading.models)) if paired else reading


def _from_one_table(table: Table, asked: Choices) -> Reading:
    layout = of_all_models(table, asked)
    keys = None if layout.key is None else table.texts(layout.key)
    if layout.model is None:
        rows = np.arange(1, len(table) + 1).astype(str) if keys is None else keys  # a row is one prompt
        models = {name: RatingRows(table.numbers(name), rows) for name in layout.ratings}
        columns = ColumnsRead(None, layout.key, None)
    else:
        values, (places, names) = table.numbers(layout.ratings[0]), pd.factorize(table.texts(layout.model))
        if "" in names:
            row = int((places == list(names).index("")).argmax()) + 1
            raise InputError(f"{table.title}: row {row:,} names no model in the column {layout.model!r}.")
        own = {name: places == place for place, name in enumerate(names)}
        models = {name: RatingRows(values[rows], None if keys is None else keys[rows]) for name, rows in own.items()}
        columns = ColumnsRead(layout.ratings[0], layout.key, layout.model)
    return Reading(models, columns, _wording(table, layout.key), table.warnings)


def _from_each(sources: Mapping[str, Any], asked: Choices, paired: bool) -> Reading:
    tables = {name: open_table(_as_frame(source), name) for name, source in sources.items() if _has_columns(source)}
    layouts = {name: of_one_model(table, asked, list(tables.values())) for name, table in tables.items()}
    models = {}
    for name, source in sources.items():
        if layout := layouts.get(name):
            keys = None if layout.key is None else tables[name].texts(layout.key)
            models[name] = RatingRows(tables[name].numbers(layout.ratings[0]), keys)
        else:
            models[name] = _from_array(source, name, paired)
    if not tables:
        unused = no_effect("column or key", asked != Choices(), "no model's ratings are a table")
        return Reading(models, ColumnsRead(None, None, None), warnings=unused)
    first, table = next(iter(tables.items()))
    rating, warnings = layouts[first].ratings[0], [text for each in tables.values() for text in each.warnings]
    warnings += [
        f"{name}'s ratings are in the column {layout.ratings[0]!r}, and {first}'s in {rating!r}. "
        "The verdict holds only if the two measure the same."
        for name, layout in layouts.items()
        if tables[name].called([rating]) != list(layout.ratings) and not isinstance(sources[name], pd.Series)
    ]
    return Reading(models, ColumnsRead(rating, layouts[first].key, None), _wording(table, layouts[first].key), warnings)


def _has_columns(source: Any) -> bool:
    """A Series whose index is more than row numbers has its keys there."""
    if isinstance(source, pd.Series):
        return source.index.names != [None] or not pd.api.types.is_integer_dtype(source.index)
    return is_table(source) or isinstance(source, Mapping)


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
    own = "" if paired else f"{name} "
    return RatingRows(
        values.ravel(), np.array([f"{own}{row + 1}" for row in range(len(values))]).repeat(values.shape[1])
    )


def _with_groups(models: Mapping[str, RatingRows], groups: Any) -> dict[str, RatingRows]:
    by_name = (
        {str(name): each for name, each in groups.items()}
        if isinstance(groups, Mapping)
        else dict.fromkeys(models, groups)
    )
    grouped = dict(models)
    for name, given in by_name.items():
        if name not in models:
            raise InputError(f"groups names {name!r}, but the models are called {', '.join(map(repr, models))}.")
        check_row_count(keys := as_text(given, "groups", name), len(models[name].values), "groups", name)
        grouped[name] = RatingRows(models[name].values, keys)
    return grouped


def _paired(models: Mapping[str, RatingRows]) -> dict[str, RatingRows]:
    """Row i of every model has one key: its own, or that of the model which has some."""
    keyless = [name for name, each in models.items() if each.keys is None]
    counts = {name: len(each.values) for name, each in models.items()}
    if keyless and len(set(counts.values())) > 1:
        listing = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
        raise InputError(f"Paired ratings must have one row for each prompt, but {listing}.")
    numbers = np.arange(1, max(counts.values()) + 1).astype(str)
    keys = next((each.keys for each in models.values() if each.keys is not None), numbers)
    return {name: RatingRows(each.values, keys) if name in keyless else each for name, each in models.items()}


def _wording(table: Table, key: str | None) -> dict[str, str]:
    found = [name for name in table.called(_WORDINGS) if name != key]
    return dict(zip(table.texts(key), table.texts(found[0]), strict=True)) if key and found else {}
