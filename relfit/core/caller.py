"""Working inside someone else's program: its torch modes must not reach us, and our warnings must point at it."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch

from feature_extractors import InputWarning, as_caveat, float32_by_default, full_precision, printable, shared_warning


@contextmanager
def isolated() -> Iterator[None]:
    """Decorates public functions, which may be called inside autocast, inference mode or a bfloat16 trainer."""
    narrow = float32_by_default() if torch.get_default_dtype().itemsize < 4 else nullcontext()
    with torch.inference_mode(False), torch.no_grad(), full_precision(), narrow:
        yield


def warn(messages: Sequence[str]) -> None:
    """Blame the user's line, however deep in the package the trouble was found."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("relfit", "contextlib"):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(printable(message), InputWarning, stacklevel=level)


def unheard(warnings: Sequence[str], known: Sequence[str]) -> list[str]:
    """The warnings that say what none of the `known` ones does, whatever their figures."""
    heard = {_gist(warning) for warning in known} | set(known)
    # A monitor's state has the warnings as they are shared.
    forms = ((warning, shared_warning(warning)) for warning in warnings)
    return [warning for warning, shared in forms if heard.isdisjoint([warning, shared, _gist(warning), _gist(shared)])]


def _gist(warning: str) -> tuple[str, str, bool]:
    caveat = as_caveat(warning)
    return caveat.kind, caveat.subject, caveat.serious


def merged(warnings: Sequence[str], others: Sequence[str]) -> list[str]:
    """Both lists, without saying a thing twice. Where they overlap, the one of `others` stays unless it is a remark."""
    own, theirs = list(map(as_caveat, warnings)), list(map(as_caveat, others))
    serious = {(each.kind, each.subject) for each in theirs if each.serious}
    own = [each for each in own if (each.kind, each.subject) not in serious]
    covered = {(each.kind, each.subject) for each in own}
    return [*own, *(each for each in theirs if (each.kind, each.subject) not in covered)]
