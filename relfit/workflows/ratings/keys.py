"""Which column says which rows share a prompt. That is the unit which a test counts."""

import posixpath
import re
from collections.abc import Sequence

import numpy as np

from feature_extractors import PROMPT_NAMES, InputError, Table, has_image_suffix, plain_name
from relfit.core.columns import MIN_GROUPS
from relfit.core.validation import MIN_SAMPLES

JUDGES = re.compile(r"(.*_)?(rater|annotator|worker|judge|user|seed)(_(id|idx|index|name))?")
_PROMPT_ID = re.compile(rf"({'|'.join(PROMPT_NAMES)})_(id|idx|index)")
_ID = re.compile(r"(.*_)?id|key|image|file|name")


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
