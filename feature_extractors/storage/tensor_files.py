"""Reading `.safetensors` and torch files without running anything in them."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from feature_extractors.errors import InputError

_MOST_EXPANSION = 4  # a grey channel that is expanded to three must pass
_HARMLESS_BYTES = 2**24


def load_tensor_file(path: Path) -> Any:
    with _explaining_damage(path):
        if path.suffix.lower() == ".safetensors":
            return safetensors.torch.load_file(path)
        with path.open("rb") as file:
            mappable = file.read(2) == b"PK"  # torch's older format cannot be mapped
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=mappable)
    for tensor in stored.values() if isinstance(stored, Mapping) else [stored]:
        if isinstance(tensor, torch.Tensor):
            _check_holds_its_values(tensor, path)
    return stored


def _check_holds_its_values(tensor: torch.Tensor, path: Path) -> None:
    """Torch saves a view's shape beside its storage, so a tiny file can declare a tensor of any size."""
    if tensor.layout != torch.strided or tensor.is_meta or tensor.is_nested:
        raise InputError(f"{path}: holds a sparse, nested or meta tensor. Save an ordinary one.")
    held = tensor.untyped_storage().nbytes()
    if tensor.nbytes > max(_HARMLESS_BYTES, _MOST_EXPANSION * held):
        raise InputError(
            f"{path}: declares a tensor of shape {tuple(tensor.shape)}, but holds only {held:,} bytes of values. "
            f"The limit is {_MOST_EXPANSION} times what it holds. If that is meant, save it after .contiguous()."
        )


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
