"""Copies to and from a device. Those of a CUDA card join its queue, so that it never waits for the host."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def stacked_on(device: torch.device, arrays: Sequence[np.ndarray]) -> Tensor:
    """In their own type, since bytes travel four times as fast as floats."""
    if device.type != "cuda":
        return torch.from_numpy(np.stack(arrays)).to(device)
    dtype = torch.from_numpy(np.empty(0, np.result_type(*{each.dtype for each in arrays}))).dtype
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
