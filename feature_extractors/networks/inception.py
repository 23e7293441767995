"""The FID network: pytorch-fid's Inception v3, rearranged for speed."""

from copy import copy
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from feature_extractors.errors import InputError
from feature_extractors.identity import Identity
from feature_extractors.networks import inception_weights
from feature_extractors.networks.extractor import Extractor, Network, Runtime, as_rgb
from feature_extractors.networks.inception_layers import chained, rearranged
from feature_extractors.networks.recipes import RECIPES
from feature_extractors.networks.weights import hash_file, load_weights, wrong_weights
from feature_extractors.runtime.progress import SILENT, Progress

POOL3_DIMS = 2048
BLOCK_OF_DIMS = {64: 0, 192: 1, 768: 2, POOL3_DIMS: 3}
_UP_TO_MIXED_6D = 14  # layers
_SPATIAL_CHANNELS = 7
SPATIAL_WIDTH = 17 * 17 * _SPATIAL_CHANNELS


class Inception(Extractor):
    cpu_batch_size = 4  # larger batches fall out of the processor's cache

    def __init__(
        self,
        runtime: Runtime,
        weights: Path | None = None,
        recipe: str = "pytorch-fid",
        dims: int = POOL3_DIMS,
        progress: Progress = SILENT,
    ) -> None:
        super().__init__(runtime)
        if recipe not in RECIPES:
            raise InputError(f"Unknown recipe {recipe!r}. Choose from {', '.join(RECIPES)}.")
        if dims not in BLOCK_OF_DIMS:
            raise InputError(f"Inception has no layer with {dims} features. Choose from {list(BLOCK_OF_DIMS)}.")
        self._recipe, self._dims = RECIPES[recipe], dims
        self._weights = weights or inception_weights.published_weights(progress)
        digest = hash_file(self._weights)
        name = "inception" if dims == POOL3_DIMS else f"inception:{dims}"
        self.identity = Identity(name, digest, recipe, runtime.precision)
        if weights is None and not digest.startswith(inception_weights.HASH_PREFIX):
            self.warnings = [
                f"{self._weights} is not the published Inception file (its SHA-256 begins {digest[:8]}), so "
                "figures will not match published ones. Delete it to have the right one downloaded."
            ]

    def prepare(self, picture: np.ndarray) -> np.ndarray:
        return self._recipe.prepare(picture)

    def preprocess(self, images: Tensor) -> Tensor:
        images = as_rgb(self._recipe.preprocess(images))
        return images.to(self.runtime.dtype).contiguous(memory_format=torch.channels_last)

    def build(self) -> Network:
        from pytorch_fid import inception

        # pytorch-fid offers no way to pass weights but through its downloader.
        with mock.patch.object(inception, "load_state_dict_from_url", return_value=load_weights(self._weights)):
            try:
                blocks = inception.InceptionV3([BLOCK_OF_DIMS[self._dims]]).eval().blocks
            except RuntimeError as error:
                raise wrong_weights(self._weights, "FID Inception", error) from error
        if not all(values.isfinite().all() for values in blocks.state_dict().values()):
            raise InputError(
                f"The weights {self._weights} have NaN or infinite values in the layers of {self.identity.network}."
            )
        layers = [rearranged(layer, self.runtime) for block in blocks for layer in block]
        if not self.spatial_width:
            return lambda images: chained(layers, images).float().mean((2, 3))

        def with_spatial(images: Tensor) -> Tensor:
            inner = chained(layers[:_UP_TO_MIXED_6D], images)
            spatial = inner[:, :_SPATIAL_CHANNELS].permute(0, 2, 3, 1).flatten(1)  # branch1x1's come first
            return torch.cat([chained(layers[_UP_TO_MIXED_6D:], inner).float().mean((2, 3)), spatial.float()], 1)

        return with_spatial

    def with_spatial_features(self) -> Extractor:
        if self._dims < 768:
            return super().with_spatial_features()
        both = copy(self)
        both.spatial_width = SPATIAL_WIDTH
        both.release()
        return both

    def logits(self, features: Tensor) -> Tensor | None:
        """Without the bias, as in the original Inception Score."""
        if self._dims != POOL3_DIMS:
            return None
        return features @ load_weights(self._weights)["fc.weight"].to(features).T
