"""Options that arrive as `**keywords`, where Python itself would let a mistyped name through."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

from feature_extractors import EmbedOptions, InputError


class UnknownOption(InputError, TypeError):
    """Also a `TypeError`, which is what Python raises for a keyword that a function does not take."""


def option_names(function: Callable[..., Any]) -> list[str]:
    """The names of a function's keyword-only parameters."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def refuse_unknown(function: Callable[..., Any], given: Iterable[str], further: Iterable[str]) -> None:
    """`further` are the options that the function takes besides its named ones."""
    known = [*option_names(function), *further]
    for name in given:
        if name not in known:
            nearest = get_close_matches(name, known, n=1)
            advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Its options are {', '.join(sorted(known))}."
            raise UnknownOption(f"{function.__name__}() has no option {name!r}. {advice}")


def embed_options(function: Callable[..., Any], keywords: dict[str, Any]) -> EmbedOptions:
    """From the `**options` of a public function."""
    refuse_unknown(function, keywords, option_names(EmbedOptions))
    return EmbedOptions(**keywords)
