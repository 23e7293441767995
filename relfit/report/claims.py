"""The clauses of a verdict, a gate and a margin, in the words of whatever was measured."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from relfit.core.inference import MOST_RUNS, Sensitivity
from relfit.core.outcomes import Ranking
from relfit.core.verdict import Gate, Verdict
from relfit.report import wording

_MOST_NAMED = 4


@dataclass(frozen=True)
class Words:
    """A measure's words, as in "A is closer than B", "A is closest" and "A is at most 10% further than B"."""

    verb: str
    better: str
    best: str
    worse: str
    amount: Callable[[float], str]
    needed: Callable[[Sensitivity], str]  # the size of sample that an outlook asks for


class Outcome(NamedTuple):
    """Whether a gate was passed, and why, in parts that are worded once."""

    passed: bool
    reason: str  # a clause
    notes: Sequence[str] = ()  # whole sentences

    def __str__(self) -> str:
        return " ".join([f"{'PASS' if self.passed else 'FAIL'}: {self.reason}.", *self.notes])


def verdict(words: Words, ranking: Ranking, pair: tuple[str, str], echo: str = "") -> str:
    """`echo` is added after the loser of two, as the last "is" of "A is closer than B is"."""
    best = ranking.winner
    is_pair = len(ranking.order) == 2
    contenders = ranking.best_set
    if best is not None:
        others = ranking.order[1] + echo if is_pair else _all_others(ranking.disqualified)
        return f"{best} {words.verb} {words.better} than {others}"
    if is_pair:
        return f"The data do not tell whether {pair[0]} or {pair[1]} {words.verb} {words.better}"
    who = f"{len(contenders)} unbeaten models" if len(contenders) > _MOST_NAMED else wording.listing(contenders)
    return f"The data do not tell which of {who} {words.verb} {words.best}"


def _all_others(set_aside: Collection[str]) -> str:
    return "every other sound model" if set_aside else "every other model"


def evidence(test: str, verdict: Verdict) -> str:
    """What the verdict rests on."""
    if verdict.ranking and len(verdict.values) > 2:
        return f"{test} on all pairs, family-wise α = {verdict.ranking.alpha:g}"
    return f"{test}, {wording.p_equals(verdict.test.pvalue)}"


def outcome(words: Words, gate: Gate, model_count: int, set_aside: Collection[str] = ()) -> Outcome:
    others = gate.rival if model_count == 2 else _all_others(set_aside)
    subject = f"{gate.model} {words.verb}"
    claim = words.better if gate.margin is None else f"at most {words.amount(gate.margin)} {words.worse}"
    if gate.is_shown:
        return Outcome(
            True, f"the data show that {subject} {claim} than {others} ({wording.p_equals(gate.test.pvalue)})"
        )
    if gate.copies:
        return Outcome(False, f"{gate.model} copies real images, and its distance rewards it for that")
    if gate.repeats:
        return Outcome(False, f"{gate.model} repeats itself, and its distance hardly shows that")
    if gate.is_worse:
        amount = "" if gate.margin is None else f"more than {words.amount(gate.margin)} "
        return Outcome(False, f"{subject} {amount}{words.worse} than {gate.rival}")
    if gate.test.is_trade_off:
        return Outcome(False, f"between {gate.model} and {gate.rival}, the texture and the subject disagree")
    notes = list(gate.test.warnings)
    if gate.outlook and gate.outlook.difference and gate.outlook.detectable > gate.outlook.difference:
        notes.append(f"If the two were equally good, showing it would take {words.needed(gate.outlook)}.")
    return Outcome(False, f"the data do not show that {subject} {claim} than {others}", notes)


def within_margin(words: Words, ranking: Ranking | None, opening: str = "The") -> str | None:
    if ranking is None or ranking.margin is None:
        return None
    who = wording.listing(ranking.within_margin) if ranking.within_margin else "none"
    bar = f"at most {words.amount(ranking.margin)} {words.worse}"
    return f"{opening} models that are shown to be {bar} than every other: {who}."


def prompts_needed(ahead: Sensitivity) -> str:
    return f"{rounded_up(ahead.count)} prompts"


def runs_needed(ahead: Sensitivity) -> str:
    """Whether more runs would do, or more samples."""
    samples = f"{ahead.factor:,.1f} times as many samples in every set" if ahead.factor else ""
    if ahead.runs and samples:
        return f"{ahead.runs} runs of each method, or else {samples}"
    if ahead.runs:
        return f"{ahead.runs} runs of each method; more samples alone would not do"
    if samples:
        return f"{samples} ({rounded_up(ahead.count)} a run); more runs alone would not do"
    return f"both more runs and more samples: even {MOST_RUNS} runs would not do with these samples"


def rounded_up(count: int | None) -> str:
    assert count is not None
    step = 10 ** max(0, len(str(count)) - 2)
    return f"about {-(-count // step) * step:,}"
