"""The subjects of a gallery: picking several faults, and moving each location from one photograph to its subject.

Plain greedy selection shows the strongest fault over and over, and a photograph has much else in it.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.neighbours import most_alike
from relfit.core.sets import Samples
from relfit.kernels import Kernel
from relfit.locations.selection import DAMPING, Candidates

_MOST_FAULTS = 4
_PER_LATER_FAULT = 2
_WORTH_A_PLACE = 3.5  # standard errors, on the training rows
_SHOWS_THE_SAME = 0.4  # the correlation between two candidates' kernel columns
_OVERLAPS = 0.15
_NEIGHBOURS = 0.006  # as a share of the rows
_STEPS = 6
_SAME_PLACE = 0.9  # the kernel's value between two locations


class Picks(NamedTuple):
    indices: list[int]  # the strongest fault's candidates, then a few for each other fault
    too_many: list[bool]  # whether the worse model has too much around each, rather than too little
    strengths: list[float]  # in standard errors, on the rows that picked them


def pick_varied(training: Samples, pool: Tensor, count: int, kernel: Kernel) -> dict[str, Picks]:
    """For each of two models, the candidates around which it fits better than the other."""
    columns = training.map(lambda sample: kernel.columns(sample, pool))
    moments = columns.map(_mean_and_its_variance)
    pooled = torch.cat(columns.all)
    pooled -= pooled.mean(0)
    pooled /= pooled.square().sum(0).sqrt().clamp_min(1e-12)
    return {
        better: _pick(columns.of_models([worse, better]), _excess(moments.of_models([worse, better])), pooled, count)
        for better, worse in permutations(columns.models)
    }


def _mean_and_its_variance(columns: Tensor) -> Tensor:
    """Torch's own `var` and `norm` are several times slower down the columns."""
    mean, count = columns.mean(0), len(columns)
    return torch.stack([mean, (columns - mean).square_().sum(0) / (count * (count - 1))])


def _excess(moments: Samples) -> Tensor:
    """How many standard errors P has too much around each candidate, where Q is nearer to the reference.

    P is set against Q and the reference together, which is far less noisy than Rel-UME's own statistic. The two
    contrasts that the held-out test needs can only hold it down. Where Q is right they are smaller by about 1.2 and 2.
    """
    means, variances = torch.stack(moments.all, 1)
    contrasts = means.new_tensor([[2, -1, -1], [1, -1, 0], [1, 1, -2]])
    scores = contrasts @ means / (contrasts.square() @ variances).sqrt().clamp_min(1e-6)
    scores *= scores.new_tensor([1, 2, 3])[:, None]
    return scores.amin(0).clamp_min(0) + scores.amax(0).clamp_max(0)


def _pick(columns: Samples, excess: Tensor, unit_columns: Tensor, count: int) -> Picks:
    """The products of the `unit_columns` are the correlations between candidates."""
    strengths, too_many = excess.abs(), excess > 0
    free, has_too_few = torch.ones_like(too_many), False
    faults: list[list[int]] = []
    for place in range(_MOST_FAULTS):
        eligible = free & (strengths >= _WORTH_A_PLACE) if faults else free
        if faults and not has_too_few and (place == _MOST_FAULTS - 1 or not eligible.any()):
            eligible = free & ~too_many  # what a model invents is easier to see, and would take every place
        if not eligible.any():
            break
        lead = int(strengths.masked_fill(~eligible, -1).argmax())
        likeness = (unit_columns[:, lead] @ unit_columns).masked_fill(~free | (too_many != too_many[lead]), -1)
        likeness[lead] = -1
        others = strengths.masked_fill(likeness < _SHOWS_THE_SAME, 0)
        faults.append([lead, *_greedy(columns, others, (_PER_LATER_FAULT if faults else count) - 1)])
        free &= likeness < _OVERLAPS
        free[lead], has_too_few = False, has_too_few or not too_many[lead]

    later = [index for fault in faults[1:] for index in fault]
    spare = strengths.topk(min(count, len(strengths))).indices.tolist()
    chosen = list(dict.fromkeys([*faults[0][: count - len(later)], *later, *spare]))[:count]
    return Picks(chosen, too_many[chosen].tolist(), strengths[chosen].tolist())


def _greedy(columns: Samples, strengths: Tensor, count: int) -> list[int]:
    """The candidates with the largest joint Rel-UME statistic, among the few that are strongest alone."""
    shortlist = strengths.topk(min(count + 2, int((strengths > 0).sum()))).indices
    if len(shortlist) == 0:
        return []
    candidates = Candidates.of(columns.map(lambda sample: sample[:, shortlist]))
    return shortlist[candidates.choose(count, 1, shortlist=None, regularizer=DAMPING * candidates.noise)].tolist()


def among_their_like(candidates: Tensor, training: Samples) -> Tensor:
    """Each at the centre of its nearest rows."""
    rows = torch.cat(training.all)
    _, nearest = most_alike(candidates, rows, max(1, round(_NEIGHBOURS * len(rows))))
    return normalize(rows[nearest].mean(1))


def climbed(locations: Tensor, too_many: Sequence[bool], training: Samples, kernel: Kernel) -> Tensor:
    """A few steps towards where the first model differs most from the second and the reference together.

    The difference is that of the mean kernel values' roots, whose noise is about the same everywhere. That of the
    means themselves would lead to wherever rows are dense.
    """
    signs = locations.new_tensor([1 if many else -1 for many in too_many])[:, None]
    worse, others = training.all[0], torch.cat(training.all[1:])

    def slope(rows: Tensor) -> Tensor:
        columns = kernel.columns(rows, locations)
        return columns.T @ rows / (len(rows) * columns.sum(0)).sqrt()[:, None]

    for _ in range(_STEPS):
        locations = normalize(locations + signs * normalize(slope(worse) - slope(others)))
    return locations


def first_at_same_place(locations: Tensor, too_many: Sequence[bool], kernel: Kernel) -> list[int]:
    """For each location, the first that has climbed to its place for the same reason. That may be itself."""
    reasons = locations.new_tensor(too_many)
    have_met = (kernel.columns(locations, locations) > _SAME_PLACE) & (reasons == reasons[:, None])
    return have_met.fill_diagonal_(True).int().argmax(1).tolist()
