"""MNIST from a folder with its four usual IDX files."""

from pathlib import Path

import torch
from torch import Tensor

from feature_extractors.storage.array_files import idx_array


def load_mnist(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    """Images (n, 1, 28, 28) as uint8, and labels (n,), of the part "train" or "t10k"."""
    images, labels = (_load(folder, f"{part}-{kind}") for kind in ("images", "labels"))
    return images[:, None], labels.long()


def _load(folder: Path, prefix: str) -> Tensor:
    path = min(folder.glob(f"{prefix}*"), default=None)
    stored = idx_array(path) if path else None
    if stored is None:
        raise SystemExit(f"{folder} has no IDX file whose name begins with {prefix}.")
    return torch.from_numpy(stored.load())
