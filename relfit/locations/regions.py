"""Searching for the regions in which one sample has more than its share of the pooled rows.

A region is a cap of the unit sphere. Its score is the signed root of the likelihood ratio statistic for "the
model's share inside differs from its share outside", which is Kulldorff's scan statistic. It is only a guide for
the search: the rows that were searched can confirm nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

MOST_REGIONS = 8
_FEWEST_MEMBERS = 20
_LARGEST_SHARE = 1 / 8  # of the pooled rows; a larger region shows no one kind of image
_CENTRES = 600
_STARTS = 16
_MOVES = 4
_SIZE_STEP = 4
_SAME_FAULT = 0.4  # the least cosine between the centres of one fault
_TWO_CLUSTERS = 0.85  # the share of the variance that one cut explains; for a flat distribution it is 0.75


@dataclass(frozen=True, eq=False)
class Region:
    """One or more neighbouring caps, less those of the regions that were found before."""

    too_many: bool  # of the model's rows; otherwise too few
    centres: list[Tensor]
    cosines: list[float]  # a row is in a cap if its product with the centre is at least this


class _Caps(NamedTuple):
    """The best cap around each of several centres."""

    centres: Tensor  # (c, d)
    neighbours: Tensor  # (c, most): rows, nearest first
    cosines: Tensor  # (c, most)
    sizes: Tensor  # (c,)
    scores: Tensor  # (c,): positive for too many of the model's

    def take(self, which: Tensor) -> "_Caps":
        return _Caps(*(column[which] for column in self))


def find_regions(model: Tensor, reference: Tensor, rng: np.random.Generator) -> list[Region]:
    """Strongest first. Each is removed before the next is sought, so that no fault is found twice."""
    order = rng.permutation(len(model) + len(reference))  # the first rows become centres, and ties are fair
    points = torch.cat([model, reference])[order]
    is_model = torch.from_numpy(order < len(model)).to(points.device)
    largest = max(_FEWEST_MEMBERS, int(_LARGEST_SHARE * len(points)))
    regions: list[Region] = []
    reaches: list[float] = []  # a later centre this close to a region's first one has found the rest of its fault
    for _ in range(MOST_REGIONS):
        most = min(largest, len(points) // 2)
        if most < _FEWEST_MEMBERS or is_model.all() or not is_model.any():
            break
        cap = _strongest_cap(points, is_model, most)
        centre, too_many = cap.centres[0], bool(cap.scores[0] > 0)
        # Equal rows belong together, however their products are rounded.
        cosine = float(cap.cosines[0, cap.sizes[0] - 1]) - 16 * torch.finfo(points.dtype).eps
        same = (
            r
            for r, reach in zip(regions, reaches, strict=True)
            if r.too_many == too_many and r.centres[0] @ centre > reach
        )
        if (region := next(same, None)) is None:
            regions.append(region := Region(too_many, [], []))
            twice_as_large = (points @ centre).topk(2 * int(cap.sizes[0])).values[-1]
            reaches.append(max(_SAME_FAULT, float(twice_as_large)))
        region.centres.append(centre)
        region.cosines.append(cosine)
        outside = points @ centre < cosine
        points, is_model = points[outside], is_model[outside]
    return regions


def assign(points: Tensor, regions: list[Region]) -> np.ndarray:
    """For each row, the first of the regions that holds it, or their number if none does."""
    owners = torch.full((len(points),), len(regions), device=points.device)
    for index, region in reversed(list(enumerate(regions))):
        owners[(points @ torch.stack(region.centres).T >= points.new_tensor(region.cosines)).any(1)] = index
    return owners.numpy(force=True)


def _strongest_cap(points: Tensor, is_model: Tensor, most: int) -> _Caps:
    caps = _scan(points[:_CENTRES], points, is_model, most)
    caps = caps.take(caps.scores.abs().topk(min(_STARTS, len(caps.scores))).indices)
    signs, ranks = caps.scores.sign(), torch.arange(most, device=points.device)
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


def _scan(centres: Tensor, points: Tensor, is_model: Tensor, most: int, signs: Tensor | None = None) -> _Caps:
    cosines, neighbours = (centres @ points.T).topk(most)
    sizes = torch.arange(_FEWEST_MEMBERS, most + 1, _SIZE_STEP, device=points.device)
    scores = scan_statistic(is_model[neighbours].cumsum(1)[:, sizes - 1], sizes, is_model.sum(), len(points))
    best = (scores.abs() if signs is None else signs[:, None] * scores).argmax(1)
    return _Caps(centres, neighbours, cosines, sizes[best], scores.gather(1, best[:, None])[:, 0])


def scan_statistic(model_inside: Tensor, inside: Tensor, model_total: Tensor, total: int) -> Tensor:
    def log_likelihood(hits: Tensor, count: Tensor | int) -> Tensor:
        hits, misses = hits.float(), (count - hits).float()
        return torch.xlogy(hits, hits / count) + torch.xlogy(misses, misses / count)

    apart = log_likelihood(model_inside, inside) + log_likelihood(model_total - model_inside, total - inside)
    gain = (apart - log_likelihood(model_total, total)).clamp_min(0)
    return (2 * gain).sqrt() * (model_inside * total - model_total * inside).sign()


def _one_cluster(cap: _Caps, points: Tensor, is_model: Tensor) -> _Caps:
    """Two faults side by side score more than either. While the surplus falls into two clusters, keep the larger."""
    while True:
        members = cap.neighbours[0, : cap.sizes[0]]
        surplus = points[members[is_model[members] == (cap.scores[0] > 0)]]
        if len(surplus) < _FEWEST_MEMBERS:
            return cap
        axis = torch.linalg.svd(surplus - surplus.mean(0), full_matrices=False).Vh[0]
        along = (surplus @ axis).sort().values
        centred, below = along - along.mean(), torch.arange(1, len(along), device=along.device)
        between = centred.cumsum(0)[:-1].square() * len(along) / (below * (len(along) - below))
        cut = int(between.argmax())
        keeps_upper = 2 * (cut + 1) < len(along)
        kept = int(((points[members] @ axis > along[cut]) == keeps_upper).sum())
        if between[cut] <= _TWO_CLUSTERS * centred.square().sum() or not _FEWEST_MEMBERS <= kept < len(members):
            return cap
        centre = normalize(surplus[(surplus @ axis > along[cut]) == keeps_upper].mean(0, keepdim=True))
        cap = _scan(centre, points, is_model, kept, cap.scores.sign())
