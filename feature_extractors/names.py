"""Finding a column, a field or a set by the name that a user calls it."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from feature_extractors.errors import InputError

PROMPT_NAMES = ("prompt", "caption", "captions", "text", "txt", "prompts", "sentences")  # the likeliest first


def plain_name(name: str) -> str:
    """`Prompt ID`, `prompt-id` and `promptId` are all `prompt_id`."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).strip("_").casefold()


def words_of(name: str) -> set[str]:
    return set(plain_name(name).split("_"))


def called(names: Iterable[Any], wanted: Iterable[str]) -> list[Any]:
    """Those of the `names` that are `wanted`, in that order, whatever the case and the signs between words."""
    present = list(names)
    by_plain = {plain_name(str(name)): name for name in reversed(present)}
    matches = (name if name in present else by_plain.get(plain_name(name)) for name in wanted)
    return list(dict.fromkeys(name for name in matches if name is not None))


def check_distinct(names: Iterable[Any], title: str) -> None:
    for name, count in Counter(map(str, names)).items():
        if count > 1:
            raise InputError(f"{title}: more than one column is called {name!r}.")


def set_called(key: Any, sources: Mapping[str, Any]) -> str | None:
    """The name of the set that has `key` as its name or, failing that, as its path."""
    if str(key) in sources:
        return str(key)
    paths = {Path(source): name for name, source in sources.items() if isinstance(source, str | os.PathLike)}
    return paths.get(Path(str(key)))
