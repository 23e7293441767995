"""Rel-UME's locations and bandwidth, fitted on a training split."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from relfit.core.estimate import power_criterion
from relfit.core.outcomes import Alternative
from relfit.core.sets import Samples
from relfit.discrepancies import ume
from relfit.kernels import RadialKernel
from relfit.locations.gradient import SIGNS, Setting, bandwidth_grid, climb, towards
from relfit.locations.greedy import Candidates

BANDWIDTH_FACTORS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
REGULARIZER = 1e-4
_CANDIDATES_PER_SAMPLE = 100


def fit_locations(training: Samples, count: int, kernel: RadialKernel, alternative: Alternative) -> Setting:
    """`training` holds shuffled rows of P, Q and the reference. A two-sided test follows the stronger direction."""
    pool = torch.cat([sample[: max(_CANDIDATES_PER_SAMPLE, count)] for sample in training.all])
    pool = pool[torch.arange(max(len(pool), count)) % len(pool)]
    starts = []
    for choice in bandwidth_grid(kernel, training.all, BANDWIDTH_FACTORS):
        candidates = Candidates.of(training.map(partial(choice.columns, locations=pool)))
        for sign in SIGNS[alternative]:
            regularizer = REGULARIZER / len(training.reference) ** 0.5
            chosen = candidates.choose(count, sign, shortlist=4 * count, regularizer=regularizer)
            starts.append(Setting(pool[chosen], [choice]))

    def criterion(locations: Tensor, kernels: Sequence[RadialKernel]) -> Tensor:
        p, q = ume.estimates(training.map(lambda sample: kernels[0].columns(sample, locations))).values()
        return towards(alternative, power_criterion(p - q, REGULARIZER))

    return climb(criterion, starts, torch.cat(training.all), kernel)
