"""DINOv2 in three sizes, and the smallest with its middle layers, which is the default for verdicts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from feature_extractors.identity import Identity
from feature_extractors.layers import LAYERED_WIDTH, TEXTURE_LAYERS
from feature_extractors.networks.extractor import Network, Pretrained, Runtime
from feature_extractors.networks.hub import weights_of
from feature_extractors.networks.vision_transformer import VisionTransformer, renamed, with_joined_projections
from feature_extractors.networks.weights import hash_file, hash_module, hash_tensors, load_weights, wrong_weights
from feature_extractors.runtime.devices import can_fuse
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.torch_state import building_a_network


class Size(NamedTuple):
    repository: str
    width: int
    depth: int


LAYERS, LARGE = "dinov2-layers", "dinov2"
SIZES = {
    LAYERS: Size("facebook/dinov2-small", 384, 12),
    "dinov2-small": Size("facebook/dinov2-small", 384, 12),
    "dinov2-base": Size("facebook/dinov2-base", 768, 12),
    LARGE: Size("facebook/dinov2-large", 1024, 24),
}
WIDTHS = {name: size.width for name, size in SIZES.items()} | {LAYERS: LAYERED_WIDTH}
_SMALL_SIDE = 112
_METAS_OFFSET = 0.1


class Dinov2(Pretrained):
    """The class token at 224 × 224, with nothing cropped. The large one is as dgm-eval computes FD-DINOv2."""

    sides: Sequence[int] = (224,)
    texture_layers: Sequence[int] = ()

    def __init__(self, runtime: Runtime, weights: Path | None, name: str, progress: Progress) -> None:
        super().__init__(runtime)
        repository, width, depth = SIZES[name]
        way_out = f"name its model.safetensors with --extractor {name} --weights FILE"
        file = weights or weights_of(repository, progress, f"{way_out}. Or choose another --extractor, such as pixels")
        with building_a_network():
            tensors = renamed(load_weights(file))
            with torch.device("meta"):
                self.model = VisionTransformer(width, depth)
            try:
                joined = with_joined_projections(tensors)
                missing, _ = self.model.load_state_dict(joined, strict=False, assign=True)
            except RuntimeError as error:
                raise wrong_weights(file, name, "their shapes are not its own.") from error
        if missing:
            raise wrong_weights(file, name, f"{len(missing)} of its tensors are missing, such as {missing[0]}.")
        self._offset = _METAS_OFFSET if name == LARGE else 0.0
        preprocessing = "bicubic " + " or ".join(f"{side}x{side}" for side in self.sides)
        # Stored features know the large one by timm's tensors, and the others by those of transformers.
        if name == LARGE:
            digest, of_file = hash_module(self.model), hash_file(weights) if weights else None
        else:
            digest, of_file = hash_tensors(tensor for key, tensor in tensors.items() if "classifier" not in key), None
        self.identity = Identity(name, digest, preprocessing, runtime.precision, of_file)

    @property
    def dtype(self) -> torch.dtype:
        """Only the products have the runtime's."""
        return torch.float32

    def fit(self, image: Image.Image) -> Image.Image:
        """The smallest of its sides that has as many pixels as the image."""
        side = next((side for side in self.sides if image.width * image.height <= side**2), self.sides[-1])
        return image.resize((side, side), Image.Resampling.BICUBIC)

    def build(self) -> Network:
        model = self.model
        positions = {side: model.positions(side, self._offset).detach().to(self.runtime.device) for side in self.sides}
        self.place(model)
        model.round_products(self.runtime.dtype)
        fused = can_fuse(self.runtime.device, self.runtime.dtype)

        def run(images: Tensor) -> Tensor:
            texture = []
            for layer, tokens in enumerate(model(images, positions[images.shape[-1]], fused), 1):
                if layer in self.texture_layers:
                    texture += _mean_and_deviation(tokens[:, 1:])
            return torch.cat([tokens[:, 0], *texture], 1)

        return run


class Dinov2Layers(Dinov2):
    """The class token is trained to ignore how an image is rendered. The middle layers keep that, and cost nothing."""

    cpu_batch_size = 16
    gpu_batch_size = 256
    sides = (_SMALL_SIDE, 224)
    texture_layers = TEXTURE_LAYERS


def _mean_and_deviation(patches: Tensor) -> list[Tensor]:
    mean = patches.mean(1)
    return [mean, (patches - mean[:, None]).square_().mean(1).sqrt_()]  # on a CPU, `std` is many times slower


def holds_dinov2(weights: Path) -> bool:
    return any(name.endswith("cls_token") for name in load_weights(weights))
