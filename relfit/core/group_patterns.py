"""Regular expressions that pick a group from each file's path: applying one, and guessing some."""

import math
import re
import time
from collections.abc import Sequence

import regex

from feature_extractors import InputError

_MOST_REPEATS = 100_000
_SECONDS_FOR_A_PATH = 0.001  # on average
_SPARE_SECONDS = 2.0
# For names with words in them: the folder, all before a last number, and all after the first ones.
_WORDY = (r"^(.+)/[^/]+$", r"^(.+)[-_ ]\d+\.\w+$", r"^[\d_-]+([^\d_.-].*)\.\w+$")


def compiled(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    """The user's expression for the groups, checked."""
    text = pattern if isinstance(pattern, str) else pattern.pattern
    try:
        expression = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"The groups' regular expression {text!r} is not valid: {error}.") from error
    if expression.groups == 0:
        raise InputError(f"Put the id in brackets, as in '(\\d+)_'; the expression {text!r} has none.")
    # `regex` writes out each repeat, and those of brackets multiply.
    counts = [(bracket, max(1, int(count))) for bracket, count in re.findall(r"(\)?)\s*\{(\d+)", text)]
    of_brackets = math.prod(count for bracket, count in counts if bracket)
    if of_brackets * max((count for bracket, count in counts if not bracket), default=1) > _MOST_REPEATS:
        raise InputError(f"The counts in {text!r} come to more than the limit of {_MOST_REPEATS:,}.")
    return expression


def ids_in(files: Sequence[str], pattern: re.Pattern[str]) -> list[str | None]:
    """What the first bracket that takes part in each match holds. Numbers lose their leading zeros."""
    # Unlike `re`, `regex` can be stopped. Its flags have the same names, but other values.
    flags = sum(getattr(regex, str(flag.name)) for flag in re.RegexFlag(pattern.flags))
    expression = regex.compile(pattern.pattern, flags)
    ids: list[str | None] = []
    deadline = time.thread_time() + _SPARE_SECONDS
    for file in files:
        deadline = min(deadline + _SECONDS_FOR_A_PATH, time.thread_time() + _SPARE_SECONDS)
        try:
            match = expression.search(file, timeout=max(0, deadline - time.thread_time()))
        except TimeoutError:
            raise InputError(
                f"The groups' regular expression {pattern.pattern!r} takes too long on paths such as {file}. "
                "That comes of a repeat within a repeat, as in (\\w+_?)+. Write it with one, as in (\\w+)."
            ) from None
        group = next(filter(None, match.groups()), None) if match else None
        ids.append(group.lstrip("0") or "0" if group and group.isdecimal() else group)
    return ids


def guesses(files: Sequence[str]) -> list[str]:
    """Expressions that might pick the groups."""
    if len({re.sub(r"\d+", "0", file) for file in files}) > 1:
        return list(_WORDY)
    by_number = [rf"^(?:\D*\d++){{{place}}}\D*(\d+)" for place in range(len(re.findall(r"\d+", files[0])))]
    return [*by_number, *_WORDY[:2]]
