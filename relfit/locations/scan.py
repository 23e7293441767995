"""Whether any neighbourhood holds too many of one sample's rows, with a family-wise p-value.

A neighbourhood is a pooled row with its nearest others. Which those are does not depend on the sample that a row is
from, so permuting the samples' labels gives the null distribution of the highest score. The score is the signed root
of the likelihood ratio for "the model's share inside differs from its share outside": Kulldorff's scan statistic.

A region is the cap of the unit sphere over which such a surplus extends.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from relfit.core.neighbours import most_alike
from relfit.core.tiles import row_blocks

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
_MOST_SCANS = 8
_KEPT_FOR_EACH_KIND = 2  # of the scans. What a model invents, or else what it lacks, could take them all.
_LATER_CAUTION = 5  # what is set aside is never quite the whole fault, so later scans get a fifth of the level
_LARGEST_SHARE = 1 / 8  # of the pooled rows; a larger region shows no one kind of image
_NEARLY_FULL = 0.9
_STARTS = 8
_MOVES = 4
_SIZE_STEP = 4
_SAME_FAULT = 0.4  # the least cosine between the centres of one fault
_TWO_CLUSTERS = 0.85  # the share of the variance that one cut explains; for a flat distribution it is 0.75


class Pooled(NamedTuple):
    """Rows in a random order. A unit's rows change sample together, and only with a unit of its own stratum."""

    points: Tensor
    is_model: np.ndarray
    units: np.ndarray
    strata: np.ndarray

    def take(self, kept: np.ndarray) -> "Pooled":
        return Pooled(
            self.points[torch.from_numpy(kept).to(self.points.device)], *(column[kept] for column in self[1:])
        )

    def permuted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(rows, count): whether each row is the model's."""
        _, firsts, members = np.unique(self.units, return_index=True, return_inverse=True)
        labels, strata = np.repeat(self.is_model[firsts][None], count, 0), self.strata[firsts]
        for stratum in np.unique(strata):
            of_stratum = labels[:, strata == stratum].astype(np.intp, order="C")  # numpy shuffles whole words fastest
            labels[:, strata == stratum] = rng.permuted(of_stratum, axis=1, out=of_stratum)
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
            nearest = most_alike(points[block], points, needed[-1])[1].cpu()
            for ring, part in zip(rings, nearest.tensor_split(needed[:-1], dim=1), strict=False):
                ring.append(part)
        return [
            torch.cat(ring)[:centres].contiguous() for ring, centres in zip(rings, self.sizes.values(), strict=True)
        ]

    def strongest(self, count: int, sign: int | None = None) -> tuple[Tensor, Tensor]:
        """The rows at the centres of the best neighbourhoods whose scores have this sign, or that of the very best."""
        labels = torch.from_numpy(self.pooled.is_model).float()[:, None]
        by_size = [
            scan_statistic(inside[:, 0], size, labels.sum(), len(labels)) for size, inside in self._counts(labels)
        ]
        scores, centres = (
            torch.cat(by_size),
            torch.cat([torch.arange(len(of_size), device=of_size.device) for of_size in by_size]),
        )
        best = ((sign or scores[scores.abs().argmax()].sign()) * scores).topk(min(count, len(scores))).indices
        return centres[best], scores[best]

    def strongest_with_pvalue(
        self, count: int, sign: int | None, level: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, float]:
        """In a large pool, a gross fault shows around a few of the centres, and the rest need not be searched."""
        if len(self.pooled.points) > _LARGE_POOL:
            centres, scores = replace(self, most_centres=_FEW_CENTRES).strongest(count, sign)
            bound = self._bound(float(scores[0]))
            if bound < level / _RESOLUTION:
                return centres, scores, bound
        centres, scores = self.strongest(count, sign)
        return centres, scores, self.pvalue(float(scores[0]), level, rng)

    def pvalue(self, score: float, level: float, rng: np.random.Generator) -> float:
        """The p-value of the highest score. Permuting stops once it is far below the `level`, or sure to exceed it."""
        bound = self._bound(score)
        if bound < level / _RESOLUTION:
            return bound
        needed = _BATCH * math.ceil(_RESOLUTION / level / _BATCH)
        most, highest = min(needed, _MOST_PERMUTATIONS), np.empty(0)
        for count in [_FIRST_FEW, _BATCH - _FIRST_FEW, *[_BATCH] * (most // _BATCH - 1)]:
            highest = np.append(highest, self.permuted_highest(count, rng))
            reached = int((highest >= abs(score) - 1e-3).sum())
            if reached > level * most:
                return 1.0
            extended = max(reached / len(highest), self.beyond(highest, score))
            if extended < level / _RESOLUTION:
                return extended
        return (reached + 1) / (most + 1) if most == needed else extended

    def permuted_highest(self, count: int, rng: np.random.Generator) -> np.ndarray:
        labels = torch.from_numpy(self.pooled.permuted(count, rng)).float().contiguous()
        # At one size, the score is highest where the model has most rows, or fewest.
        extremes = (
            scan_statistic(torch.stack([inside.amin(0), inside.amax(0)]), size, labels.sum(0), len(labels))
            for size, inside in self._counts(labels)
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


class Cap(NamedTuple):
    centre: Tensor
    cosine: float  # a row is inside if its product with the centre is at least this
    scan: int  # the number of the scan that found it
    is_full: bool = False  # it is about as large as the search allows, so the fault may go on beyond it


@dataclass(frozen=True, eq=False)
class Region:
    """One or more neighbouring caps, each less the caps that were found before it."""

    too_many: bool  # of the model's rows; otherwise too few
    pvalue: float
    searched: int  # the neighbourhoods among which it was picked
    reach: float  # a later centre this close to the first one has found the rest of this fault
    caps: list[Cap]


class _Caps(NamedTuple):
    """The best cap around each of several centres."""

    centres: Tensor  # (c, d)
    neighbours: Tensor  # (c, most): rows, nearest first
    cosines: Tensor  # (c, most)
    sizes: Tensor  # (c,)
    scores: Tensor  # (c,): positive for too many of the model's

    def take(self, which: Tensor) -> "_Caps":
        return _Caps(*(column[which] for column in self))


def find_regions(pooled: Pooled, level: float, rng: np.random.Generator) -> list[Region]:
    """The confirmed ones, strongest first. The scan's null is that the model is right everywhere, so each region is
    set aside before the rest is scanned again."""
    largest, pvalue = max(FEWEST_MEMBERS, int(_LARGEST_SHARE * len(pooled.points))), 0.0
    regions: list[Region] = []
    for number in range(_MOST_SCANS):
        points, most = pooled.points, min(largest, len(pooled.points) // 2)
        if most < FEWEST_MEMBERS or pooled.is_model.all() or not pooled.is_model.any():
            break
        scan, caution = Scan(pooled, most), _LATER_CAUTION if number else 1
        starts, scores, of_scan = scan.strongest_with_pvalue(
            _STARTS, _neglected_sign(regions, number), level / caution, rng
        )
        pvalue = max(pvalue, caution * of_scan)
        if pvalue > level:
            break
        is_model = torch.from_numpy(pooled.is_model).to(points.device)
        best = _improved(points[starts.to(points.device)], scores.sign().to(points), points, is_model, most)
        centre, too_many = best.centres[0], bool(best.scores[0] > 0)
        # Equal rows belong together, however their products are rounded.
        cosine = float(best.cosines[0, best.sizes[0] - 1]) - 16 * torch.finfo(points.dtype).eps
        cap = Cap(centre, cosine, number, int(best.sizes[0]) + _SIZE_STEP > _NEARLY_FULL * most)
        same = [
            region
            for region in regions
            if region.too_many == too_many and region.caps[0].centre @ centre > region.reach
        ]
        if same:
            same[0].caps.append(cap)
        else:
            twice_as_large = float(most_alike(centre[None], points, 2 * int(best.sizes[0]))[0].min())
            regions.append(Region(too_many, pvalue, scan.count, max(_SAME_FAULT, twice_as_large), [cap]))
        pooled = pooled.take((points @ centre < cap.cosine).numpy(force=True))
    return regions


def _neglected_sign(regions: list[Region], scans: int) -> int | None:
    """1 or -1, if the scans that are left are owed to "too many" or to "too few"."""
    too_many = sum(len(region.caps) for region in regions if region.too_many)
    most = _MOST_SCANS - _KEPT_FOR_EACH_KIND
    return -1 if too_many >= most else 1 if scans - too_many >= most else None


def assign(points: Tensor, regions: list[Region]) -> np.ndarray:
    """For each row, the region of the first cap that holds it, or the number of regions if none does."""
    owners = torch.full((len(points),), len(regions), device=points.device)
    caps = [(cap, index) for index, region in enumerate(regions) for cap in region.caps]
    for cap, index in sorted(caps, key=lambda item: -item[0].scan):
        owners[points @ cap.centre >= cap.cosine] = index
    return owners.numpy(force=True)


def _improved(centres: Tensor, signs: Tensor, points: Tensor, is_model: Tensor, most: int) -> _Caps:
    """The scan says that there is a fault, and about where. Its extent is better told by a centre that may move."""
    caps, ranks = _scan(centres, points, is_model, most, signs), torch.arange(most, device=points.device)
    residuals = is_model.to(points.dtype) - is_model.to(points.dtype).mean()
    for _ in range(_MOVES):
        # Towards the rows of the side that has too many here, and away from those of the other.
        nearness = (1 - ranks / (2 * caps.sizes[:, None])).clamp_min(0)
        weights = signs[:, None] * residuals[caps.neighbours] * nearness
        moved = _scan(
            normalize((weights.to(points.dtype)[:, None] @ points[caps.neighbours])[:, 0]),
            points,
            is_model,
            most,
            signs,
        )
        better = signs * moved.scores > signs * caps.scores
        caps = _Caps(
            *(torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(moved, caps, strict=True))
        )
    return _one_cluster(caps.take(caps.scores.abs().argmax()[None]), points, is_model)


def _scan(centres: Tensor, points: Tensor, is_model: Tensor, most: int, signs: Tensor) -> _Caps:
    cosines, neighbours = most_alike(centres, points, most)
    sizes = torch.arange(FEWEST_MEMBERS, most + 1, _SIZE_STEP, device=points.device)
    inside = is_model[neighbours].cumsum(1)[:, sizes - 1]
    scores = scan_statistic(inside.cpu(), sizes.cpu(), is_model.sum().cpu(), len(points)).to(points)
    best = (signs[:, None] * scores).argmax(1)
    return _Caps(centres, neighbours, cosines, sizes[best], scores.gather(1, best[:, None])[:, 0])


def _one_cluster(cap: _Caps, points: Tensor, is_model: Tensor) -> _Caps:
    """Two faults side by side score more than either. While the surplus falls into two clusters, keep the larger."""
    while True:
        members = cap.neighbours[0, : cap.sizes[0]]
        surplus = points[members[is_model[members] == (cap.scores[0] > 0)]]
        if len(surplus) < FEWEST_MEMBERS:
            return cap
        axis = torch.linalg.svd(surplus - surplus.mean(0), full_matrices=False).Vh[0]
        along = (surplus @ axis).sort().values
        centred, below = along - along.mean(), torch.arange(1, len(along), device=along.device)
        between = centred.cumsum(0)[:-1].square() * len(along) / (below * (len(along) - below))
        cut = int(between.argmax())
        keeps_upper = 2 * (cut + 1) < len(along)
        kept = int(((points[members] @ axis > along[cut]) == keeps_upper).sum())
        if between[cut] <= _TWO_CLUSTERS * centred.square().sum() or not FEWEST_MEMBERS <= kept < len(members):
            return cap
        centre = normalize(surplus[(surplus @ axis > along[cut]) == keeps_upper].mean(0, keepdim=True))
        cap = _scan(centre, points, is_model, kept, cap.scores.sign())
