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
    if device.type != "cpu" or not _has_onednn() or torch.ops.mkldnn._is_mkldnn_acl_supported():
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


def emulates(dtype: torch.dtype) -> bool:
    """Whether this is a half precision that the processor has to imitate."""
    if dtype == torch.float32:
        return False
    if not _has_onednn():
        return True
    if dtype == torch.float16:
        return not torch.ops.mkldnn._is_mkldnn_fp16_supported()
    # oneDNN claims bfloat16 on any processor with AVX-512, and converts where the instructions are missing.
    converts = torch.cpu._is_avx512_supported() and not torch.cpu._is_avx512_bf16_supported()
    return converts or not torch.ops.mkldnn._is_mkldnn_bf16_supported()


def _has_onednn() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)
