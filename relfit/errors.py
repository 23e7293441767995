"""The error and the warning that users are meant to read. Both packages raise the same ones."""

from feature_extractors import InputError, InputWarning

__all__ = ["InputError", "InputWarning"]
