"""From loaded sets with prompts to the verdict on following them, its exhibits and its warnings."""

from dataclasses import replace
from typing import NamedTuple

from relfit.core.caller import isolated
from relfit.core.inference import interval_of
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.splits import Shuffle
from relfit.discrepancies.following import CriticsRatings, unfamiliar_prompts
from relfit.discrepancies.ratings import skew_warnings
from relfit.discrepancies.standings import Standings
from relfit.exhibits.prompted_images import least_followed, word_findings, wording_of
from relfit.results.following import Following
from relfit.results.gate import Gate
from relfit.workflows.gate import judge_gate
from relfit.workflows.loading import Loaded

_MANY_UNFAMILIAR = 0.5


class Judged(NamedTuple):
    following: Following | None
    gate: Gate | None  # of the required model, on following alone
    warnings: list[str]


@isolated()
def judge_following(
    loaded: Loaded,
    level: Level,
    shuffle: Shuffle,
    require: str | None = None,
    margin: float | None = None,
    methods: Methods | None = None,
) -> Judged:
    if (prompts := loaded.prompts) is None:
        return Judged(None, None, [])
    samples, real, methods = (loaded.every_run or loaded).samples, loaded.samples.reference_name, methods or Methods()
    pairs = prompts.pairs(samples)
    rated = CriticsRatings.of(samples, pairs, shuffle)
    result, warnings = (
        Following(prompts.sources, prompts.encoder.name if prompts.encoder else None),
        list(prompts.warnings()),
    )
    if not rated.can_judge:
        blind = (
            f"There is no verdict on following prompts: the critic cannot tell the captions of {real} from shuffled "
            "ones. Check that they belong to its images, give more of them, or use an extractor that sees subjects, "
            "such as dinov2-small."
        )
        return Judged(result, None, [*warnings, blind])
    far = {name: each for name, each in unfamiliar_prompts(pairs, rated, shuffle).items() if each[0] > _MANY_UNFAMILIAR}
    for name, (share, row) in list(far.items())[:1]:
        example = f", such as “{text}”" if (text := wording_of(samples.prompts[name][row])) else ""
        warnings.append(
            f"The prompts of {' and '.join(far)} lie far from the captions of {real}, from which the critic learnt: "
            f"{share:.0%} are unlike any of them{example}. It judges only what they have in common, so following "
            "will be low, and faults on other subjects go unseen."
        )
    estimates = methods.averaged({name: rated.following(name) for name in samples.models})
    shown = rated.renamed(loaded.samples, loaded.old_names)
    result = replace(
        result,
        following={name: float(each.value) for name, each in estimates.items()},
        intervals={name: interval_of(each, level.alpha) for name, each in estimates.items()},
        least_followed={name: least_followed(loaded.sets, shown, name) for name in estimates},
    )
    if len(estimates) == 1:
        return Judged(result, None, warnings)
    standings = Standings(rated.measurement().by_method(methods), level)
    ranking = standings.ranking("following", margin)
    first_two = ranking.order[1], ranking.order[0]
    words = word_findings(loaded.sets, shown, first_two, level.divided(len(ranking.pairs)), shuffle)
    gate = None if require is None else judge_gate(require, margin, standings, ranking)
    if gate and margin is None:
        gate = replace(gate, passed=require in ranking.best_set)
    doubts = skew_warnings(standings, ranking, [require] if require else [])
    return Judged(
        replace(result, ranking=ranking, words=words),
        gate,
        [*warnings, *(f"On following prompts: {each}" for each in doubts)],
    )
