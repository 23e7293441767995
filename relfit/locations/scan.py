"""Whether any neighbourhood holds too many of one sample's rows, with a family-wise p-value.

A neighbourhood is a pooled row with its nearest others. Which those are does not depend on the sample that a row is
from, so permuting the samples' labels gives the null distribution of the highest score. The score is the signed root
of the likelihood ratio for "the model's share inside differs from its share outside": Kulldorff's scan statistic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from relfit.core.tiles import row_blocks, row_products

FEWEST_MEMBERS = 12
_GROWTH = 1.6
_MOST_CENTRES = 3000
_LARGE_POOL, _FEW_CENTRES = 15_000, 200
_FINEST_SHARE = 1 / 1000  # of the pooled rows; with it, so many centres still reach every row
_COVER = 48  # large neighbourhoods need few centres: each row is then in about so many of each size
_BATCH = 200
_FIRST_FEW = 64  # permutations. Where nothing is wrong, these are mostly enough.
_RESOLUTION = 20  # the permutations that are expected to reach a score at the very level
_MOST_PERMUTATIONS = 1000  # or the time would grow with the square of the number of models, which share alpha
_TAIL_CAUTION = 0.9  # counts are whole numbers, so the tail falls in steps


class Pooled(NamedTuple):
    """Rows in a random order. A unit's rows change sample together, and only with a unit of its own stratum."""

    points: Tensor
    is_model: np.ndarray
    units: np.ndarray
    strata: np.ndarray

    def take(self, kept: np.ndarray) -> "Pooled":
        return Pooled(self.points[torch.from_numpy(kept).to(self.points.device)], *(each[kept] for each in self[1:]))

    def permuted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(rows, count): whether each row is the model's."""
        _, firsts, members = np.unique(self.units, return_index=True, return_inverse=True)
        labels, strata = np.repeat(self.is_model[firsts][None], count, 0), self.strata[firsts]
        for stratum in np.unique(strata):
            own = labels[:, strata == stratum].astype(np.intp, order="C")  # numpy shuffles whole words fastest
            labels[:, strata == stratum] = rng.permuted(own, axis=1, out=own)
        return labels.T[members]


@dataclass(frozen=True, eq=False)
class Scan:
    pooled: Pooled
    largest: int  # neighbourhood
    most_centres: int = _MOST_CENTRES

    @cached_property
    def sizes(self) -> dict[int, int]:
        """Each with its number of centres, which are the first rows."""
        total = len(self.pooled.points)
        smallest = max(FEWEST_MEMBERS, _FINEST_SHARE * total)
        steps = round(math.log(max(1, self.largest / smallest), _GROWTH))
        sizes = np.geomspace(min(smallest, self.largest), self.largest, steps + 1).round().astype(int).tolist()
        return {size: min(total, self.most_centres, _COVER * total // size) for size in sizes}

    @property
    def count(self) -> int:
        return sum(self.sizes.values())

    @cached_property
    def neighbours(self) -> list[Tensor]:
        """For each size, the rows that a centre's neighbourhood gains over the size before, as (centres, rows)."""
        points, sizes = self.pooled.points, list(self.sizes)
        rings: list[list[Tensor]] = [[] for _ in sizes]
        for block in row_blocks(max(self.sizes.values()), 256):
            needed = [size for size in sizes if self.sizes[size] > block.start]
            nearest = row_products(points[block], points).topk(needed[-1]).indices.cpu()
            for ring, part in zip(rings, nearest.tensor_split(needed[:-1], dim=1), strict=False):
                ring.append(part)
        return [
            torch.cat(ring)[:centres].contiguous() for ring, centres in zip(rings, self.sizes.values(), strict=True)
        ]

    def strongest(self, count: int, sign: int | None = None) -> tuple[Tensor, Tensor]:
        """The rows at the centres of the best neighbourhoods whose scores have this sign, or that of the very best."""
        labels = torch.from_numpy(self.pooled.is_model).float()[:, None]
        found = [scan_statistic(inside[:, 0], size, labels.sum(), len(labels)) for size, inside in self._counts(labels)]
        scores, centres = torch.cat(found), torch.cat([torch.arange(len(each), device=each.device) for each in found])
        best = ((sign or scores[scores.abs().argmax()].sign()) * scores).topk(min(count, len(scores))).indices
        return centres[best], scores[best]

    def strongest_with_pvalue(
        self, count: int, sign: int | None, level: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, float]:
        """In a large pool, a gross fault shows around a few of the centres, and the rest need not be searched."""
        if len(self.pooled.points) > _LARGE_POOL:
            centres, scores = replace(self, most_centres=_FEW_CENTRES).strongest(count, sign)
            if (bound := self._bound(float(scores[0]))) < level / _RESOLUTION:
                return centres, scores, bound
        centres, scores = self.strongest(count, sign)
        return centres, scores, self.pvalue(float(scores[0]), level, rng)

    def pvalue(self, score: float, level: float, rng: np.random.Generator) -> float:
        """The p-value of the highest score. Permuting stops once it is far below the `level`, or sure to exceed it."""
        if (bound := self._bound(score)) < level / _RESOLUTION:
            return bound
        needed = _BATCH * math.ceil(_RESOLUTION / level / _BATCH)
        most, highest = min(needed, _MOST_PERMUTATIONS), np.empty(0)
        for count in [_FIRST_FEW, _BATCH - _FIRST_FEW, *[_BATCH] * (most // _BATCH - 1)]:
            highest = np.append(highest, self.permuted_highest(count, rng))
            reached = int((highest >= abs(score) - 1e-3).sum())
            if reached > level * most:
                return 1.0
            if (extended := max(reached / len(highest), self.beyond(highest, score))) < level / _RESOLUTION:
                return extended
        return (reached + 1) / (most + 1) if most == needed else extended

    def permuted_highest(self, count: int, rng: np.random.Generator) -> np.ndarray:
        labels = torch.from_numpy(self.pooled.permuted(count, rng)).float().contiguous()
        # At one size, the score is highest where the model has most rows, or fewest.
        extremes = (
            scan_statistic(torch.stack([each.amin(0), each.amax(0)]), size, labels.sum(0), len(labels))
            for size, each in self._counts(labels)
        )
        return torch.cat(list(extremes)).abs().amax(0).numpy()

    def beyond(self, highest: np.ndarray, score: float) -> float:
        """The chance of a score that permutations seldom reach. From where they do, it falls as the bound does."""
        known = float(np.sort(highest)[-_RESOLUTION])
        fall = _TAIL_CAUTION * max(0, self._exponent(score) - self._exponent(known))
        return float((highest >= known - 1e-3).mean()) * math.exp(-fall)

    def _bound(self, score: float) -> float:
        """Bonferroni's and Chernoff's, on the chance that any neighbourhood reaches this score."""
        return 2 * self.count * math.exp(-self._exponent(score))

    def _exponent(self, score: float) -> float:
        return score**2 / 2 / self._largest_unit

    @cached_property
    def _largest_unit(self) -> int:
        return int(np.unique(self.pooled.units, return_counts=True)[1].max())

    def _counts(self, labels: Tensor) -> Iterator[tuple[int, Tensor]]:
        """By size, (centres, columns): how many of the model's rows each neighbourhood has."""
        inside = labels.new_zeros(len(self.neighbours[0]), 1)
        for size, ring in zip(self.sizes, self.neighbours, strict=True):
            inside = inside[: len(ring)] + embedding_bag(ring, labels, mode="sum")
            yield size, inside


def scan_statistic(model_inside: Tensor, inside: Tensor | int, model_total: Tensor, total: int) -> Tensor:
    def log_likelihood(hits: Tensor, count: Tensor | int) -> Tensor:
        hits, misses = hits.double(), (count - hits).double()
        return torch.xlogy(hits, hits / count) + torch.xlogy(misses, misses / count)

    apart = log_likelihood(model_inside, inside) + log_likelihood(model_total - model_inside, total - inside)
    gain = (apart - log_likelihood(model_total, total)).clamp_min(0)
    return (2 * gain).sqrt() * (model_inside * total - model_total * inside).sign()
