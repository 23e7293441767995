"""The sentences and numbers that the terminal and the report share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from feature_extractors import Identity
from feature_extractors import counted as counted
from feature_extractors import listing as listing
from relfit.core.outcomes import RelativeResult
from relfit.core.verdict import Verdict
from relfit.discrepancies.table import DISCREPANCIES, find_test

NONE = "–"
BRACKETED = "{} [{}, {}]"
TRAITS = (
    "Realism is how often samples fall near real images, and variety how many real images have a sample near them. "
    "Both are 1 for real images, and no better above that."
)
_BELOW_ZERO = "A distance below zero is chance: the estimate is unbiased, so near zero it falls on both sides."
_LONGEST_PROMPT = 500
_PLAIN_POWERS = (-6, 8)  # of ten, between which numbers are written without an exponent


def test_label(test: str) -> str:
    return find_test(test).label


def what_tests_see() -> str:
    *others, last = (f"{discrepancy.label} {discrepancy.sees}" for discrepancy in DISCREPANCIES.values())
    return f"{', '.join(others)}, and {last}."


def numbers(*columns: Iterable[float | None]) -> Callable[[float | None], str]:
    """One way to write all of them: four digits of the largest and, within reason, two of the smallest."""
    sizes = [abs(value) for values in columns for value in values if value]
    largest, smallest = (math.floor(math.log10(extreme(sizes, default=1))) for extreme in (max, min))
    exponent = 0 if _PLAIN_POWERS[0] <= largest <= _PLAIN_POWERS[1] else largest
    decimals = max(0, 3 - largest + exponent, min(1 - smallest, 5 - largest) + exponent)
    power = f"e{exponent}" if exponent else ""

    def number(value: float | None) -> str:
        return NONE if value is None else f"{value / 10.0**exponent:z,.{decimals}f}{power}"

    return number


def number(value: float) -> str:
    return numbers([value])(value)


def bounds(number: Callable[[float | None], str], low: float, high: float) -> tuple[str, str]:
    """A difference's interval ends at exactly zero only if its test has shown the sign."""
    return "> 0" if low == 0 < high else number(low), "< 0" if low < 0 == high else number(high)


def pvalue_cell(value: float | None) -> str:
    """For a column, which keeps to one notation."""
    return NONE if value is None else "< 0.0001" if value < 1e-4 else pvalue(value)


def pvalue(value: float) -> str:
    """The normal approximation says nothing reliable about the far tail, so that is not spelled out."""
    if value < 1e-10:
        return "< 1e-10"
    return f"{value:.0e}" if value < 1e-4 else f"{value:.3g}" if 0.04 < value < 0.06 else f"{value:.2g}"


def p_equals(value: float) -> str:
    text = pvalue(value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def winner(result: RelativeResult, pair: tuple[str, str]) -> str | None:
    return None if result.better is None else pair[result.better == "q"]


def sentence(clause: str) -> str:
    """Makes a sentence of a clause, which must not begin with a model's name."""
    return f"{clause[0].upper()}{clause[1:]}."


def first_few(names: Sequence[str], most: int) -> str:
    return listing([*names[:most], f"{len(names) - most:,} more"] if len(names) > most else names)


def share(value: float | None) -> str:
    """A negative estimate of the smaller distance can take it past the whole."""
    if value is None:
        return NONE
    return f"{max(-1, min(1, value)):.0%}" if abs(value) >= 0.095 else f"{value:.1%}"


def excerpt(prompt: str) -> str:
    """Some programs store pages of text with each image."""
    return prompt if len(prompt) <= _LONGEST_PROMPT else f"{prompt[: _LONGEST_PROMPT - 1]}…"


def features(extractor: Identity | None) -> str:
    return str(extractor or "the given features")


def seen_through(extractor: Identity | None) -> str:
    return f"as seen through {extractor.network}" if extractor else "in the given features"


def with_interval(verdict: Verdict, model: str) -> str:
    """A table's cell for a figure of which real images have 1."""
    if model not in verdict.values:
        return NONE
    low, high = verdict.intervals[model]
    return f"{verdict.values[model]:z.2f} [{low:z.2f}, {high:z.2f}]"


def cell(record: Mapping[str, Any], template: str, number: Callable[[float | None], str], *keys: str) -> str:
    """Several of a record's figures, or a dash if it lacks any."""
    if any(record[key] is None for key in keys):
        return NONE
    cells = {key: number(record[key]) for key in keys}
    if "low" in cells:
        cells["low"], cells["high"] = bounds(number, record["low"], record["high"])
    return template.format(*cells.values())


def behind_best(record: Mapping[str, Any], number: Callable[[float | None], str]) -> str:
    return cell(record, BRACKETED, number, "behind_best", "low", "high")


def below_zero(values: Iterable[float | None]) -> list[str]:
    return [_BELOW_ZERO] if any(value is not None and value < 0 for value in values) else []
