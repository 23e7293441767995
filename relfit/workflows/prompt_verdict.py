"""From loaded sets with prompts to the verdict on following them, its exhibits and its warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relfit.core.caller import isolated
from relfit.core.inference import interval_of
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.splits import Shuffle
from relfit.discrepancies.critic import Pairs
from relfit.discrepancies.critics_ratings import PROMPTS_COMPARED, CriticsRatings, familiarity
from relfit.discrepancies.ratings import doubts_about_means
from relfit.discrepancies.standings import Standings
from relfit.exhibits.prompted_images import least_followed, word_findings, wording_of
from relfit.exhibits.words import RatedRows
from relfit.results.following import Following
from relfit.results.verdict import Gate
from relfit.stats.prompt_lists import ListGap, widest_list_gap
from relfit.workflows.loading import Loaded
from relfit.workflows.verdict import decide

_UNFAMILIAR, _WELL_KNOWN = 0.05, 0.25
_MANY_UNFAMILIAR = 0.5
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
    loaded: Loaded,
    level: Level,
    shuffle: Shuffle,
    methods: Methods,
    gate: Gate | None = None,
    margin: float | None = None,
) -> PromptVerdict:
    if (prompts := loaded.prompts) is None:
        return PromptVerdict(None, gate, [])
    samples, sets, pairs = loaded.samples, methods.as_shown(loaded.sets), prompts.pairs(loaded.samples)
    rated = CriticsRatings.of(samples, pairs, shuffle)
    warnings = [*prompts.warnings(), *critics_doubts(rated, pairs, shuffle)]
    result = Following(prompts.sources, prompts.encoder.name if prompts.encoder else None)
    if not rated.can_judge:
        return PromptVerdict(result, gate and _with_prompts(gate, margin is None, None), warnings)
    gap = widest_list_gap({name: pairs[name] for name in samples.models}, rated.units, shuffle)
    if gap and gap.is_clear:
        warnings.append(_not_comparable(gap))
        return PromptVerdict(result, gate and _with_prompts(gate, False, None), warnings)
    estimates = methods.averaged({name: rated.following(name) for name in samples.models})
    rows = {name: _rows_of(methods.shown_set(name), rated) for name in estimates}
    familiar = familiarity(pairs, rated, shuffle)

    def is_missed(name: str) -> np.ndarray:
        """A low rating says nothing of an image whose prompt is unlike those that the critic learnt from."""
        is_low = rows[name].ratings < float(rated.of_reference.value) / 2
        return is_low & (familiar[methods.shown_set(name)] >= _WELL_KNOWN)

    result = replace(
        result,
        following={name: float(each.value) for name, each in estimates.items()},
        intervals={name: interval_of(each, level.alpha) for name, each in estimates.items()},
        least_followed={name: least_followed(sets, name, each, is_missed(name)) for name, each in rows.items()},
        rated={name: _rows_of(name, rated) for name in samples.named},
    )
    if len(estimates) == 1:
        return PromptVerdict(result, gate, warnings)
    standings, required = Standings(rated.measurement().by_method(methods), level), gate.model if gate else None
    verdict = decide(standings, "following", required, margin)
    ranking = verdict.ranking
    first_two = {name: rows[name] for name in (ranking.runner_up, ranking.order[0])}
    words = word_findings(sets, first_two, level.divided(len(ranking.pairs)), shuffle)
    if gate and verdict.gate:  # without a margin, a tie on prompts will do
        follows = gate.model in ranking.best_set if margin is None else verdict.gate.passed
        gate = _with_prompts(gate, follows, replace(verdict.gate, passed=follows))
    counts = {name: len(np.unique(rated.units[name])) for name in samples.models}
    doubts = doubts_about_means(counts, standings, ranking, [required] if required else [])
    warnings += (f"On following prompts: {each}" for each in doubts)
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


def _with_prompts(gate: Gate, follows: bool, evidence: Gate | None) -> Gate:
    return replace(gate, passed=gate.passed and follows, follows=follows, following=evidence)


def _rows_of(name: str, rated: CriticsRatings) -> RatedRows:
    return RatedRows(rated.samples.prompts[name].tolist(), rated.units[name], rated.ratings[name].numpy())


def critics_doubts(rated: CriticsRatings, pairs: Mapping[str, Pairs], shuffle: Shuffle) -> Iterator[str]:
    samples = rated.samples
    if not rated.can_judge:
        yield (
            f"There is no verdict on following prompts: the critic cannot tell the captions of "
            f"{samples.reference_name} from shuffled ones. Check that they belong to its images, give more of them, "
            "or use an extractor that sees subjects, such as dinov2-small."
        )
        return
    familiar = familiarity(pairs, rated, shuffle)
    drawn = {
        name: pairs[name].owners.numpy()[shuffle.order(len(pairs[name].owners))[:PROMPTS_COMPARED]] for name in familiar
    }
    shares = {name: float((each[drawn[name]] < _UNFAMILIAR).mean()) for name, each in familiar.items()}
    if far := [name for name, share in shares.items() if share > _MANY_UNFAMILIAR]:
        share, rows = shares[far[0]], drawn[far[0]]
        row = rows[familiar[far[0]][rows].argsort()[len(rows) // 2]]
        example = f", such as “{text}”" if (text := wording_of(samples.prompts[far[0]][row])) else ""
        yield (
            f"The prompts of {' and '.join(far)} lie far from the captions of {samples.reference_name}, from which the "
            f"critic learnt: {share:.0%} are unlike any of them{example}. It judges only what they have in common, so "
            "following will be low, and faults on other subjects go unseen."
        )
