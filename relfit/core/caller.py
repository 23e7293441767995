"""Working inside someone else's program: its torch modes must not reach us, and our warnings must point at it."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch

from feature_extractors import (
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
    """The warnings that say what none of the `known` ones does, whatever their figures. A remark does not cover a
    serious warning."""
    return [warning for warning in warnings if not any(_covers(other, warning) for other in known)]


def _covers(known: str, warning: str) -> bool:
    # A monitor's state has the warnings as they are shared.
    first, second = shared_warning(known), shared_warning(warning)
    is_alike = (first.kind, first.subject) == (second.kind, second.subject)
    return first == second or (is_alike and first.serious >= second.serious)


def merged(warnings: Sequence[str], others: Sequence[str]) -> list[str]:
    """Both lists, without saying a thing twice. Where they overlap, the one of `others` stays unless it is a remark."""
    kept = unheard(warnings, list(filter(is_serious, others)))
    return [*kept, *unheard(others, kept)]
