"""Reading `.safetensors` and torch files without running anything in them."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from feature_extractors.errors import InputError


def load_tensor_file(path: Path) -> Any:
    with _explaining_damage(path):
        if path.suffix.lower() == ".safetensors":
            return safetensors.torch.load_file(path)
        with path.open("rb") as file:
            mappable = file.read(2) == b"PK"  # torch's older format cannot be mapped
        return torch.load(path, map_location="cpu", weights_only=True, mmap=mappable)


def tensor_names(path: Path) -> set[str]:
    """Those of a file that holds a dict. The tensors' values are not loaded."""
    with _explaining_damage(path):
        if path.suffix.lower() == ".safetensors":
            with safetensors.safe_open(path, "pt") as file:
                return set(file.keys())
        stored = torch.load(path, map_location="meta", weights_only=True)
    return set(stored) if isinstance(stored, Mapping) else set()


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path}: is damaged, or holds Python objects other than tensors, which are never unpickled. "
            "Save a tensor or a dict of tensors."
        ) from error
    except Exception as error:  # both libraries raise many types for a damaged file
        reason = str(error).split(". ")[0] or type(error).__name__
        raise InputError(f"{path}: cannot be read; it may be damaged or cut short ({reason}).") from error
