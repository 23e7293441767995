"""A small least-squares GAN for 28 × 28 digits, after table 2 of Jitkrittum et al. (2018) but narrower."""

from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from feature_extractors import own_random_state

LATENT_SIZE = 62


def generator() -> nn.Sequential:
    """From standard normal latents (n, 62) to images (n, 1, 28, 28) in [-1, 1]."""
    return nn.Sequential(
        nn.Linear(LATENT_SIZE, 64 * 7 * 7, bias=False),
        nn.Unflatten(1, (64, 7, 7)),
        nn.BatchNorm2d(64),
        nn.ReLU(),
        nn.ConvTranspose2d(64, 32, 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.ConvTranspose2d(32, 1, 4, stride=2, padding=1),
        nn.Tanh(),
    )


def load_generator(path: Path) -> nn.Module:
    with own_random_state():
        network = generator()
    network.load_state_dict(safetensors.torch.load_file(path))
    return network.eval().requires_grad_(False)


def sample(network: nn.Module, count: int, seed: int) -> Tensor:
    """Images in [-1, 1]. One seed gives every checkpoint the same latents."""
    latents = torch.randn(count, LATENT_SIZE, generator=torch.Generator().manual_seed(seed))
    with torch.no_grad():
        return torch.cat([network(batch) for batch in latents.split(250)])
