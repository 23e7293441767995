"""Rel-UME's locations and bandwidth, fitted on a training split."""

from collections.abc import Sequence

import torch
from torch import Tensor

from relfit.core.estimate import power_criterion
from relfit.core.validation import Paired
from relfit.discrepancies import ume
from relfit.kernels import RadialKernel
from relfit.locations.gradient import Setting, bandwidth_grid, climb
from relfit.locations.greedy import Candidates

BANDWIDTH_FACTORS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
REGULARIZER = 1e-4
_CANDIDATES_PER_SAMPLE = 100


def fit_locations(
    training: Sequence[Tensor], count: int, kernel: RadialKernel, paired: Paired, signs: Sequence[int]
) -> Setting:
    """`training` holds shuffled rows of P, Q and the reference. Of the `signs`, the stronger one is followed."""
    pool = torch.cat([sample[: max(_CANDIDATES_PER_SAMPLE, count)] for sample in training])
    pool = pool[torch.arange(max(len(pool), count)) % len(pool)]
    starts = []
    for choice in bandwidth_grid(kernel, training, BANDWIDTH_FACTORS):
        candidates = Candidates.of([choice.columns(sample, pool) for sample in training], paired)
        for sign in signs:
            regularizer = REGULARIZER / len(training[-1]) ** 0.5
            chosen = candidates.choose(count, sign, shortlist=4 * count, regularizer=regularizer)
            starts.append(Setting(pool[chosen], [choice]))

    def criterion(locations: Tensor, kernels: Sequence[RadialKernel]) -> Tensor:
        responses = [ume.Responses(kernels[0].columns(sample, locations)) for sample in training]
        p, q = ume.estimates(responses, paired_rows=paired == "all")
        value = power_criterion(p, q, paired, REGULARIZER)
        return value.abs() if len(signs) > 1 else signs[0] * value

    return climb(criterion, starts, torch.cat(list(training)), [kernel.bandwidth is None])
