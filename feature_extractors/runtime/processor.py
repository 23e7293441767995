"""What this machine's processor can do, as far as torch makes use of it."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_FUSED = ("_convolution_pointwise", "_reorder_convolution_weight", "_linear_pointwise")


def can_fuse(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether oneDNN can run a layer together with its activation.

    Not in float16, where a fused ReLU would turn an overflow's NaN into a plausible zero. Not with ARM's Compute
    Library either, which torch's own compiler leaves unfused, since fused layers would bypass it.
    """
    has_onednn = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    if device.type != "cpu" or not has_onednn or torch.ops.mkldnn._is_mkldnn_acl_supported():
        return False
    if torch.overrides.has_torch_function([torch.empty(0)]):  # a mode that watches tensors cannot read oneDNN's
        return False
    if not all(hasattr(torch.ops.mkldnn, name) for name in _FUSED):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def through_linear(layer: nn.Linear, rows: Tensor, *, fused: bool = True, gelu: bool = False) -> Tensor:
    """Torch gives products to MKL, which on AMD processors runs at half the speed of oneDNN."""
    if fused:
        after, method = ("gelu", "none") if gelu else ("none", "")
        return torch.ops.mkldnn._linear_pointwise(rows.contiguous(), layer.weight, layer.bias, after, [], method)
    return functional.gelu(layer(rows)) if gelu else layer(rows)
