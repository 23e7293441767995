"""Finding a column or a field by its name, in a table, a dict or a file."""

import re
from collections.abc import Iterable
from typing import Any

PROMPT_NAMES = ("prompt", "caption", "captions", "text", "txt", "prompts", "sentences")  # the likeliest first


def plain_name(name: str) -> str:
    """`Prompt ID`, `prompt-id` and `promptId` are all `prompt_id`."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).strip("_").casefold()


def words_of(name: str) -> set[str]:
    return set(plain_name(name).split("_"))


def called(names: Iterable[Any], wanted: Iterable[str]) -> list[Any]:
    """Those of the `names` that are `wanted`, in that order, whatever the case and the signs between words."""
    own = list(names)
    by_plain = {plain_name(str(name)): name for name in reversed(own)}
    found = (name if name in own else by_plain.get(plain_name(name)) for name in wanted)
    return list(dict.fromkeys(name for name in found if name is not None))
