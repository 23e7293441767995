"""pytorch-fid's Inception layers, rearranged for inference. The outputs are the same but for rounding."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from feature_extractors.networks.extractor import Network, Runtime
from feature_extractors.runtime.processor import can_fuse

_PADDED_POOL: dict[str, Any] = {"kernel_size": 3, "stride": 1, "padding": 1}


class Convolution:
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


def rearranged(layer: nn.Module, runtime: Runtime) -> Network:
    if isinstance(layer, nn.MaxPool2d):
        return _halve
    if isinstance(layer, nn.AdaptiveAvgPool2d):
        return lambda images: images  # the caller pools, in float32
    return Convolution(layer, runtime) if hasattr(layer, "conv") else Mixed(layer, runtime)


class Mixed:
    """Branches side by side. The layers are called branch3x3_1, branch3x3_2a, branch3x3_2b and so on."""

    def __init__(self, block: nn.Module, runtime: Runtime) -> None:
        stages: dict[str, dict[str, list[Network]]] = {}
        for name, layer in block.named_children():
            if name != "branch_pool":
                branch, _, stage = name.partition("_")
                stages.setdefault(branch, {}).setdefault(stage[:1], []).append(Convolution(layer, runtime))
        self._branches = [[*each.values()] for each in stages.values()] + [[[_pooling_branch(block, runtime)]]]

    def __call__(self, images: Tensor) -> Tensor:
        outputs = []
        for *leading, last in self._branches:
            inner = chained((layer for (layer,) in leading), images)
            outputs += [layer(inner) for layer in last]
        return torch.cat(outputs, 1)


def chained(layers: Iterable[Network], images: Tensor) -> Tensor:
    return reduce(lambda inner, layer: layer(inner), layers, images)


def _pooling_branch(block: nn.Module, runtime: Runtime) -> Network:
    if not hasattr(block, "branch_pool"):
        return _halve
    if type(block).__name__ == "FIDInceptionE_2":  # the original network has a maximum here
        return partial(
            chained, [partial(functional.max_pool2d, **_PADDED_POOL), Convolution(block.branch_pool, runtime)]
        )
    # An average commutes with a 1 × 1 convolution, after which there are far fewer channels to average.
    average = partial(functional.avg_pool2d, count_include_pad=False, **_PADDED_POOL)
    return partial(chained, [Convolution(block.branch_pool, runtime, relu=False), average, torch.relu_])


def _halve(images: Tensor) -> Tensor:
    """The maximum over 3 × 3 windows at stride 2. On a CPU, torch's own is slowed by indices that nothing needs."""
    if images.device.type != "cpu":
        return functional.max_pool2d(images, 3, 2)
    rows = images[:, :, :-2:2].maximum(images[:, :, 1:-1:2]).clamp_min_(images[:, :, 2::2])
    return rows[..., :-2:2].maximum(rows[..., 1:-1:2]).clamp_min_(rows[..., 2::2])
