"""Greedy selection of the locations at which one model fits better."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from relfit.discrepancies import ume
from relfit.estimate import influence_terms, regularized_ratio
from relfit.samples import Paired


@dataclass(frozen=True)
class Candidates:
    """What each candidate adds to Rel-UME. A set's difference and influences are sums of its members'."""

    differences: Tensor  # (candidates,)
    influences: Tensor  # (rows of all samples, candidates), scaled so that a squared norm is a variance

    @classmethod
    def of(cls, columns: Sequence[Tensor], paired: Paired) -> "Candidates":
        """From the kernel columns of P, Q and the reference."""
        responses = [ume.Responses.one_by_one(sample_columns) for sample_columns in columns]
        p, q = ume.estimates(responses, paired_rows=paired == "all")
        terms = [term / (len(term) * (len(term) - 1)) ** 0.5 for term in influence_terms(p, q, paired)]
        return cls(p.value - q.value, torch.cat(terms))

    def choose(
        self, count: int, sign: int, *, shortlist: int | None, regularizer: float = 0.0
    ) -> tuple[list[int], float]:
        """The chosen candidates, and their statistic. `sign` is 1 to favour Q and −1 to favour P.

        Left alone, the search picks locations that cancel variance and show nothing. A `shortlist`
        restricts it to that many candidates, the strongest on their own.
        """
        differences, influences = sign * self.differences, self.influences
        variances = influences.square().sum(0)
        eligible = torch.arange(len(differences), device=differences.device)
        if shortlist is not None and shortlist < len(differences):
            eligible = regularized_ratio(differences, variances, regularizer).topk(shortlist).indices
            differences, variances, influences = (differences[eligible], variances[eligible], influences[:, eligible])

        chosen: list[int] = []
        set_influence, statistic = torch.zeros_like(influences[:, 0]), 0.0
        for size in range(1, min(count, len(eligible)) + 1):
            set_variances = set_influence.square().sum() + 2 * (set_influence @ influences) + variances
            statistics = regularized_ratio(differences[chosen].sum() + differences, set_variances, size * regularizer)
            statistics[chosen] = -torch.inf
            chosen.append(int(statistics.argmax()))
            set_influence, statistic = set_influence + influences[:, chosen[-1]], float(statistics.max())
        return eligible[chosen].tolist(), statistic
