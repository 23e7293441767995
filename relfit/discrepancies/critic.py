"""A critic of how well an image matches its prompt, learnt from the reference's own pairs.

It is regularised canonical correlation between the images' features and the prompts' embeddings.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.tiles import row_products

DIRECTIONS = 64
_BLOCK = 200
_CLEAR_LEAD = 0.25  # in cosine: about half that of a real caption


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
