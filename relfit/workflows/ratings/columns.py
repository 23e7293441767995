"""Which of a table's columns name the model, which the prompt, and which hold the ratings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from feature_extractors import InputError, Table, plain_name
from relfit.core.columns import MIN_GROUPS

_MODELS = ["model", "model_name", "model_id", "system", "method", "checkpoint", "generator", "variant"]
# The prompt comes before an image's own name, since several images may share it.
_KEYS = [
    *(f"{kind}{ending}" for kind in ("prompt", "caption") for ending in ("_id", "_idx", "_index", "")),
    *(
        "prompts",
        "text",
        "key",
        "image_id",
        "sample_id",
        "id",
        "file_name",
        "filename",
        "file",
        "image",
        "path",
        "name",
    ),
]
_NO_RATING = re.compile(
    r"(.*_)?(id|idx|index|seed)|unnamed_\d+|width|height|steps?|sample|image|rater|annotator|worker|timestamp"
)


@dataclass(frozen=True)
class Choices:
    """The columns that the user has named."""

    ratings: Sequence[str] = ()
    key: str | None = None
    model: str | None = None


@dataclass(frozen=True)
class Layout:
    ratings: Sequence[str]  # several only if each is a model
    key: str | None
    model: str | None = None


def of_one_model(table: Table, asked: Choices, others: Sequence[Table] = ()) -> Layout:
    """The columns must be those that the `others` have too."""
    if len(asked.ratings) > 1 or asked.model is not None:
        raise InputError("With a table for each model, name only one column of ratings, and no column of models.")
    model = next(iter(table.called(_MODELS)), None)
    if model and len(found := set(table.texts(model))) > 1:
        raise InputError(
            f"{table.title}: its column {model!r} names {len(found)} models. Give one table for all the models, "
            "or one for each."
        )
    shared = [name for name in table.names if name != model and all(other.called([name]) for other in others)]
    key = _key(table, asked, shared)
    numeric = _numeric(table, key, model)
    return Layout([_rating(table, asked, [name for name in numeric if name in shared] or numeric)], key)


def of_all_models(table: Table, asked: Choices) -> Layout:
    """A long table has a column that names the model. A wide one has a column for each."""
    named = table.called(_MODELS) if len(asked.ratings) < 2 else []
    varying = [name for name in named if len(set(table.texts(name))) > 1]
    if asked.model is not None:
        varying = [table.column(asked.model)]
    if len(varying) > 1 and len({*zip(*map(table.texts, varying), strict=True)}) > len(set(table.texts(varying[0]))):
        raise _ambiguous(table, "name the model", varying, "--model-column")
    model = next(iter(varying or named), None)
    key = _key(table, asked, [name for name in table.names if name != model])
    numeric = _numeric(table, key, *named, model)
    if len(asked.ratings) > 1:
        if model is not None:
            raise InputError("Name either one column of models, or a column of ratings for each model.")
        return Layout([table.column(name) for name in asked.ratings], key)
    if model is None:
        is_long = bool(asked.ratings) or len(numeric) < 2
        possible = [name for name in table.names if name not in (key, *numeric) and _may_name_models(table, name, key)]
        if not possible and not is_long:
            return Layout(numeric, key)
        if not possible:
            raise InputError(
                f"{table.title}: holds one model's ratings, as far as can be told. Give a table for each model, or "
                f"name the column of models with --model-column. Its columns are {', '.join(table.names)}."
            )
        if len(possible) > 1 or not is_long:
            wide = "" if is_long else f" If {', '.join(numeric)} are the models, give each with --column."
            raise _ambiguous(table, "name the model", possible, "--model-column", wide)
        model = possible[0]
    return Layout([_rating(table, asked, numeric)], key, model)


def _key(table: Table, asked: Choices, among: Sequence[str]) -> str | None:
    if asked.key is not None:
        return table.column(asked.key)
    free = [name for name in among if name not in table.called(asked.ratings)]
    if known := [name for name in table.called(_KEYS) if name in free]:
        return known[0]
    texts = [name for name in free if not table.is_numeric(name) or re.search(r"_id$", plain_name(name))]
    possible = [name for name in texts if len(set(table.texts(name))) >= min(MIN_GROUPS, len(table))]
    if len(possible) > 1:
        raise _ambiguous(table, "say which rows share a prompt", possible, "--key")
    return next(iter(possible), None)


def _numeric(table: Table, *taken: str | None) -> list[str]:
    numeric = [name for name in table.names if name not in taken and table.is_numeric(name)]
    likely = [name for name in numeric if not _NO_RATING.fullmatch(plain_name(name))]
    return likely or [name for name in numeric if name.startswith("unnamed")][-1:]


def _rating(table: Table, asked: Choices, numeric: Sequence[str]) -> str:
    if asked.ratings:
        return table.column(asked.ratings[0])
    if len(numeric) > 1:
        raise _ambiguous(table, "hold the ratings", numeric, "--column")
    if not numeric:
        raise InputError(f"{table.title}: has no column of ratings. Its columns are {', '.join(table.names)}.")
    return numeric[0]


def _may_name_models(table: Table, name: str, key: str | None) -> bool:
    """A model's name repeats, and differs among the rows of one prompt. A prompt's category does not."""
    values = table.texts(name)
    if not 2 <= len(set(values)) <= len(values) / 2:
        return False
    return key is None or len({*zip(keys := table.texts(key), values, strict=True)}) > len(set(keys))


def _ambiguous(table: Table, role: str, names: Sequence[str], flag: str, more: str = "") -> InputError:
    listing = f"any of the columns {', '.join(names)}" if len(names) > 1 else f"the column {names[0]}"
    return InputError(f"{table.title}: {listing} may {role}. Say which with {flag}.{more}")
