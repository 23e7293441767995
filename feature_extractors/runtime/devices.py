"""Choosing a device."""

import torch

from feature_extractors.errors import InputError


def choose_device(requested: str | torch.device | None) -> torch.device:
    if requested is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(requested)
        torch.empty(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {requested!r} cannot be used: {str(error).splitlines()[0]}") from error
    return device
