"""Regular expressions that pick a group from each file's path: applying one, and guessing some."""

import re
from collections.abc import Sequence

# For names with words in them: the folder, all before a last number, and all after the first ones.
_WORDY = (r"^(.+)/[^/]+$", r"^(.+)[-_ ]\d+\.\w+$", r"^[\d_-]+([^\d_.-].*)\.\w+$")


def ids_in(files: Sequence[str], pattern: re.Pattern[str]) -> list[str | None]:
    """What the first bracket that takes part in each match holds. Numbers lose their leading zeros."""
    ids = (found and next(filter(None, found.groups()), None) for found in map(pattern.search, files))
    return [each.lstrip("0") or "0" if each and each.isdecimal() else each for each in ids]


def guesses(files: Sequence[str]) -> list[tuple[str, str]]:
    """Expressions that might pick the groups, each with a stricter form that fewer other sets' names would match."""
    if len({re.sub(r"\d+", "0", file) for file in files}) > 1:
        return [(each, each) for each in _WORDY]
    texts = [re.escape(text).replace(r"\-", "-") for text in re.split(r"\d+", files[0])]
    lengths = (list(map(len, field)) for field in zip(*(re.findall(r"\d+", file) for file in files), strict=True))
    strict = [r"\d{" + ",".join(map(str, sorted({min(each), max(each)}))) + "}" for each in lengths]

    def picking(place: int, numbers: Sequence[str]) -> str:
        marked = [f"({number})" if index == place else number for index, number in enumerate(numbers)]
        return "^" + "".join(text + number for text, number in zip(texts, [*marked, "$"], strict=True))

    by_number = [(picking(place, [r"\d+"] * len(strict)), picking(place, strict)) for place in range(len(strict))]
    return by_number + [(each, each) for each in _WORDY[:2]]
