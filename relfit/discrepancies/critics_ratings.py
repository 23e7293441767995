"""How well each model follows its prompts, as an Estimate: its mean rating by the critic, over the reference's.

A critic of how well an image matches its prompt, learnt from the reference's own pairs.

It is regularised canonical correlation between the images' features and the prompts' embeddings.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.estimate import Influence, standard_error
from relfit.core.mean import Mean
from relfit.core.neighbours import nearest_rows
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_products
from relfit.discrepancies.standings import Measurement

DIRECTIONS = 64
_BLOCK = 200
_CLEAR_LEAD = 0.25  # in cosine: about half that of a real caption
FOLDS = 5
_SEES_CLEARLY = 4  # standard errors: any less, and a ratio to the reference's rating would be mostly noise
PROMPTS_COMPARED = 500


class Pairs(NamedTuple):
    """A set's images with their prompts, of which each may have several."""

    images: Tensor  # (n, d)
    prompts: Tensor  # (m, e)
    owners: Tensor  # (m,): the row of each prompt's image

    def by_image(self, values: Tensor) -> Tensor:
        """From a row for each prompt, the mean over each image's prompts."""
        sums = values.new_zeros(len(self.images), values.shape[1]).index_add_(0, self.owners, values)
        return sums / self.owners.bincount()[:, None]


@dataclass(frozen=True)
class Critic:
    image_centre: Tensor
    prompt_centre: Tensor
    image_view: Tensor  # (directions, d)
    prompt_view: Tensor  # (directions, e)

    def ratings(self, pairs: Pairs, units: Tensor, order: Tensor) -> Tensor:
        """(n, 2): each image's mean lead with its own prompt over the set's other prompts; and the other images' mean
        lead over this one's prompt.

        A model that ignores its prompts gets 0 on average, whatever its style. Leads level off at 1, or a followed
        prompt would be worth more on an easy subject than on a hard one. Prompts meet in blocks of a random `order`.
        """
        images = normalize(row_products(pairs.images - self.image_centre, self.image_view))
        prompts = normalize(row_products(pairs.prompts - self.prompt_centre, self.prompt_view))
        images, leads = images - images.mean(0), prompts.new_empty(len(prompts), 2)
        weights = (weights_by_unit(units) / pairs.owners.bincount()).float()[pairs.owners]
        for block in order.tensor_split(max(1, len(order) // _BLOCK)):
            rows, shares = pairs.owners[block], weights[block]
            fits, apart = images[rows] @ prompts[block].T, (units[rows, None] != units[rows]).float()
            wins = (fits.diagonal()[:, None] - fits).div_(_CLEAR_LEAD).tanh_().mul_(apart)
            leads[block] = torch.stack([wins @ shares, shares @ wins], 1) / (apart @ shares).clamp_min(1e-30)[:, None]
        return pairs.by_image(leads)


def weights_by_unit(units: Tensor) -> Tensor:
    """They add up to 1, and to the same for every unit."""
    _, places, sizes = units.unique(return_inverse=True, return_counts=True)
    return 1 / sizes[places].double() / len(sizes)


def critics_without(reference: Pairs, folds: Tensor, count: int) -> Iterator[Critic]:
    """For each of `count` folds, one that has learnt from the other folds' rows alone."""
    width = reference.images.shape[1]
    joint = torch.cat([reference.images, reference.by_image(reference.prompts)], 1)
    centre = joint.mean(0)
    joint = joint - centre
    total = row_products(joint.T, joint.T).double()
    for fold in range(count):
        held_out = joint[folds == fold]
        size = len(joint) - len(held_out)
        shift = -held_out.sum(0).double() / size
        covariance = (total - row_products(held_out.T, held_out.T)) / size - shift.outer(shift)
        views = _canonical(covariance[:width, :width], covariance[width:, width:], covariance[:width, width:])
        yield Critic(*(centre + shift.float()).split([width, len(centre) - width]), *(view.float() for view in views))


def _canonical(of_images: Tensor, of_prompts: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """The leading singular pairs of the whitened cross-covariance, each weighted by its singular value."""
    solve = torch.linalg.solve_triangular
    image_root, prompt_root = _ridged_root(of_images), _ridged_root(of_prompts)
    whitened = solve(prompt_root, solve(image_root, across, upper=False).T, upper=False)  # (e, d)
    squares, left = (part[..., -DIRECTIONS:] for part in torch.linalg.eigh((whitened @ whitened.T).float()))
    image_side, prompt_side = whitened.T @ left.double(), (left * squares.clamp_min(0).sqrt()).double()
    return solve(image_root.T, image_side, upper=True).T, solve(prompt_root.T, prompt_side, upper=True).T


def _ridged_root(covariance: Tensor) -> Tensor:
    """The ridge is the mean eigenvalue."""
    ridge = covariance.diagonal().mean().clamp_min(1e-30)
    return torch.linalg.cholesky(covariance + ridge * torch.eye(len(covariance), dtype=covariance.dtype, device="cpu"))


@dataclass(frozen=True, eq=False)
class CriticsRatings:
    """The rating of every row of every set, by a critic that has seen neither its prompt nor its group."""

    samples: Samples
    units: Mapping[str, np.ndarray]  # by set, each row's prompt or group, with the same number in all sets
    folds: Mapping[str, Tensor]  # by set, the number of each row's critic
    critics: Sequence[Critic]
    ratings: Mapping[str, Tensor]
    influences: Mapping[str, Tensor]  # a row also counts as the rival of other rows' prompts
    by_critic: Mapping[str, Tensor]  # by set, its mean rating under each of the critics

    @classmethod
    def of(cls, samples: Samples, pairs: Mapping[str, Pairs], shuffle: Shuffle) -> "CriticsRatings":
        units = samples.unit_ids
        folds, real = _folds(units, samples.reference_name, shuffle), samples.reference_name
        critics = list(critics_without(pairs[real], folds[real], FOLDS))
        return cls(samples, units, folds, critics, {}, {}, {}).with_sets(pairs, shuffle)

    def with_sets(self, pairs: Mapping[str, Pairs], shuffle: Shuffle) -> "CriticsRatings":
        """The same critics rate these sets' images, which may be new ones for the same prompts."""
        ratings, influences, by_critic = dict(self.ratings), dict(self.influences), dict(self.by_critic)
        for name, of_set in pairs.items():
            ids, order = torch.from_numpy(self.units[name]), torch.from_numpy(shuffle.order(len(of_set.prompts)))
            table = torch.stack([critic.ratings(of_set, ids, order) for critic in self.critics]).double()
            weights = weights_by_unit(ids)
            ratings[name], as_rival = table[self.folds[name], np.arange(len(ids))].T
            influences[name], by_critic[name] = ratings[name] + as_rival - weights @ as_rival, table[..., 0] @ weights
        return replace(self, ratings=ratings, influences=influences, by_critic=by_critic)

    @cached_property
    def of_reference(self) -> Mean:
        return self._mean(self.samples.reference_name)

    @property
    def can_judge(self) -> bool:
        """Whether the critic tells the reference's own pairs from shuffled ones, which it would rate 0."""
        return float(self.of_reference.value) > _SEES_CLEARLY * standard_error(self.of_reference) > 0

    def following(self, name: str) -> Mean:
        """A ratio's influences, by the delta method, and the critic's.

        The critic's luck may favour the subjects that one model does well on. Each critic lacks one fold of the
        reference, so their disagreement is a jackknife of that.
        """
        rating, scale = self._mean(name), float(self.of_reference.value)
        luck = Influence((FOLDS - 1) * self.by_critic[name], is_reference=True)
        ratio, with_luck = float(rating.value) / scale, replace(rating, influences={**rating.influences, Critic: luck})
        return (1 / scale * (with_luck - ratio * self.of_reference)).shifted(ratio)

    def measurement(self) -> Measurement:
        """A model's distance is 1 less its following."""
        return Measurement({name: (-1 * self.following(name)).shifted(1) for name in self.samples.models})

    def _mean(self, name: str) -> Mean:
        """Each prompt counts once."""
        ids, places, sizes = map(torch.from_numpy, np.unique(self.units[name], return_inverse=True, return_counts=True))
        means = self.influences[name].new_zeros(len(ids)).index_add_(0, places, self.influences[name]) / sizes
        mean, is_reference = Mean.of(name, means, ids), name == self.samples.reference_name
        return replace(mean, influences={name: replace(mean.influences[name], is_reference=is_reference)})


def familiarity(pairs: Mapping[str, Pairs], rated: CriticsRatings, shuffle: Shuffle) -> dict[str, np.ndarray]:
    """By model and row, the share of the captions that are less like their nearest other than its prompt is.

    It is 0 for a prompt that the critic knows nothing about. To keep the time linear, only some rows at random and
    the lowest rated have it, and the others NaN.
    """
    real = rated.samples.reference_name
    captions = normalize(pairs[real].prompts)
    units = {name: torch.from_numpy(rated.units[name])[of_set.owners] for name, of_set in pairs.items()}

    def nearness(name: str, chosen: np.ndarray) -> np.ndarray:
        """A prompt's critic never saw the captions of its unit."""
        nearest = nearest_rows(normalize(pairs[name].prompts[chosen]), captions, (units[name][chosen], units[real]))
        return -nearest.squared_distances[:, 0].numpy()

    usual = np.sort(nearness(real, shuffle.order(len(captions))[:PROMPTS_COMPARED]))
    shares = {}
    for name in rated.samples.models:
        owners = pairs[name].owners.numpy()
        lowest = rated.ratings[name].numpy()[owners].argsort(kind="stable")
        chosen = np.union1d(shuffle.order(len(owners))[:PROMPTS_COMPARED], lowest[:PROMPTS_COMPARED])
        shares[name] = np.full(len(rated.units[name]), np.nan)
        np.fmax.at(shares[name], owners[chosen], np.searchsorted(usual, nearness(name, chosen), "right") / len(usual))
    return shares


def _folds(units: Mapping[str, np.ndarray], reference: str, shuffle: Shuffle) -> dict[str, Tensor]:
    """The units take turns, the reference's first, so that its folds are even."""
    ids = np.unique(np.concatenate(list(units.values())))
    turns = np.lexsort([shuffle.places(ids), ~np.isin(ids, units[reference])]).argsort() % FOLDS
    return {name: torch.from_numpy(turns[np.searchsorted(ids, of_rows)]) for name, of_rows in units.items()}
