"""Reading and hashing network weights."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import torch

from feature_extractors.errors import InputError
from feature_extractors.storage.array_files import load_tensor_file


def hash_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read the weights {path}: {error.strerror}.") from error


def hash_module(module: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for name, tensor in module.state_dict().items():
        if isinstance(tensor, torch.Tensor):
            digest.update(name.encode())
            digest.update(_content(tensor))
    return digest.hexdigest()


def hash_tensors(tensors: Iterable[torch.Tensor]) -> str:
    """Whatever their names and their order, which some libraries change from release to release."""
    return hashlib.sha256(b"".join(sorted(hashlib.sha256(_content(tensor)).digest() for tensor in tensors))).hexdigest()


def _content(tensor: torch.Tensor) -> memoryview:
    return tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data


def load_weights(path: Path) -> dict[str, torch.Tensor]:
    stored = load_tensor_file(path)
    if isinstance(stored, Mapping):
        stored = stored.get("state_dict", stored)
    if not isinstance(stored, Mapping) or not all(isinstance(value, torch.Tensor) for value in stored.values()):
        raise InputError(f"{path} is not a state dict. Save the weights with torch.save(network.state_dict(), path).")
    return dict(stored)


def wrong_weights(path: Path | None, network: str, error: object) -> InputError:
    detail = " ".join(str(error).split())
    return InputError(f"The weights {path} do not fit the {network} network: {detail[:240]}")
