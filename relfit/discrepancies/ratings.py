"""Mean ratings as Estimates: one rating for each prompt and model, and what may make their tests wrong."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch

from relfit.core.arrays import MIN_SAMPLES
from relfit.core.inference import interval_of, quantile
from relfit.core.mean import Mean
from relfit.core.outcomes import Interval, Ranking, RelativeResult
from relfit.core.sets import Units
from relfit.discrepancies.standings import Measurement, Standings

_SKEWED = (
    "is less sure than its p-value says. The ratings are lopsided, with a few far to the other side, and a sample of "
    "this size may have missed enough of those to undo it. Rate more prompts."
)


class Rated(NamedTuple):
    """One model's ratings."""

    values: np.ndarray
    prompts: np.ndarray | None = None  # each row's, as a number that means the same for all the models

    def by_prompt(self) -> "Rated":
        """Each prompt once, with the mean of its rows, in the order of their numbers."""
        if self.prompts is None:
            return self
        counts = np.bincount(self.prompts)
        present = np.flatnonzero(counts)
        return Rated(np.bincount(self.prompts, self.values)[present] / counts[present], present)


@dataclass(frozen=True, eq=False)
class MeanRatings:
    models: Mapping[str, Rated]  # by prompt
    higher_is_better: bool = True

    @property
    def is_paired(self) -> bool:
        first, *others = (rated.prompts for rated in self.models.values())
        return first is not None and all(prompts is not None and np.array_equal(first, prompts) for prompts in others)

    @property
    def means(self) -> dict[str, float]:
        return {name: float(rated.values.mean()) for name, rated in self.models.items()}

    def measurement(self) -> Measurement:
        """A model's distance is how far its mean falls short of the best one."""
        sign = -1 if self.higher_is_better else 1
        best, resolution = min(sign * mean for mean in self.means.values()), self._resolution()
        estimates = {
            name: Mean.of(name, torch.from_numpy(sign * rated.values), self._units(name), resolution)
            for name, rated in self.models.items()
        }
        return Measurement({name: mean.shifted(-best) for name, mean in estimates.items()})

    def interval(self, name: str, alpha: float) -> Interval:
        """Student's interval for the mean. Ratings of 0 and 1 get Wilson's, which also holds near the ends."""
        values = self.models[name].values
        if np.isin(values, (0, 1)).all():
            bounds = scipy.stats.binomtest(int(values.sum()), len(values)).proportion_ci(1 - alpha, "wilson")
            return Interval(*map(float, bounds))
        return interval_of(Mean.of(name, torch.from_numpy(values)), alpha)

    def _units(self, name: str) -> Units:
        prompts = self.models[name].prompts
        others = (rated.prompts for other, rated in self.models.items() if other != name and rated.prompts is not None)
        if self.is_paired:
            return "pairs"
        return (
            torch.from_numpy(prompts)
            if prompts is not None and any(np.isin(prompts, theirs).any() for theirs in others)
            else None
        )

    def _resolution(self) -> float:
        """The smallest step between two ratings. If there is only one, nothing says that steps are finer than 1."""
        distinct = np.unique(np.concatenate([rated.values for rated in self.models.values()]))
        steps = np.diff(distinct)
        steps = steps[steps > 1e-9 * np.abs(distinct).max()]
        return float(steps.min()) if len(steps) else 1.0


def doubts_about_means(
    counts: Mapping[str, int], standings: Standings, ranking: Ranking, within_margin: Sequence[str]
) -> Iterator[str]:
    """With the `counts` of each model's prompts. Too few cannot even show whether the ratings are lopsided."""
    count, name = min((count, name) for name, count in counts.items())
    if count < MIN_SAMPLES:
        yield (
            f"{name} has only {count} prompts. With fewer than {MIN_SAMPLES}, the p-values hold only if the ratings "
            "are spread like a bell."
        )
    else:
        yield from skew_warnings(standings, ranking, within_margin)


def skew_warnings(standings: Standings, ranking: Ranking, within_margin: Sequence[str] = ()) -> Iterator[str]:
    """Warns of each claim, that a model is beaten or is `within_margin`, which a missed long tail would undo."""

    def is_sturdy(p: str, q: str, test: RelativeResult, tail: float) -> bool:
        """Whether a claim that was made with the probability `tail` for its direction still holds."""
        contrast = cast(Mean, standings.estimate(p).with_margin(test.margin) - standings.estimate(q))
        statistic = abs(test.difference) / max(test.stderr, contrast.variance_if_skewed() ** 0.5)
        return statistic >= min(abs(test.statistic), quantile(tail, test.degrees_of_freedom))

    # Holm's correction held the k-th strongest claim to α over the number of the others that were left.
    by_strength = sorted(ranking.pairs, key=lambda pair: ranking.pairs[pair].pvalue)
    tails = {pair: standings.level.per_claim / 2 / left for left, pair in enumerate(reversed(by_strength), 1)}
    for name in ranking.order:
        lost = {pair: test for pair, test in ranking.pairs.items() if pair[0] == name and test.better == "q"}
        if lost and not any(is_sturdy(*pair, test, tails[pair]) for pair, test in lost.items()):
            yield f"That {next(iter(lost))[1]} beats {name} {_SKEWED}"
    for name in within_margin if ranking.margin is not None else ():
        tests = standings.margin_tests(name, ranking.margin or 0)
        passed = all(test.better == "q" for test in tests.values())
        if passed and not all(is_sturdy(rival, name, test, standings.level.per_claim) for rival, test in tests.items()):
            yield f"That {name} is within the margin {_SKEWED}"
