"""Greedy selection of the locations at which one model fits better."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relfit.core.estimate import merged_pairs, regularized_ratio
from relfit.core.sets import Samples
from relfit.discrepancies import ume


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
