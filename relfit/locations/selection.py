"""Rel-UME's locations: chosen or fitted on one part of the data, and tested on the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from relfit.core.estimate import merged_pairs, power_criterion, regularized_ratio
from relfit.core.inference import relative_test
from relfit.core.level import Level, holm
from relfit.core.outcomes import Alternative, RelativeResult
from relfit.core.records import Record, listed
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle, split_samples
from relfit.core.tiles import Tile
from relfit.discrepancies import ume
from relfit.kernels import RadialKernel
from relfit.locations.gradient import SIGNS, Setting, bandwidth_grid, climb, towards

Side = Literal["p", "q"]

TRAIN_FRACTION = 0.3
MOST_TRAINING_ROWS = 3000
_BANDWIDTH_FACTORS = (0.25, 0.35, 0.5, 0.7)
# Among a thousand candidates some look strong by luck. Their gaps are of the size of the noise, so adding
# this many times the noise to each standard error demotes them, and hardly touches a real gap.
DAMPING = 8
_START_FACTORS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
REGULARIZER = 1e-4
_CANDIDATES_PER_SAMPLE = 100


@dataclass(frozen=True)
class Candidates:
    """What each candidate adds to Rel-UME. A set's difference and influences are sums of its members'."""

    differences: Tensor  # (candidates,)
    influences: Tensor  # (rows of all samples, candidates), scaled so that a squared norm is a variance
    noise: Tensor  # (candidates,): each difference's standard error if all three samples were alike

    @classmethod
    def of(cls, columns: Samples) -> "Candidates":
        """From the kernel columns of P, Q and the reference."""
        p, q = ume.estimates(replace(columns, columns={}), ume.Responses.one_by_one).values()
        difference = p - q
        terms = [
            influence.rows / (len(influence.rows) * (len(influence.rows) - 1)) ** 0.5
            for influence in merged_pairs(difference)
        ]
        noise = (
            torch.cat([torch.as_tensor(model.second_order, device=model.rows.device) for model in difference.models])
            .square()
            .sum(0)
            .sqrt()
        )
        return cls(difference.value, torch.cat(terms), noise)

    def strengths(self, regularizer: float | Tensor = 0.0) -> Tensor:
        """Each candidate's statistic on its own; positive where Q fits better."""
        return regularized_ratio(self.differences, self.influences.square().sum(0), regularizer)

    def choose(self, count: int, sign: int, *, shortlist: int | None, regularizer: float | Tensor = 0.0) -> list[int]:
        """The candidates whose joint statistic is largest. `sign` is 1 to favour Q and −1 to favour P.

        Left alone, the search picks locations that cancel variance and show nothing. A `shortlist`
        restricts it to that many candidates, the strongest on their own. `regularizer` is added to each
        candidate's standard error.
        """
        eligible = torch.arange(len(self.differences), device=self.differences.device)
        influences = self.influences
        if shortlist is not None and shortlist < len(eligible):
            eligible = (sign * self.strengths(regularizer)).topk(shortlist).indices
            influences = influences[:, eligible]
        differences, variances = sign * self.differences[eligible], influences.square().sum(0)
        regularizers = (torch.zeros_like(self.differences) + regularizer)[eligible]

        chosen: list[int] = []
        set_influence = torch.zeros_like(influences[:, 0])
        for _ in range(min(count, len(eligible))):
            statistics = regularized_ratio(
                differences[chosen].sum() + differences,
                set_influence.square().sum() + 2 * (set_influence @ influences) + variances,
                regularizers[chosen].sum() + regularizers,
            )
            statistics[chosen] = -torch.inf
            chosen.append(int(statistics.argmax()))
            set_influence += influences[:, chosen[-1]]
        return eligible[chosen].tolist()


@dataclass(frozen=True, kw_only=True)
class Selection(Record):
    """Locations around which the favoured model fits better. All p-values come from held-out rows."""

    indices: list[int]  # into the candidates, in the order in which they were chosen
    pvalue: float  # of the set as a whole
    pvalues: list[float]  # of each location, adjusted for their number (Holm)
    other_model_makes: list[Literal["too few", "too many"]]  # samples like each location
    favor: Side
    alpha: float
    kernel: RadialKernel = field(repr=False)
    locations: np.ndarray = field(repr=False, compare=False)

    @listed
    def confirmed(self) -> list[bool]:
        """A location that is not confirmed is no evidence of anything."""
        return [pvalue <= self.alpha for pvalue in self.pvalues]


def select(
    samples: Samples,
    pool: Tensor,
    side: Side,
    shuffle: Shuffle,
    *,
    count: int,
    kernel: RadialKernel,
    level: Level,
) -> Selection:
    training, test = split_samples(samples, TRAIN_FRACTION, shuffle, most=MOST_TRAINING_ROWS)
    distances = training.map(lambda sample: Tile.between(sample, pool).squared_distances)
    sign, trials = 1 if side == "q" else -1, []
    for choice in bandwidth_grid(kernel, training.all, _BANDWIDTH_FACTORS):
        candidates = Candidates.of(distances.map(choice.of_squared_distances))
        chosen = candidates.choose(count, sign, shortlist=2 * count, regularizer=DAMPING * candidates.noise)
        # Each image must hold up alone. The set's own statistic would favour bandwidths too narrow for that.
        trials.append((sign * float(candidates.strengths()[chosen].mean()), chosen, choice))
    _, indices, best_kernel = max(trials, key=lambda trial: trial[0])
    return _confirm(test, pool, indices, best_kernel, side, level)


def rel_ume_of_columns(
    columns: Samples, chosen: Sequence[int], level: Level, alternative: Alternative = "two-sided", family: int = 1
) -> RelativeResult:
    """From the kernel columns of P, Q and the reference, at the `chosen` ones of their locations."""
    p, q = ume.estimates(columns.map(lambda sample: sample[:, list(chosen)])).values()
    return relative_test(p, q, level, alternative, family=family)


def _confirm(
    test: Samples, pool: Tensor, indices: list[int], kernel: RadialKernel, side: Side, level: Level
) -> Selection:
    columns = test.map(lambda sample: kernel.columns(sample, pool[indices]))
    alternative: Alternative = "greater" if side == "q" else "less"
    raw_pvalues = [rel_ume_of_columns(columns, [j], level, alternative).pvalue for j in range(len(indices))]
    witness = columns.all[0 if side == "q" else 1].mean(0) - columns.reference.mean(0)
    return Selection(
        indices=indices,
        pvalue=rel_ume_of_columns(columns, range(len(indices)), level, alternative).pvalue,
        pvalues=holm(raw_pvalues),
        other_model_makes=["too many" if excess > 0 else "too few" for excess in witness],
        favor=side,
        alpha=level.alpha,
        kernel=kernel,
        locations=pool[indices].numpy(force=True),
    )


def fit_locations(training: Samples, count: int, kernel: RadialKernel, alternative: Alternative) -> Setting:
    """`training` holds shuffled rows of P, Q and the reference. A two-sided test follows the stronger direction."""
    pool = torch.cat([sample[: max(_CANDIDATES_PER_SAMPLE, count)] for sample in training.all])
    pool = pool[torch.arange(max(len(pool), count)) % len(pool)]
    starts = []
    for choice in bandwidth_grid(kernel, training.all, _START_FACTORS):
        candidates = Candidates.of(training.map(partial(choice.columns, locations=pool)))
        for sign in SIGNS[alternative]:
            regularizer = REGULARIZER / len(training.reference) ** 0.5
            chosen = candidates.choose(count, sign, shortlist=4 * count, regularizer=regularizer)
            starts.append(Setting(pool[chosen], [choice]))

    def criterion(locations: Tensor, kernels: Sequence[RadialKernel]) -> Tensor:
        p, q = ume.estimates(training.map(lambda sample: kernels[0].columns(sample, locations))).values()
        return towards(alternative, power_criterion(p - q, REGULARIZER))

    return climb(criterion, starts, torch.cat(training.all), kernel)
