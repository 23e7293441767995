"""A view of the features in which neighbours look alike.

Among the features of photographs, a distance mostly tells how far two rows are from the centre of the cloud, and
a weak direction drowns in the strong ones. So rows are projected on their leading principal components, the
strong ones are damped, and only the direction from the centre is kept.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.tiles import row_blocks, row_products

_COMPONENTS = 64
_SPARE_COMPONENTS = 16
_POWER_STEPS = 3
_BLOCK_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Geometry:
    """Call it on rows (n, d) for their points on a unit sphere."""

    centre: Tensor
    axes: Tensor  # (components, d): each over the root of its singular value, and a typical coordinate is 1

    @classmethod
    def fitted(cls, *samples: Tensor) -> "Geometry":
        """It does not matter which sample a row is in."""
        centred = torch.cat(samples)
        centre = centred.mean(0)
        centred = centred.sub_(centre).div_(centred.abs().max().clamp_min(torch.finfo(centre.dtype).tiny))
        singular_values, axes = _leading_components(centred)
        axes = axes / singular_values.clamp_min(1e-6 * singular_values[0] + 1e-30).sqrt()[:, None]
        size = torch.cat([row_products(sample - centre, axes) for sample in samples]).double().square().mean().sqrt()
        return cls(centre, axes / (float(size) or 1))

    def __call__(self, sample: Tensor) -> Tensor:
        blocks = (sample[rows] - self.centre for rows in row_blocks(len(sample), _BLOCK_ROWS))
        projected = torch.cat([row_products(block, self.axes) for block in blocks])
        # The constant keeps a trace of the radius. Without it, one feature would leave only its sign.
        return normalize(torch.cat([projected, torch.ones_like(projected[:, :1])], 1))


def _leading_components(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Uses subspace iteration from a fixed start. `torch.pca_lowrank` would draw from the caller's generator."""
    count = min(_COMPONENTS + _SPARE_COMPONENTS, *centred.shape)
    basis = torch.randn(
        centred.shape[1], count, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32
    ).to(centred)
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr((row_products(centred, basis.T).T @ centred).T).Q
    _, singular_values, rotation = torch.linalg.svd(row_products(centred, basis.T), full_matrices=False)
    return singular_values[:_COMPONENTS], (rotation @ basis.T)[:_COMPONENTS]
