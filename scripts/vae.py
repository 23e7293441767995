"""A small variational autoencoder, as a model that has really been fitted to its training rows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn

_HIDDEN = 128
LATENT = 8
_BATCH = 100
_NOISE = 2.5  # the decoder's standard deviation, as a multiple of the features' own


def vae_samples(rows: np.ndarray, count: int, rng: np.random.Generator, epochs: int = 100) -> np.ndarray:
    return trained_decoder(rows, rng, epochs)(torch.randn(count, LATENT))


def trained_decoder(rows: np.ndarray, rng: np.random.Generator, epochs: int) -> Callable[[torch.Tensor], np.ndarray]:
    """Of one that is trained on the rows (n, d). Rows in [0, 1] are taken for pixels."""
    torch.manual_seed(int(rng.integers(2**31)))
    mean, scale, width = rows.mean(0), float(np.sqrt(rows.var(0).mean())), rows.shape[1]
    is_pixels = rows.min() >= 0 and rows.max() <= 1
    data = torch.tensor(rows if is_pixels else (rows - mean) / scale, dtype=torch.float32)
    encoder, decoder = (
        nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, outputs))
        for inputs, outputs in ((width, 2 * LATENT), (LATENT, width))
    )
    optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3, fused=True)
    for _ in range(epochs):
        for batch in data[torch.randperm(len(data))].split(_BATCH):
            centre, log_variance = encoder(batch).chunk(2, 1)
            latents = centre + (log_variance / 2).exp() * torch.randn_like(centre)
            if is_pixels:
                misfit = 2 * nn.functional.binary_cross_entropy_with_logits(decoder(latents), batch, reduction="sum")
            else:
                misfit = (decoder(latents) - batch).square().sum() / _NOISE**2
            optimiser.zero_grad()
            (misfit + (centre.square() + log_variance.exp() - log_variance).sum()).backward()
            optimiser.step()

    @torch.no_grad()
    def decode(latents: torch.Tensor) -> np.ndarray:
        return decoder(latents).sigmoid().numpy() if is_pixels else mean + scale * decoder(latents).numpy()

    return decode
