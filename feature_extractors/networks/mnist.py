"""The digit classifier of Jitkrittum et al. (2018), appendix D. Its ten outputs are the features."""

from pathlib import Path

from torch import Tensor, nn

from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Extractor, Network, Runtime, as_grey, resize_smoothly
from feature_extractors.networks.weights import hash_file, load_weights, wrong_weights

SHIPPED_WEIGHTS = Path(__file__).with_name("mnist.safetensors")
SIZE = (28, 28)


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
