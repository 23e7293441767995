"""The error and the warning that users are meant to read."""

from numbers import Integral


class InputError(ValueError):
    """Bad input. The message says what arrived and what to do about it."""


class InputWarning(UserWarning):
    """The work went on, but something about the input may make its result misleading."""


class Remark(str):
    """The text of a warning that is worth knowing, but cannot change a verdict. Reports keep it out of the way."""


def weighed(text: str, *, serious: bool) -> str:
    return text if serious else Remark(text)


class BadValues(InputError):
    """The samples have the right form, but hold NaN, infinity or pixels far out of range, as a diverged model's do."""


class UnreadableImage(InputError):
    """One image cannot be read. The message gives the cause; the caller knows the name."""


class UnknownRange(UnreadableImage):
    """The image is sound, but it needs another `value_range`."""


def check_positive_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {value!r}.")
