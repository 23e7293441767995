"""A view of the features in which no direction drowns the others.

A kernel on plain features is ruled by the few directions in which real rows differ most, and a fault is hardest to see
in those. So each column is standardised, and the covariance Σ is undone by (Σ + λ)^−½. The ridge λ keeps the
directions that the fitted rows say little of from growing without bound.

Among many features, the distance of two rows mostly tells how far each is from the centre. There the view keeps a
row's direction, and adds its size as one faint coordinate. Features with layers are whitened block by block.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from feature_extractors import BLOCK_WIDTH, has_layers
from relfit.core.tiles import row_blocks, row_products

FEW_FEATURES = 100
MOST_FITTED_ROWS = 1000
SUBJECT_SHARE = 0.2  # of a squared distance. The blocks of texture share the rest evenly.
# A subject that is missing lies along the strong directions, so the class token is whitened only gently.
_SUBJECT_RIDGE = 20
_SIZE_WEIGHT = 0.1  # for each standard deviation of the size's logarithm
_LEAST_SIZE_SPREAD = 0.01
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class _Block:
    """Some columns, which are whitened together."""

    centre: Tensor
    scales: Tensor
    axes: Tensor  # (k, d): the principal ones
    shrinkage: Tensor  # (k, d): the same, each times the share that is taken off a row's coordinate along it
    size_spread: float

    @classmethod
    def fitted(cls, rows: Tensor, ridge: float = 1) -> "_Block":
        """The `ridge` is in units of the mean eigenvalue, which is 1."""
        precise = rows.double()
        centre, scales = precise.mean(0), precise.std(0)
        is_constant = scales <= torch.finfo(rows.dtype).eps * centre.abs()
        scales = scales.masked_fill(is_constant, 1)
        standard = ((precise - centre) / scales).to(rows.dtype)
        variances, axes = _principal_axes(standard)
        taken_off = 1 - (1 + variances / ridge).rsqrt()
        size_spread = max(float(_log_size(standard).std()), _LEAST_SIZE_SPREAD)
        return cls(centre.to(rows), scales.to(rows), axes, (taken_off[:, None] * axes).T.contiguous(), size_spread)

    def __call__(self, rows: Tensor) -> Tensor:
        standard = (rows - self.centre.to(rows)).div_(self.scales.to(rows))
        along = row_products(standard, self.axes.to(rows))
        size = _log_size(standard) * (_SIZE_WEIGHT / self.size_spread)
        whitened = standard.sub_(row_products(along, self.shrinkage.to(rows)))
        if rows.shape[1] <= FEW_FEATURES:
            return whitened
        return torch.cat([normalize(whitened, out=whitened), size[:, None]], 1)


@dataclass(frozen=True, eq=False)
class Whitening:
    """Call it on rows (n, d) for their view. It flatters the rows that it was fitted on, so test it on others."""

    blocks: Sequence[_Block]

    @classmethod
    def fitted(cls, rows: Tensor) -> "Whitening":
        if not has_layers(rows):
            return cls([_Block.fitted(rows)])
        subject, *texture = rows.split(BLOCK_WIDTH, 1)
        return cls([_Block.fitted(subject, _SUBJECT_RIDGE), *map(_Block.fitted, texture)])

    @property
    def keeps_directions(self) -> bool:
        return len(self.blocks[0].centre) > FEW_FEATURES

    @property
    def depths(self) -> dict[str, tuple[slice, float]]:
        """Each one's columns in the view, and its share of a squared distance."""
        if len(self.blocks) == 1:
            return {}
        end = BLOCK_WIDTH + 1
        return {"texture": (slice(end, None), 1 - SUBJECT_SHARE), "subject": (slice(end), SUBJECT_SHARE)}

    def __call__(self, sample: Tensor) -> Tensor:
        return torch.cat([self._view(sample[rows]) for rows in row_blocks(len(sample), _ROWS_AT_ONCE)])

    def _view(self, rows: Tensor) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0](rows)
        textures = len(self.blocks) - 1
        shares = [SUBJECT_SHARE, *[(1 - SUBJECT_SHARE) / textures] * textures]
        parts = zip(self.blocks, rows.split(BLOCK_WIDTH, 1), shares, strict=True)
        return torch.cat([block(columns).mul_(share**0.5) for block, columns, share in parts], 1)


def _principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The variances and their axes, from the smaller of the two matrices of products."""
    count, width = centred.shape
    if width <= count:
        squares, axes = torch.linalg.eigh(row_products(centred.T, centred.T).double())
        axes = axes.T.to(centred)
    else:
        squares, mixtures = torch.linalg.eigh(row_products(centred, centred).double())
        axes = normalize(row_products(mixtures.T.to(centred), centred.T))
    return (squares.clamp_min(0) / (count - 1)).to(centred), axes.contiguous()


def _log_size(standard: Tensor) -> Tensor:
    return standard.norm(dim=1).clamp_min(1).log()
