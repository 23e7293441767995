"""Working inside someone else's program: its torch modes, its mistyped options, and warnings that must point at it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from difflib import get_close_matches
from typing import Any

import torch

from feature_extractors import (
    Caveat,
    EmbedOptions,
    InputError,
    InputWarning,
    float32_by_default,
    full_precision,
    is_serious,
    printable,
    shared_warning,
)


@contextmanager
def isolated() -> Iterator[None]:
    """Decorates public functions, which may be called inside autocast, inference mode or a bfloat16 trainer."""
    narrow = float32_by_default() if torch.get_default_dtype().itemsize < 4 else nullcontext()
    with torch.inference_mode(False), torch.no_grad(), full_precision(), narrow:
        yield


def warn(messages: Sequence[str]) -> None:
    """Blame the user's line, however deep in the package the trouble was found."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("relfit", "contextlib"):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(printable(message), InputWarning, stacklevel=level)


def unheard(warnings: Sequence[str], known: Sequence[str]) -> list[str]:
    """Those that say what no `known` warning does, whatever their figures. A remark does not cover a serious one."""
    heard = list(map(shared_warning, known))  # as a monitor's state has them

    def is_heard(warning: Caveat) -> bool:
        alike = (other for other in heard if (other.kind, other.subject) == (warning.kind, warning.subject))
        return warning in heard or any(other.serious >= warning.serious for other in alike)

    return [warning for warning in warnings if not is_heard(shared_warning(warning))]


def merged(warnings: Sequence[str], others: Sequence[str]) -> list[str]:
    """Both lists, without saying a thing twice. Where they overlap, the one of `others` stays unless it is a remark."""
    kept = unheard(warnings, list(filter(is_serious, others)))
    return [*kept, *unheard(others, kept)]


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
