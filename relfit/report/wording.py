"""The sentences and numbers that the terminal and the report share."""

from relfit.core.results import RelativeResult
from relfit.discrepancies.table import DISCREPANCIES, find_test
from relfit.workflows.compare_result import Comparison

_MOST_NAMED = 4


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
    return "{} to {}".format(*map(number, result.confidence_interval))


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def winner(result: RelativeResult, pair: tuple[str, str]) -> str | None:
    return None if result.better is None else pair[result.better == "q"]


def verdict(comparison: Comparison) -> str:
    """One plain sentence."""
    real, ranking, best = comparison.reference.name, comparison.ranking, comparison.better
    place = " at the test's locations" if find_test(comparison.decided_by).local else ""
    if len(comparison.models) == 2:
        if best is not None:
            return f"{best} is closer to {real} than {ranking.order[1]} is{place}."
        return "The data do not tell whether {} or {} is closer to {}.".format(*comparison.pair, real)
    if best is not None:
        return f"{best} is closer to {real} than every other model{place}."
    contenders = ranking.best_set
    if len(contenders) > _MOST_NAMED:
        return f"The data do not tell which of {len(contenders)} unbeaten models is closest to {real}."
    return f"The data do not tell which of {', '.join(contenders[:-1])} and {contenders[-1]} is closest to {real}."


def evidence(comparison: Comparison) -> str:
    """What the verdict rests on."""
    test = test_label(comparison.decided_by)
    if len(comparison.models) > 2:
        return f"{test} on all pairs, family-wise α = {comparison.alpha:g}"
    return f"{test}, {p_equals(comparison.tests[comparison.decided_by].pvalue)}"
