"""The sentences that follow a verdict: its size, what a tie could have found, a gate, and tests that disagree."""

from relfit.core.sensitivity import POWER, Sensitivity
from relfit.discrepancies.table import TESTS
from relfit.report import wording
from relfit.results.comparison import Comparison


def after_the_verdict(comparison: Comparison) -> list[str]:
    sentences = [
        size(comparison),
        _disagreement(comparison),
        _tie(comparison),
        pass_or_fail(comparison),
        _margin(comparison),
        early_stop(comparison),
    ]
    return [sentence for sentence in sentences if sentence]


def size(comparison: Comparison) -> str | None:
    best, runner_up = comparison.ranking.order[:2]
    share = comparison.share(comparison.decided_by, runner_up, best)
    if comparison.better is None or share is None:
        return None
    if best not in comparison.clearly_positive[comparison.decided_by]:
        return f"The distance of {best} is too small to be told from zero."
    return f"Its distance is {wording.share(share)} smaller than that of {runner_up}."


def _disagreement(comparison: Comparison) -> str | None:
    winners = {
        test: name for test, result in comparison.tests.items() if (name := wording.winner(result, comparison.pair))
    }
    if len(set(winners.values())) < 2:
        return None
    views = "; ".join(
        f"{TESTS[test].label}, which {TESTS[test].sees}, finds {name} closer" for test, name in winners.items()
    )
    return f"The tests disagree, so the models have different kinds of fault: {views}."


def _tie(comparison: Comparison) -> str | None:
    ahead = comparison.outlook
    if ahead is None or comparison.ranking.margin is not None:
        return None
    if ahead.detectable_share is None:
        return (
            f"These samples would find a difference of {wording.number(ahead.detectable)} with {POWER:.0%} power. "
            "The distances are too near zero to give that as a share."
        )
    found = (
        f"These samples would find a difference of {ahead.detectable_share:.0%} of the distance with {POWER:.0%} power."
    )
    return (
        f"{found} One of {ahead.share:.0%} would take {_count(ahead)}."
        if ahead.detectable_share > ahead.share
        else found
    )


def _count(ahead: Sensitivity) -> str:
    assert ahead.count is not None
    assert ahead.factor is not None
    step = 10 ** max(0, len(str(ahead.count)) - 2)
    rounded = -(-ahead.count // step) * step
    return f"about {rounded:,} samples of each model: {ahead.factor:,.1f} times as many in every set"


def pass_or_fail(comparison: Comparison) -> str | None:
    gate = comparison.gate
    if gate is None:
        return None
    others = gate.rival if len(comparison.models) == 2 else "every other model"
    claim = f"closer than {others}" if gate.margin is None else f"at most {100 * gate.margin:g}% further than {others}"
    if gate.passed:
        return f"PASS: the data show that {gate.model} is {claim} ({wording.p_equals(gate.test.pvalue)})."
    if gate.copies:
        return f"FAIL: {gate.model} copies its training set, and its distance rewards it for that."
    if gate.is_worse:
        amount = "" if gate.margin is None else f"more than {100 * gate.margin:g}% "
        return f"FAIL: {gate.model} is {amount}further than {gate.rival}."
    reasons = list(gate.test.warnings)
    if gate.outlook and gate.outlook.factor and gate.outlook.factor > 1:
        reasons.append(f"If the two were equally good, showing it would take {_count(gate.outlook)}.")
    return " ".join([f"FAIL: the data do not show that {gate.model} is {claim}.", *reasons])


def _margin(comparison: Comparison) -> str | None:
    ranking = comparison.ranking
    if ranking.margin is None or comparison.gate is not None:
        return None
    who = wording.listing(ranking.within_margin) if ranking.within_margin else "none"
    return f"The models that are shown to be at most {100 * ranking.margin:g}% further than every other: {who}."


def early_stop(comparison: Comparison) -> str | None:
    stop, sets = comparison.early_stop, [comparison.reference, *comparison.models]
    if stop is None or stop.looks == 1:
        return None
    used, offered = sum(each.used for each in sets), sum(each.count for each in sets)
    if used == offered:
        return (
            f"All {offered:,} samples were needed. The p-values and intervals allow for the {stop.looks} looks at them."
        )
    sentences = [
        f"This used {used:,} of {offered:,} samples, and ended at look {stop.stopped_at} of {stop.looks}.",
        "The p-values and intervals allow for all the looks.",
    ]
    if stop.dropped:
        sentences.append("The distance and the findings of a model that was beaten early rest on its own few samples.")
    if stop.stopped_at < stop.looks:
        count = min(each.used for each in comparison.models if each.name in comparison.pair)
        parts = ["other tests"] * (len(comparison.tests) > 1) + ["galleries", "findings"]
        parts += ["search for copies"] * bool(comparison.train)
        sentences += [
            f"The {wording.listing(parts)} rest on {count:,} samples of each model, so they may miss much.",
            "Stopping early tends to overstate a difference: trust its interval.",
        ]
    return " ".join(sentences)
