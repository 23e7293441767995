"""Which of a table's columns name the model, hold the ratings, and say which rows share a prompt."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from feature_extractors import PROMPT_NAMES, InputError, Table, has_image_suffix, plain_name, words_of
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.sets import MIN_GROUPS

JUDGES = re.compile(r"(.*_)?(rater|annotator|worker|judge|user|seed)(_(id|idx|index|name))?")
_PROMPT_ID = re.compile(rf"({'|'.join(PROMPT_NAMES)})_(id|idx|index)")
_ID = re.compile(r"(.*_)?id|key|image|file|name")
_MODELS = ["model", "model_name", "model_id", "system", "method", "checkpoint", "generator", "variant"]
_NO_RATING = re.compile(r"(.*_)?(id|idx|index)|unnamed_\d+|width|height|steps?|sample|image|key|timestamp")
LOSSES = set("loss error mse mae rmse nll perplexity distance lpips dists dreamsim fid niqe brisque".split())  # noqa: SIM905
_MEASURES = LOSSES | set("psnr ssim mos std var clip aesthetic reward accuracy time".split())  # noqa: SIM905


def find_key(tables: Sequence[Table], asked: str | None, taken: Sequence[str]) -> str | None:
    """From each model's rows: the prompt if a column has it, or else the id that gathers the most rows."""
    first = tables[0]
    if asked is not None:
        return first.column(asked)
    names = [name for name in first.names if name not in first.called(taken) and all(t.called([name]) for t in tables)]
    keys = {name: keys_in(tables, name) for name in names if not JUDGES.fullmatch(plain_name(name))}
    counts = {name: len(set(by_model[0])) for name, by_model in keys.items() if np.mean(by_model[0] == "") < 0.5}
    prompts = [name for name in counts if _PROMPT_ID.fullmatch(plain_name(name)) or name in first.called(PROMPT_NAMES)]
    ids = [name for name in counts if not first.is_numeric(name) or _ID.fullmatch(plain_name(name))]
    ids = [name for name in ids if counts[name] >= min(MIN_GROUPS, len(first)) and keys[name][0][0][:1] != "["]
    shared = [name for name in ids if are_shared(keys[name])]
    ids = shared or [name for name in ids if not first.is_numeric(name) or counts[name] < len(first)]
    prompts = [name for name in prompts if counts[name] > 1] + [name for name in first.wordings() if name in ids]
    # A few values are more likely categories than prompts.
    possible = prompts or [name for name in ids if counts[name] >= MIN_SAMPLES] or ids
    key = min(possible, key=lambda n: (counts[n], n not in shared, n in first.wordings()), default=None)
    for other in [] if prompts or key is None else possible:
        if len({*zip(keys[other][0], keys[key or other][0], strict=True)}) > counts[other]:  # its groups straddle those
            raise InputError(
                f"{first.title}: {key} or {other} may say which rows share a prompt. Say which with --key."
            )
    return key


def keys_in(tables: Sequence[Table], name: str) -> list[np.ndarray]:
    """Paths through each model's own folder are told by the rest of them."""
    keys = [table.texts(table.column(name)) for table in tables]
    if are_shared(keys) or not all(has_image_suffix(of_model[0]) for of_model in keys):
        return keys
    folders = [posixpath.commonprefix(list(of_model)).replace("\\", "/").rfind("/") + 1 for of_model in keys]
    stems = [
        [posixpath.splitext(key[start:])[0] for key in of_model] for of_model, start in zip(keys, folders, strict=True)
    ]
    return [np.array(of_model, object) for of_model in stems] if are_shared(stems) else keys


def are_shared(keys: Sequence[Sequence[str] | np.ndarray]) -> bool:
    return len(set.intersection(*map(set, keys)) - {""}) > 1


@dataclass(frozen=True)
class Choices:
    """The columns that the user has named."""

    ratings: Sequence[str] = ()
    key: str | None = None
    model: str | None = None


def model_columns(table: Table) -> list[str]:
    """Those that are called so, and name several models."""
    return [name for name in table.called(_MODELS) if len(set(table.texts(name))) > 1]


def layout(table: Table, asked: Choices) -> tuple[str | None, list[str]]:
    """A long table's column of models, or else a wide table's columns, of which each is a model."""
    if len(asked.ratings) > 1:
        if asked.model is not None:
            raise InputError("Name either one column of models, or a column of ratings for each model.")
        return None, [table.column(name) for name in asked.ratings]
    named = model_columns(table) if asked.model is None else [table.column(asked.model)]
    if len(named) > 1 and len({*zip(*map(table.texts, named), strict=True)}) > len(set(table.texts(named[0]))):
        raise _ambiguous(table, "name the model", named, "--model-column")
    named = named or table.called(_MODELS)
    if named:
        return named[0], []
    _refuse_votes(table)
    key = find_key([table], asked.key, asked.ratings)
    numeric = numeric_columns(table, key)
    is_wide = not asked.ratings and len(numeric) > 1
    possible = [name for name in table.names if name not in (key, *numeric) and _may_name_models(table, name, key)]
    if len(possible) > 1 or (possible and is_wide):
        wide = f" If {', '.join(numeric)} are the models, give each with --column." if is_wide else ""
        raise _ambiguous(table, "name the model", possible, "--model-column", wide)
    if possible:
        return possible[0], []
    if is_wide and len({frozenset(words_of(name) & _MEASURES) for name in numeric}) == 1:
        return None, numeric
    cause = (
        f"its columns {', '.join(numeric)} seem to be measures, not models" if is_wide else "holds one model's ratings"
    )
    raise InputError(
        f"{table.title}: {cause}, as far as can be told. Give a table for each model, name the column of models with "
        f"--model-column, or give each model's column with --column. Its columns are {', '.join(table.names)}."
    )


def numeric_columns(table: Table, *taken: str | None) -> list[str]:
    """Those that may hold ratings. There is at least one."""
    numeric = [name for name in table.names if name not in (*taken, *table.called(_MODELS)) and table.is_numeric(name)]
    likely = [name for name in numeric if not (_NO_RATING.fullmatch(plain_name(name)) or _is_label(table, name))]
    usable = likely or [name for name in numeric if name.startswith("unnamed")][-1:]
    if usable:
        return usable
    row = ", ".join(f"{name} = {table.texts(name)[0][:40]!r}" for name in table.names)
    raise InputError(f"{table.title}: has no column of ratings, with one number in each cell. Its first row has {row}.")


def rating_column(table: Table, asked: Choices, *taken: str | None, others: Sequence[Table] = ()) -> str:
    """If it can be, one that the `others` have too."""
    if asked.ratings:
        return table.column(asked.ratings[0])
    numeric = numeric_columns(table, *taken)
    numeric = [name for name in numeric if all(other.called([name]) for other in others)] or numeric
    if len(numeric) > 1:
        raise _ambiguous(table, "hold the ratings", numeric, "--column")
    return numeric[0]


def scale_doubts(table: Table, models: Sequence[str]) -> list[str]:
    """Of columns that were taken for models. Even a poor model's best rating is seldom below another's worst."""
    varied = [name for name in models if len(set(table.texts(name))) >= MIN_GROUPS]
    for low, high in permutations(varied, 2):
        if np.nanmax(table.numbers(low)) < np.nanmin(table.numbers(high)):
            return [f"{low} and {high} do not overlap, so they may be two measures. If they are models, use --column."]
    return []


def _is_label(table: Table, name: str) -> bool:
    """It names a rater or a seed, or counts upwards through the rows."""
    texts = table.texts(name)
    counts = len(texts) > 9 and all(map(str.isdecimal, texts)) and np.mean(np.diff(texts.astype(float)) == 1) > 0.9
    return bool(counts or JUDGES.fullmatch(plain_name(name)))


def _may_name_models(table: Table, name: str, key: str | None) -> bool:
    """A model's name repeats, and most prompts have most of the models. A prompt has only one category."""
    values = table.texts(name)
    if not 2 <= len(set(values)) <= len(values) / 2 or values[0].startswith("[") or JUDGES.fullmatch(plain_name(name)):
        return False
    keys = values[:1].repeat(len(values)) if key is None else table.texts(key)
    return 2 * len({*zip(keys, values, strict=True)}) > len(set(keys)) * len(set(values))


def _refuse_votes(table: Table) -> None:
    """Two columns hold the same few names, and seldom in the same row."""
    texts = {name: table.texts(name) for name in table.names if not table.is_numeric(name)}
    few = [name for name, cells in texts.items() if 2 <= len(set(cells)) <= len(cells) / 4 and cells[0][:1].isalpha()]
    for first, second in combinations(few, 2):
        if len({*texts[first]} & {*texts[second]} - {""}) > 1 and np.mean(texts[first] == texts[second]) < 0.25:
            raise InputError(
                f"{table.title}: seems to hold pairwise votes, since {first} and {second} name two models in each row. "
                "relfit cannot test those yet. For two models, give each a column with 1 where it won and 0 elsewhere."
            )


def _ambiguous(table: Table, role: str, names: Sequence[str], flag: str, more: str = "") -> InputError:
    listing = f"any of the columns {', '.join(names)}" if len(names) > 1 else f"the column {names[0]}"
    return InputError(f"{table.title}: {listing} may {role}. Say which with {flag}.{more}")
