"""Checks on options, made at the entrance of each public function."""

from collections.abc import Sequence
from numbers import Integral, Real

from feature_extractors import InputError, check_positive_integer
from relfit.core.caller import warn

MIN_SAMPLES = 20  # the smallest n at which scripts.calibration checks the tests' levels


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_alpha(alpha: object, smallest: float = 1e-100) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")
    if float(alpha) < smallest:
        raise InputError(f"alpha is below the limit of {smallest:g}; got {alpha!r}.")


def check_resampling(n_resamples: int, alpha: float) -> None:
    check_alpha(alpha)
    check_positive_integer("n_resamples", n_resamples)
    if alpha < 1 / (1 + n_resamples):
        warn([f"With {n_resamples} resamples no p-value can reach alpha = {alpha:g}. Raise n_resamples."])


def no_effect(option: str, is_given: bool, reason: str) -> tuple[str, ...]:
    """The warning, if the option was given where nothing would read it."""
    return (f"{option} has no effect here, because {reason}.",) if is_given else ()


def unused_fraction(is_given: bool, locations: object, optimize: bool) -> tuple[str, ...]:
    is_split = optimize and isinstance(locations, Integral)
    return no_effect("train_fraction", is_given and not is_split, "no locations are optimised")
