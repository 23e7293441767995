"""Choosing a device."""

import torch

from feature_extractors.errors import InputError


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
