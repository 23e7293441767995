"""Networks from timm, and the CLIP of CMMD."""

import hashlib
import json
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from PIL import Image
from torch.nn import functional

from feature_extractors.errors import import_extra
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Network, Pretrained, Runtime
from feature_extractors.networks.hub import download_error
from feature_extractors.networks.weights import hash_file, hash_module, load_weights, wrong_weights
from feature_extractors.runtime.torch_state import building_a_network


class _TimmExtractor(Pretrained):
    model_options: ClassVar[dict[str, Any]] = {"num_classes": 0}

    def __init__(self, runtime: Runtime, weights: Path | None, name: str, architecture: str) -> None:
        super().__init__(runtime)
        file_digest = hash_file(weights) if weights else None
        self.model = _create_model(architecture, weights, self.model_options)
        self.mean, self.std = self.model.pretrained_cfg["mean"], self.model.pretrained_cfg["std"]
        self.identity = Identity(name, hash_module(self.model), self.set_up(), runtime.precision, file_digest)

    @abstractmethod
    def set_up(self) -> str:
        """Get ready to `fit`, and describe how it will."""


class Timm(_TimmExtractor):
    """Any timm model's pooled features, with the resize and crop that timm evaluates it with."""

    way_out = "Choose another model, or pass a function that runs this one."

    def __init__(self, runtime: Runtime, weights: Path | None, architecture: str) -> None:
        super().__init__(runtime, weights, f"timm:{architecture}", architecture)
        self._has_own_config = ":" in architecture

    @property
    def cache_identity(self) -> Identity:
        """A repository or a folder may change its layers. Their printed form is too unsteady for a feature file."""
        layers = f"{self.model} {getattr(self.model, 'global_pool', '')}"
        settings = json.dumps({"layers": hashlib.sha256(layers.encode()).hexdigest()})
        return replace(self.identity, settings=settings) if self._has_own_config else self.identity

    def set_up(self) -> str:
        import timm.data

        config = timm.data.resolve_model_data_config(self.model)
        # Its last step would make a tensor, on whatever device is the caller's default.
        *self._steps, _ = timm.data.create_transform(**config, normalize=False).transforms
        return ", ".join(f"{key} {value}" for key, value in sorted(config.items()))

    def fit(self, image: Image.Image) -> Image.Image:
        for step in self._steps:
            image = step(image)
        return image


class Clip(_TimmExtractor):
    """OpenAI's ViT-L/14 at 336 × 336, projected and scaled to unit length, as CMMD uses it."""

    side = 336
    model_options: ClassVar[dict[str, Any]] = {}  # the head is CLIP's projection, and stays

    def __init__(self, runtime: Runtime, weights: Path | None) -> None:
        super().__init__(runtime, weights, "clip", "vit_large_patch14_clip_quickgelu_336.openai")

    def set_up(self) -> str:
        return f"centre square, bicubic {self.side}x{self.side}, unit length"

    def fit(self, image: Image.Image) -> Image.Image:
        side = min(image.size)
        left, top = (image.width - side) // 2, (image.height - side) // 2
        return super().fit(image.crop((left, top, left + side, top + side)))

    def build(self) -> Network:
        network = super().build()
        return lambda images: functional.normalize(network(images).float())


def _create_model(architecture: str, weights: Path | None, options: dict[str, Any]) -> Any:
    timm = import_extra("timm", "timm", "This extractor")
    # As "pretrained" weights, a file goes through timm's converters for the original checkpoints.
    overlay = {"state_dict": load_weights(weights), "custom_load": False} if weights else None
    try:
        with building_a_network():
            return timm.create_model(architecture, pretrained=True, pretrained_cfg_overlay=overlay, **options)
    except Exception as error:  # the hub client and the converters share no base class
        if weights:
            raise wrong_weights(weights, architecture, error) from error
        raise download_error(architecture, error, "name the file with --weights") from error
