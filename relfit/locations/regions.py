"""The regions in which one sample has more than its share of the pooled rows. A region is a cap of the unit sphere."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.locations.scan import FEWEST_MEMBERS, Pooled, Scan, scan_statistic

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
        starts, scores, own = scan.strongest_with_pvalue(
            _STARTS, _neglected_sign(regions, number), level / caution, rng
        )
        if (pvalue := max(pvalue, caution * own)) > level:
            break
        is_model = torch.from_numpy(pooled.is_model).to(points.device)
        best = _improved(points[starts.to(points.device)], scores.sign().to(points), points, is_model, most)
        centre, too_many = best.centres[0], bool(best.scores[0] > 0)
        # Equal rows belong together, however their products are rounded.
        cosine = float(best.cosines[0, best.sizes[0] - 1]) - 16 * torch.finfo(points.dtype).eps
        cap = Cap(centre, cosine, number, int(best.sizes[0]) + _SIZE_STEP > _NEARLY_FULL * most)
        same = [each for each in regions if each.too_many == too_many and each.caps[0].centre @ centre > each.reach]
        if same:
            same[0].caps.append(cap)
        else:
            twice_as_large = float((points @ centre).topk(2 * int(best.sizes[0])).values[-1])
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
    for cap, index in sorted(caps, key=lambda each: -each[0].scan):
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
    cosines, neighbours = (centres @ points.T).topk(most)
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
