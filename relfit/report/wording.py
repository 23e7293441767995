"""The sentences and numbers that the terminal and the report share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from natsort import natsorted

from feature_extractors import Identity
from feature_extractors import counted as counted
from relfit.core.outcomes import Interval, RelativeResult
from relfit.discrepancies.table import DISCREPANCIES, find_test
from relfit.results.comparison import Comparison
from relfit.results.scores import Scores

_MOST_CLASSES = 12
_LONGEST_PROMPT = 500
_PLAIN_POWERS = (-6, 8)  # of ten, between which numbers are written without an exponent


def test_label(test: str) -> str:
    return find_test(test).label


def what_tests_see() -> str:
    *others, last = (f"{each.label} {each.sees}" for each in DISCREPANCIES.values())
    return f"{', '.join(others)}, and {last}."


def numbers(*columns: Iterable[float | None]) -> Callable[[float | None], str]:
    """One way to write all of them: four digits of the largest and, within reason, two of the smallest."""
    sizes = [abs(value) for values in columns for value in values if value]
    largest, smallest = (math.floor(math.log10(each(sizes, default=1))) for each in (max, min))
    exponent = 0 if _PLAIN_POWERS[0] <= largest <= _PLAIN_POWERS[1] else largest
    decimals = max(0, 3 - largest + exponent, min(1 - smallest, 5 - largest) + exponent)
    power = f"e{exponent}" if exponent else ""

    def number(value: float | None) -> str:
        return "–" if value is None else f"{value / 10.0**exponent:z,.{decimals}f}{power}"

    return number


def number(value: float) -> str:
    return numbers([value])(value)


def bounds(number: Callable[[float | None], str], low: float, high: float) -> tuple[str, str]:
    """A difference's interval ends at exactly zero only if its test has shown the sign."""
    return "> 0" if low == 0 < high else number(low), "< 0" if low < 0 == high else number(high)


def pvalue_cell(value: float | None) -> str:
    """For a column, which keeps to one notation."""
    return "–" if value is None else "< 0.0001" if value < 1e-4 else pvalue(value)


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


def listing(names: Sequence[str], joint: str = "and") -> str:
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else names[0]


def share(value: float | None) -> str:
    """A negative estimate of the smaller distance can take it past the whole."""
    if value is None:
        return "–"
    return f"{max(-1, min(1, value)):.0%}" if abs(value) >= 0.095 else f"{value:.1%}"


def no_winner(result: RelativeResult) -> str:
    return "no verdict" if result.withheld else "no evidence"


def excerpt(prompt: str) -> str:
    """Some programs store pages of text with each image."""
    return prompt if len(prompt) <= _LONGEST_PROMPT else f"{prompt[: _LONGEST_PROMPT - 1]}…"


def features(extractor: Identity | None) -> str:
    return str(extractor or "the given features")


def seen_through(extractor: Identity | None) -> str:
    return f"as seen through {extractor.network}" if extractor else "in the given features"


def scores_heading(scores: Scores) -> str:
    protocol = f", by the protocol {scores.protocol}" if scores.protocol else ""
    return f"Against {scores.reference}, on {features(scores.extractor)}{protocol}"


def distances(comparison: Comparison, tests: Iterable[str]) -> str:
    names = [f"{comparison.distance_name(test)} for {test_label(test)}" for test in tests]
    return f"The distance is {listing(names)}."


def with_interval(values: Mapping[str, float], intervals: Mapping[str, Interval], model: str) -> str:
    """A table's cell for a figure of which real images have 1."""
    if model not in values:
        return "–"
    low, high = intervals[model]
    return f"{values[model]:z.2f} [{low:z.2f}, {high:z.2f}]"


def evidence(comparison: Comparison) -> str:
    """What the verdict rests on."""
    test = test_label(comparison.decided_by) + (" class by class" if comparison.class_count else "")
    if comparison.tests[comparison.decided_by].withheld:
        return f"{test} cannot be trusted here"
    if len(comparison.models) > 2:
        return f"{test} on all pairs, family-wise α = {comparison.alpha:g}"
    return f"{test}, {p_equals(comparison.tests[comparison.decided_by].pvalue)}"


def flagged_classes(comparison: Comparison, short: Callable[[str], str] = str) -> list[str]:
    """A sentence for each model of the pair that fits some classes better."""
    won = {
        name: natsorted(
            label for label, test in comparison.exhibits.classes.items() if winner(test, comparison.pair) == name
        )
        for name in comparison.pair
    }
    return [
        f"{short(name)} fits the {_classes(labels)} better than {short(other)} does."
        for (name, labels), other in zip(won.items(), reversed(comparison.pair), strict=True)
        if labels
    ]


def _classes(labels: Sequence[str]) -> str:
    more = [f"{len(labels) - _MOST_CLASSES:,} more"] if len(labels) > _MOST_CLASSES else []
    return f"classes {listing([*labels[:_MOST_CLASSES], *more])}" if len(labels) > 1 else f"class {labels[0]}"
