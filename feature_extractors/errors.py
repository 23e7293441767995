"""The error and the warning that users are meant to read."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from importlib import import_module
from itertools import starmap
from numbers import Integral
from typing import Any

from feature_extractors.paths import shared_text


class InputError(ValueError):
    """Bad input. The message says what arrived and what to do about it."""


class InputWarning(UserWarning):
    """The work went on, but something about the input may make its result misleading."""


class Caveat(str):
    """A warning with its kind. It is text too, since that is what results give their users.

    Two warnings of one `kind` about one `subject` say the same, whatever their figures. A plain string is serious, and
    is of a kind with no other text.
    """

    kind: str
    subject: str
    serious: bool  # if not, it cannot change a verdict, and reports keep it out of the way
    shared: str  # its text in files that are shared, if there is a better one than that with shortened paths

    def __new__(cls, text: str, kind: str = "", subject: str = "", serious: bool = True, shared: str = "") -> "Caveat":
        caveat = super().__new__(cls, text)
        caveat.kind, caveat.subject, caveat.serious = kind or str(text), subject, bool(serious)
        caveat.shared = shared
        return caveat


def as_caveat(warning: str) -> Caveat:
    return warning if isinstance(warning, Caveat) else Caveat(warning)


def as_remark(warning: str) -> Caveat:
    return Caveat(warning, as_caveat(warning).kind, as_caveat(warning).subject, serious=False)


def shared_warning(warning: str) -> Caveat:
    caveat = as_caveat(warning)
    text = caveat.shared or shared_text(caveat)
    return Caveat(text, shared_text(caveat.kind), shared_text(caveat.subject), caveat.serious, text)


def is_serious(warning: str) -> bool:
    return as_caveat(warning).serious


def kinds_of(warnings: Sequence[str]) -> dict[str, list[str]]:
    """In plain values, to be stored."""
    return {str(caveat): [caveat.kind, caveat.subject] for caveat in map(as_caveat, warnings)}


def with_kinds(warnings: Iterable[tuple[str, bool]], kinds: Mapping[str, list[str]] | None) -> list[str]:
    """From each text with whether it is serious, and from `kinds_of`, which older files lack."""
    known = ((text, *(kinds or {}).get(text, ["", ""]), serious) for text, serious in warnings)
    return list(starmap(Caveat, known))


class BadValues(InputError):
    """The samples have the right form, but hold NaN, infinity or pixels far out of range, as a diverged model's do."""


class Misread(BadValues):
    """A set's pixels show that they were saved or read in the wrong range, or as negatives."""


class UnreadableImage(InputError):
    """One image cannot be read. The message gives the cause; the caller knows the name."""


class UnknownRange(UnreadableImage):
    """The image is sound, but it needs another `value_range`."""


def check_positive_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {value!r}.")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(names: Sequence[str], joint: str = "and") -> str:
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else names[0]


def did_you_mean(given: str, choices: Iterable[str]) -> str:
    """A question to append to a message, if a choice is near enough."""
    return "".join(f" Did you mean {near}?" for near in get_close_matches(given, list(choices), n=1, cutoff=0.75))


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs relfit's extra `{extra}` ({error}). "
            f"Install it with: pip install {module.partition('.')[0].replace('_', '-')}"
        ) from error


def printable(text: object) -> str:
    """File names may hold control characters and bytes that are not text. Show those as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
