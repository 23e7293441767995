"""The digit classifier of Jitkrittum et al. (2018), appendix D. Its ten outputs are the features."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Extractor, Network, Runtime, as_grey, resize_smoothly
from feature_extractors.networks.weights import hash_file, load_weights, wrong_weights

SHIPPED_WEIGHTS = Path(__file__).with_name("mnist.safetensors")
SIZE = (28, 28)
CONFIDENT_OF_REAL_DIGITS = 0.85  # it is 0.98 on MNIST, 0.82 on that upside down, and 0.52 on Fashion-MNIST
_BLACK = 26
_BACKGROUND = 0.75  # of the pixels are black. In MNIST 0.82 are, and in Fashion-MNIST 0.55.


def digit_classifier() -> nn.Sequential:
    """Takes (n, 1, 28, 28) in [0, 1]."""
    return nn.Sequential(
        nn.Conv2d(1, 10, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(10, 20, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(320, 50),
        nn.ReLU(),
        nn.Linear(50, 10),
    )


class _QuickMaxPool(nn.Module):
    """MaxPool2d(2) for inference: four times as fast, because it records no indices."""

    def forward(self, images: Tensor) -> Tensor:
        rows = images[:, :, ::2].maximum(images[:, :, 1::2])
        return rows[..., ::2].maximum(rows[..., 1::2])


class Mnist(Extractor):
    fast = True
    cpu_batch_size = 512
    gpu_batch_size = 2048

    def __init__(self, runtime: Runtime, weights: Path | None) -> None:
        super().__init__(runtime)
        self._weights = weights or SHIPPED_WEIGHTS
        self.identity = Identity("mnist", hash_file(self._weights), "grey 28x28", runtime.precision)

    def preprocess(self, images: Tensor) -> Tensor:
        return (resize_smoothly(as_grey(images), SIZE) / 255).to(self.runtime.dtype)

    def build(self) -> Network:
        network = digit_classifier()
        try:
            network.load_state_dict(load_weights(self._weights))
        except RuntimeError as error:
            raise wrong_weights(self._weights, "mnist", error) from error
        layers = (_QuickMaxPool() if isinstance(layer, nn.MaxPool2d) else layer for layer in network)
        return self.place(nn.Sequential(*layers))

    def logits(self, features: Tensor) -> Tensor:
        return features


def confidence(logits: Any) -> float:
    return float(torch.as_tensor(logits, device="cpu").float().softmax(1).amax(1).mean())


def has_digits_size(picture: np.ndarray) -> bool:
    return picture.shape == (*SIZE, 1)


def may_be_digits(pictures: Sequence[np.ndarray]) -> bool:
    """A model's may be too poor for the classifier, but they are still thin strokes on black."""
    if not (pictures and all(map(has_digits_size, pictures))):
        return False
    return bool(np.mean(np.stack(pictures) < _BLACK) > _BACKGROUND)


def are_digits(real_pictures: Sequence[np.ndarray]) -> bool:
    if not may_be_digits(real_pictures):
        return False
    return confidence(Mnist(Runtime(torch.device("cpu")), None)(real_pictures)) >= CONFIDENT_OF_REAL_DIGITS
