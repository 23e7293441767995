"""A comparison's verdict, and what follows it: its size, a tie's reach, a gate, and tests that disagree."""

from dataclasses import replace

from relfit.core.sensitivity import POWER, Sensitivity
from relfit.discrepancies.table import TESTS
from relfit.report import claims, prompt_wording, runs, trait_wording, wording
from relfit.results.comparison import Comparison

_DIFF = "`relfit diff`"


def after_the_verdict(comparison: Comparison) -> list[str]:
    sentences = [size(comparison), _disagreement(comparison), _tie(comparison), pass_or_fail(comparison)]
    if comparison.gate is None:
        on_prompts = comparison.prompts.ranking if comparison.prompts else None
        sentences.append(claims.within_margin(_DISTANCE, comparison.ranking))
        sentences.append(claims.within_margin(prompt_wording.WORDS, on_prompts, "On following prompts, the"))
    return [sentence for sentence in [*sentences, early_stop(comparison), _not_faithfulness(comparison)] if sentence]


def _not_faithfulness(comparison: Comparison) -> str | None:
    if comparison.paired != "all":
        return None
    return f"This compares whole sets, and does not measure how faithful each image is to its own target. {_DIFF} does."


def size(comparison: Comparison) -> str | None:
    best, runner_up = comparison.ranking.order[:2]
    share = comparison.share(comparison.decided_by, runner_up, best)
    if comparison.better is None or share is None:
        return None
    if best not in comparison.clearly_positive[comparison.decided_by]:
        return f"The distance of {best} is too small to be told from zero."
    whose = f"The distance of {best}" if comparison.prompts else "Its distance"
    return f"{whose} is {wording.share(share)} smaller than that of {runner_up}."


def _disagreement(comparison: Comparison) -> str | None:
    winners = {
        test: name for test, result in comparison.tests.items() if (name := wording.winner(result, comparison.pair))
    }
    is_tie = comparison.tests[comparison.decided_by].better is None
    if len(set(winners.values())) < (1 if is_tie else 2):
        return None
    views = "; ".join(
        f"{TESTS[test].label}, which {TESTS[test].sees}, finds {name} closer" for test, name in winners.items()
    )
    if is_tie:
        return f"{TESTS[comparison.decided_by].label} gives the verdict, but not every test ties: {views}."
    return f"The tests disagree, so the models have different kinds of fault: {views}."


def _tie(comparison: Comparison) -> str | None:
    ahead = comparison.outlook
    if ahead is None or comparison.ranking.margin is not None:
        return None
    subject = "These runs and samples" if comparison.runs else "These samples"
    if ahead.detectable_share is None:
        return (
            f"{subject} would find a difference of {wording.number(ahead.detectable)} with {POWER:.0%} power. "
            "The distances are too near zero to give that as a share."
        )
    found = f"{subject} would find a difference of {ahead.detectable_share:.0%} of the distance with {POWER:.0%} power."
    if ahead.detectable_share <= ahead.share:
        return found
    return f"{found} One of {ahead.share:.0%} would take {_words(comparison).needed(ahead)}."


def _count(ahead: Sensitivity) -> str:
    return f"{claims.rounded_up(ahead.count)} samples of each model: {ahead.factor:,.1f} times as many in every set"


_DISTANCE = claims.Words("is", "closer", "closest", "further", lambda share: f"{100 * share:g}%", _count)


def _words(comparison: Comparison) -> claims.Words:
    return replace(_DISTANCE, needed=runs.needed) if comparison.runs else _DISTANCE


def verdict(comparison: Comparison) -> str:
    """One plain sentence, without its full stop. It tells of realism and variety only if there is a trade-off."""
    real, against, count = comparison.reference.name, trait_wording.trade_off(comparison), len(comparison.models)
    words = replace(_DISTANCE, better=f"closer to {real}", best=f"closest to {real}")
    if comparison.prompts:
        claim = prompt_wording.headline(comparison.better, real, comparison.prompts, count)
    elif against and comparison.better:
        closest = f"{comparison.better} is {words.better if count == 2 else words.best}"
        claim = ", and ".join([closest, *trait_wording.also_ahead(comparison)])
    else:
        claim = claims.verdict(words, comparison.ranking, comparison.pair, echo=" is")
    but = "though" if comparison.prompts else "but"  # the clause on prompts may have a "but" of its own
    return claim + (f", {but} {against}" if against else "") + runs.scope(comparison)


def caveat(comparison: Comparison) -> str:
    unbeaten = [name for method in comparison.ranking.best_set for name in comparison.methods.sets_of(method)]
    return trait_wording.caveat(comparison.reports, unbeaten)


def pass_or_fail(comparison: Comparison) -> str | None:
    if (gate := comparison.gate) is None:
        return None
    outcome = claims.outcome(_words(comparison), gate, len(comparison.models))
    if gate.lower and not (gate.copies or gate.repeats or gate.is_worse):
        outcome = claims.Outcome(False, trait_wording.why_it_fails(gate, comparison.traits))
    if gate.follows is not None:
        on_prompts = prompt_wording.outcome(gate, len(comparison.models))
        if not on_prompts.passed:
            outcome = on_prompts
        elif outcome.passed:
            outcome = outcome._replace(notes=[wording.sentence(on_prompts.reason)])
    if (
        not outcome.passed
        and comparison.paired != "all"
        and gate.rival not in comparison.clearly_positive[comparison.decided_by]
    ):
        hint = f"If {gate.rival} made the reference's images, {_DIFF} tests how faithful each output is to its target."
        outcome = outcome._replace(notes=[*outcome.notes, hint])
    return str(outcome)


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
        searches = "searches for repeats and copies" if comparison.train else "search for repeats"
        parts = ["other tests", "galleries", "findings", searches]
        sentences += [
            f"The {wording.listing(parts)} rest on {count:,} samples of each model, so they may miss much.",
            "Stopping early tends to overstate a difference: trust its interval.",
        ]
    return " ".join(sentences)
