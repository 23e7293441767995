"""The sentences and numbers that the terminal and the report share."""

from collections.abc import Sequence

from natsort import natsorted

from relfit.core.results import RelativeResult
from relfit.discrepancies.table import DISCREPANCIES, find_test
from relfit.workflows.compare_result import Comparison

_MOST_NAMED = 4
_MOST_CLASSES = 12


def test_label(test: str) -> str:
    return find_test(test).label


def what_tests_see() -> str:
    *others, last = (f"{each.label} {each.sees}" for each in DISCREPANCIES.values())
    return f"{', '.join(others)}, and {last}."


def number(value: float) -> str:
    """Four significant digits, but whole numbers in full."""
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e7 else f"{value:#.4g}" if value else "0"


def pvalue(value: float) -> str:
    """The normal approximation says nothing reliable about the far tail, so that is not spelled out."""
    if value < 1e-10:
        return "< 1e-10"
    return f"{value:.0e}" if value < 1e-4 else f"{value:.3g}" if 0.04 < value < 0.06 else f"{value:.2g}"


def p_equals(value: float) -> str:
    text = pvalue(value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def interval(result: RelativeResult) -> str:
    return "–" if result.withheld else "{} to {}".format(*map(number, result.confidence_interval))


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def winner(result: RelativeResult, pair: tuple[str, str]) -> str | None:
    return None if result.better is None else pair[result.better == "q"]


def listing(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def share(value: float | None) -> str:
    """A negative estimate of the smaller distance can take it past the whole."""
    if value is None:
        return "–"
    return f"{max(-1, min(1, value)):.0%}" if abs(value) >= 0.095 else f"{value:.1%}"


def closer(result: RelativeResult, pair: tuple[str, str]) -> str:
    return winner(result, pair) or ("no verdict" if result.withheld else "no evidence")


def distances(comparison: Comparison) -> str:
    names = [f"{comparison.distance_name(test)} for {test_label(test)}" for test in comparison.tests]
    return f"The distance is {listing(names)}."


def copier_caveat(comparison: Comparison) -> str:
    """Follows the verdict, which a copier does not deserve."""
    copiers = comparison.copiers
    if not copiers:
        return ""
    but = "But " if set(copiers) & set(comparison.ranking.best_set) else ""
    return f"{but}{listing(copiers)} {'copies its' if len(copiers) == 1 else 'copy their'} training set."


def verdict(comparison: Comparison) -> str:
    """One plain sentence."""
    real, ranking, best = comparison.reference.name, comparison.ranking, comparison.better
    if len(comparison.models) == 2:
        if best is not None:
            return f"{best} is closer to {real} than {ranking.order[1]} is."
        return "The data do not tell whether {} or {} is closer to {}.".format(*comparison.pair, real)
    if best is not None:
        return f"{best} is closer to {real} than every other model."
    contenders = ranking.best_set
    if len(contenders) > _MOST_NAMED:
        return f"The data do not tell which of {len(contenders)} unbeaten models is closest to {real}."
    return f"The data do not tell which of {listing(contenders)} is closest to {real}."


def evidence(comparison: Comparison) -> str:
    """What the verdict rests on."""
    test = test_label(comparison.decided_by) + " class by class" * bool(comparison.class_count)
    if comparison.tests[comparison.decided_by].withheld:
        return f"{test} cannot be trusted here"
    if len(comparison.models) > 2:
        return f"{test} on all pairs, family-wise α = {comparison.alpha:g}"
    return f"{test}, {p_equals(comparison.tests[comparison.decided_by].pvalue)}"


def flagged_classes(comparison: Comparison) -> list[str]:
    """A sentence for each model of the pair that fits some classes better."""
    won = {
        name: natsorted(
            label for label, test in comparison.exhibits.classes.items() if winner(test, comparison.pair) == name
        )
        for name in comparison.pair
    }
    return [
        f"{name} fits the class{'es' * (len(labels) > 1)} {_some(labels)} better than {other} does."
        for (name, labels), other in zip(won.items(), reversed(comparison.pair), strict=True)
        if labels
    ]


def _some(labels: Sequence[str]) -> str:
    return listing(
        labels if len(labels) <= _MOST_CLASSES else [*labels[:_MOST_CLASSES], f"{len(labels) - _MOST_CLASSES:,} more"]
    )
