"""The error and the warning that users are meant to read."""


class InputError(ValueError):
    """Bad input. The message says what arrived and what to do about it."""


class InputWarning(UserWarning):
    """The work went on, but something about the input may make its result misleading."""
