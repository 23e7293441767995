"""From loaded sets with prompts to the verdict on following them, its exhibits and its warnings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relfit.core.caller import isolated
from relfit.core.inference import interval_of
from relfit.core.runs import Methods
from relfit.core.verdict import Gate
from relfit.discrepancies.critics_ratings import CriticsRatings, familiarity
from relfit.discrepancies.ratings import doubts_about_means
from relfit.discrepancies.standings import Standings
from relfit.exhibits.words import RatedRows, least_followed, word_findings
from relfit.results.following import Following
from relfit.stats.prompt_lists import ListGap, widest_list_gap
from relfit.workflows.reference import Look
from relfit.workflows.verdict import decide

_WELL_KNOWN = 0.25
_WHY_PROMPTS_MATTER = (
    "even real photographs follow a narrow list less well than a broad one. The prompts also change how close a model "
    "is to the reference. Sample all the models on the same prompts."
)


class PromptVerdict(NamedTuple):
    following: Following | None
    gate: Gate | None  # the one on closeness, which now asks about the prompts too
    warnings: list[str]


@isolated()
def judge_following(
    look: Look,
    methods: Methods,
    gate: Gate | None = None,
    margin: float | None = None,
) -> PromptVerdict:
    loaded, level, shuffle, prompts = look.loaded, look.level, look.reference.shuffle, look.loaded.loader.prompts
    if prompts is None:
        return PromptVerdict(None, gate, [])
    samples = loaded.samples
    sets = methods.as_shown(loaded.sets)
    pairs = prompts.pairs(loaded.samples)
    rated, doubts = look.reference.rate(samples, pairs)
    warnings = [*prompts.warnings(), *doubts]
    result = Following(
        values={}, intervals={}, sources=prompts.sources, text_encoder=prompts.encoder.name if prompts.encoder else None
    )
    if not rated.can_judge:
        return PromptVerdict(result, gate and replace(gate, follows=margin is None), warnings)
    gap = widest_list_gap({name: pairs[name] for name in samples.models}, rated.units, shuffle)
    if gap and gap.is_clear:
        warnings.append(_not_comparable(gap))
        return PromptVerdict(result, gate and replace(gate, follows=False), warnings)
    estimates = methods.averaged({name: rated.following(name) for name in samples.models})
    rows = {name: _rows_of(methods.shown_set(name), rated) for name in estimates}
    familiar = familiarity(pairs, rated, shuffle)

    def is_missed(name: str) -> np.ndarray:
        """A low rating says nothing of an image whose prompt is unlike those that the critic learnt from."""
        is_low = rows[name].ratings < float(rated.of_reference.value) / 2
        return is_low & (familiar[methods.shown_set(name)] >= _WELL_KNOWN)

    result = replace(
        result,
        values={name: float(estimate.value) for name, estimate in estimates.items()},
        intervals={name: interval_of(estimate, level.alpha) for name, estimate in estimates.items()},
        least_followed={name: least_followed(sets, name, lowest, is_missed(name)) for name, lowest in rows.items()},
        rated={name: _rows_of(name, rated) for name in samples.named},
    )
    if len(estimates) == 1:
        return PromptVerdict(result, gate, warnings)
    standings = Standings(rated.measurement().by_method(methods), level, veto=look.veto)
    required = gate.model if gate else None
    verdict = decide(standings, "following", result.values, result.intervals, required, margin)
    ranking = verdict.ranking
    assert ranking is not None
    first_two = {name: rows[name] for name in (ranking.runner_up, ranking.order[0])}
    words = word_findings(sets, first_two, level.divided(len(ranking.pairs)), shuffle)
    if gate and verdict.gate:  # without a margin, a tie on prompts will do
        follows = gate.model in ranking.best_set if margin is None else verdict.gate.passed
        gate = replace(gate, follows=follows, following=replace(verdict.gate, is_shown=follows))
    counts = {name: len(np.unique(rated.units[name])) for name in samples.models}
    for doubt in doubts_about_means(counts, standings, ranking, [required] if required else []):
        warnings.append(f"On following prompts: {doubt}")
    makes_a_claim = len(ranking.best_set) < len(ranking.order) or ranking.within_margin
    if makes_a_claim and gap and gap.pvalue <= level.alpha:
        warnings.append(_perhaps_not_comparable(gap))
    return PromptVerdict(replace(result, ranking=ranking, words=words), gate, warnings)


def _not_comparable(gap: ListGap) -> str:
    return (
        f"There is no verdict on following prompts: {gap.first} and {gap.second} were given different kinds of "
        f"prompts, and {_WHY_PROMPTS_MATTER}"
    )


def _perhaps_not_comparable(gap: ListGap) -> str:
    return (
        f"The verdict on following prompts may be wrong: {gap.first} and {gap.second} seem to have been given "
        f"different kinds of prompts, and {_WHY_PROMPTS_MATTER}"
    )


def _rows_of(name: str, rated: CriticsRatings) -> RatedRows:
    return RatedRows(rated.samples.prompts[name].tolist(), rated.units[name], rated.ratings[name].numpy())
