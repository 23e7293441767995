"""Choosing a device, copying to and from it, and what a processor can fuse."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from feature_extractors.errors import InputError

_FUSED = ("_convolution_pointwise", "_reorder_convolution_weight", "_linear_pointwise")


def choose_device(requested: str | torch.device | None) -> torch.device:
    """With its index, since the current GPU differs between threads and may change."""
    if requested is None:
        device = torch.device(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
    else:
        try:
            device = torch.device(requested)
            torch.empty(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"The device {requested!r} cannot be used: {str(error).splitlines()[0]}") from error
    return torch.device("cuda", torch.cuda.current_device()) if device == torch.device("cuda") else device


def has_fast_bfloat16(device: torch.device) -> bool:
    """In the hardware itself. Where it is imitated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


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


def stacked_on(device: torch.device, arrays: Sequence[np.ndarray]) -> Tensor:
    """In their own type, since bytes travel four times as fast as floats."""
    if device.type != "cuda":
        return torch.from_numpy(np.stack(arrays)).to(device)
    dtype = torch.from_numpy(np.empty(0, np.result_type(*{array.dtype for array in arrays}))).dtype
    pinned = torch.empty(len(arrays), *arrays[0].shape, dtype=dtype, device="cpu", pin_memory=True)
    np.stack(arrays, out=pinned.numpy())
    return pinned.to(device, non_blocking=True)


class Arriving:
    """A tensor on its way to the host."""

    def __init__(self, tensor: Tensor) -> None:
        self._on_host = tensor.to("cpu", non_blocking=tensor.is_cuda, copy=True)  # a network may reuse its output
        self._event = torch.cuda.current_stream(tensor.device).record_event() if tensor.is_cuda else None

    def wait(self) -> np.ndarray:
        if self._event is not None:
            self._event.synchronize()
        return self._on_host.numpy()
