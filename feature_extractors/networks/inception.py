"""The FID network: pytorch-fid's Inception v3, with each tool's way of resizing its input.

Its layers are rearranged for speed. The outputs are the same but for rounding.
"""

import http.client
import os
import sys
from collections.abc import Callable, Iterable
from copy import copy
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from feature_extractors.errors import InputError
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Extractor, Network, Runtime, as_rgb, resize_smoothly
from feature_extractors.networks.weights import hash_file, load_weights, wrong_weights
from feature_extractors.runtime.devices import can_fuse
from feature_extractors.runtime.progress import Progress

SIDE = 299

POOL3_DIMS = 2048
BLOCK_OF_DIMS = {64: 0, 192: 1, 768: 2, POOL3_DIMS: 3}
_UP_TO_MIXED_6D = 14  # layers
_SPATIAL_CHANNELS = 7
SPATIAL_WIDTH = 17 * 17 * _SPATIAL_CHANNELS

HASH_PREFIX = "6726825d"
FILE_NAMES = ("pt_inception-2015-12-05-6726825d.pth", "weights-inception-2015-12-05-6726825d.pth")
MIRROR_VARIABLE = "RELFIT_INCEPTION_URL"

_PADDED_POOL: dict[str, Any] = {"kernel_size": 3, "stride": 1, "padding": 1}


class Recipe(NamedTuple):
    """How an FID tool brings an image to 299 × 299. The choice moves the figures."""

    preprocess: Callable[[Tensor], Tensor]  # a batch of floats in [0, 255], on the device
    prepare: Callable[[np.ndarray], np.ndarray] = np.asarray  # one picture, beforehand


def _pytorch_fid(images: Tensor) -> Tensor:
    return 2 * functional.interpolate(images / 255, (SIDE, SIDE), mode="bilinear", align_corners=False) - 1


def _torch_fidelity(images: Tensor) -> Tensor:
    """TensorFlow 1's bilinear resize: output pixel i reads position i × scale, with no half-pixel shift."""
    for axis in (3, 2):
        length = images.shape[axis]
        position = torch.arange(SIDE, device=images.device) * images.new_tensor(length / SIDE)
        before = position.long()
        after = (before + 1).clamp(max=length - 1)
        weight = (position - before).view(-1, *[1] * (3 - axis))
        images = torch.lerp(images.index_select(axis, before), images.index_select(axis, after), weight)
    return _centre(images)


def _torchmetrics(images: Tensor) -> Tensor:
    return _centre(resize_smoothly(images, (SIDE, SIDE)))


def _resize_like_clean_fid(picture: np.ndarray) -> np.ndarray:
    planes = (Image.fromarray(plane) for plane in picture.astype(np.float32).transpose(2, 0, 1))
    resized = [np.asarray(plane.resize((SIDE, SIDE), Image.Resampling.BICUBIC)) for plane in planes]
    return np.stack(resized, axis=2).clip(0, 255)


def _centre(images: Tensor) -> Tensor:
    return (images - 128) / 128


RECIPES = {
    "pytorch-fid": Recipe(_pytorch_fid),
    "torch-fidelity": Recipe(_torch_fidelity),
    "torchmetrics": Recipe(_torchmetrics),
    "clean-fid": Recipe(_centre, _resize_like_clean_fid),
}


class Inception(Extractor):
    cpu_batch_size = 4  # larger batches fall out of the processor's cache

    def __init__(self, runtime: Runtime, weights: Path | None, recipe: str, dims: int, progress: Progress) -> None:
        super().__init__(runtime)
        if recipe not in RECIPES:
            raise InputError(f"Unknown recipe {recipe!r}. Choose from {', '.join(RECIPES)}.")
        if dims not in BLOCK_OF_DIMS:
            raise InputError(f"Inception has no layer with {dims} features. Choose from {list(BLOCK_OF_DIMS)}.")
        self._recipe, self._dims = RECIPES[recipe], dims
        self._weights = weights or published_weights(progress)
        digest = hash_file(self._weights)
        name = "inception" if dims == POOL3_DIMS else f"inception:{dims}"
        self.identity = Identity(name, digest, recipe, runtime.precision)
        if weights is None and not digest.startswith(HASH_PREFIX):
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
        layers = [_rearranged(layer, self.runtime) for block in blocks for layer in block]
        if not self.spatial_width:
            return lambda images: _chained(layers, images).float().mean((2, 3))

        def with_spatial(images: Tensor) -> Tensor:
            inner = _chained(layers[:_UP_TO_MIXED_6D], images)
            spatial = inner[:, :_SPATIAL_CHANNELS].permute(0, 2, 3, 1).flatten(1)  # branch1x1's come first
            return torch.cat([_chained(layers[_UP_TO_MIXED_6D:], inner).float().mean((2, 3)), spatial.float()], 1)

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


def published_weights(progress: Progress) -> Path:
    """The file in the torch hub cache, where pytorch-fid and torch-fidelity keep it. Downloads it if need be."""
    folder = Path(torch.hub.get_dir()) / "checkpoints"
    for name in FILE_NAMES:
        if (folder / name).is_file():
            return folder / name

    from pytorch_fid.inception import FID_WEIGHTS_URL

    url, target = os.environ.get(MIRROR_VARIABLE, FID_WEIGHTS_URL), folder / FILE_NAMES[0]
    progress.say(f"Downloading the Inception weights (96 MB) from {url}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Writes to a temporary name, and renames it only if the hash is right.
        torch.hub.download_url_to_file(
            url, str(target), hash_prefix=HASH_PREFIX, progress=progress.shown and sys.stderr.isatty()
        )
    except (OSError, RuntimeError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"The Inception weights could not be downloaded ({error}).\n"
            f"Get {FILE_NAMES[0]} from {FID_WEIGHTS_URL}\n"
            f"and put it in {folder}, or name it with --weights."
        ) from error
    return target


class _Convolution:
    """With its batch norm folded in. On a CPU, oneDNN gets the weights in its own layout, and does the ReLU too."""

    def __init__(self, layer: Any, runtime: Runtime, *, relu: bool = True) -> None:
        folded = nn.utils.fuse_conv_bn_eval(layer.conv, layer.bn).requires_grad_(False)
        self._weight = folded.weight.data.to(runtime.device, runtime.dtype, memory_format=torch.channels_last)
        self._bias = folded.bias.data.to(runtime.device, runtime.dtype)
        self._padding, self._stride, self._relu = list(folded.padding), list(folded.stride), relu
        self._fused, self._packed = can_fuse(runtime.device, runtime.dtype), False

    def __call__(self, images: Tensor) -> Tensor:
        if not self._fused:
            output = functional.conv2d(images, self._weight, self._bias, self._stride, self._padding)
            return output.relu_() if self._relu else output
        geometry = self._padding, self._stride, [1, 1], 1
        if not self._packed:  # the best layout depends on the input's size
            self._weight = torch.ops.mkldnn._reorder_convolution_weight(self._weight, *geometry, images.shape)
            self._packed = True
        activation = "relu" if self._relu else "none"
        return torch.ops.mkldnn._convolution_pointwise(images, self._weight, self._bias, *geometry, activation, [], "")


def _rearranged(layer: nn.Module, runtime: Runtime) -> Network:
    if isinstance(layer, nn.MaxPool2d):
        return _halve
    if isinstance(layer, nn.AdaptiveAvgPool2d):
        return lambda images: images  # the caller pools, in float32
    return _Convolution(layer, runtime) if hasattr(layer, "conv") else _Mixed(layer, runtime)


class _Mixed:
    """Branches side by side. The layers are called branch3x3_1, branch3x3_2a, branch3x3_2b and so on."""

    def __init__(self, block: nn.Module, runtime: Runtime) -> None:
        stages: dict[str, dict[str, list[Network]]] = {}
        for name, layer in block.named_children():
            if name != "branch_pool":
                branch, _, stage = name.partition("_")
                stages.setdefault(branch, {}).setdefault(stage[:1], []).append(_Convolution(layer, runtime))
        self._branches = [[*branch.values()] for branch in stages.values()] + [[[_pooling_branch(block, runtime)]]]

    def __call__(self, images: Tensor) -> Tensor:
        outputs = []
        for *leading, last in self._branches:
            inner = _chained((layer for (layer,) in leading), images)
            outputs += [layer(inner) for layer in last]
        return torch.cat(outputs, 1)


def _chained(layers: Iterable[Network], images: Tensor) -> Tensor:
    return reduce(lambda inner, layer: layer(inner), layers, images)


def _pooling_branch(block: nn.Module, runtime: Runtime) -> Network:
    if not hasattr(block, "branch_pool"):
        return _halve
    if type(block).__name__ == "FIDInceptionE_2":  # the original network has a maximum here
        return partial(
            _chained, [partial(functional.max_pool2d, **_PADDED_POOL), _Convolution(block.branch_pool, runtime)]
        )
    # An average commutes with a 1 × 1 convolution, after which there are far fewer channels to average.
    average = partial(functional.avg_pool2d, count_include_pad=False, **_PADDED_POOL)
    return partial(_chained, [_Convolution(block.branch_pool, runtime, relu=False), average, torch.relu_])


def _halve(images: Tensor) -> Tensor:
    """The maximum over 3 × 3 windows at stride 2. On a CPU, torch's own is slowed by indices that nothing needs."""
    if images.device.type != "cpu":
        return functional.max_pool2d(images, 3, 2)
    rows = images[:, :, :-2:2].maximum(images[:, :, 1:-1:2]).clamp_min_(images[:, :, 2::2])
    return rows[..., :-2:2].maximum(rows[..., 1:-1:2]).clamp_min_(rows[..., 2::2])
