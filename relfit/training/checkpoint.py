"""What the monitor keeps of a checkpoint: its features, and the few pictures that a report could show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import FeatureSet, Identity, Processes
from relfit.core.arrays import as_tensor
from relfit.core.splits import Shuffle
from relfit.exhibits.model_pair import shown_rows
from relfit.exhibits.pictures import thumbnails
from relfit.training.history import checkpoint_label


@dataclass(frozen=True, eq=False)
class Checkpoint:
    step: int
    features: Tensor  # on the CPU
    pictures: dict[int, np.ndarray]
    latents: str | None  # checkpoints with equal values here are paired
    name: str | None = None

    @property
    def label(self) -> str:
        return checkpoint_label(self.step, self.name)

    @classmethod
    def gathered(
        cls,
        step: int,
        name: str | None,
        part: FeatureSet | None,
        latents: str | None,
        groups: np.ndarray | None,
        shuffle: Shuffle,
        processes: Processes,
    ) -> "Checkpoint":
        """From each process's part of the samples, if it has any."""
        shares = processes.gather(
            None if part is None else as_tensor(part.features, f"step {step}").to("cpu", copy=True)
        )
        parts, part = [each for each in shares if each is not None], part or FeatureSet(np.empty((0, 0)))
        start = sum(len(each) for each in shares[: processes.rank] if each is not None)
        own = [row - start for row in shown_rows(sum(map(len, parts)), groups, shuffle) if 0 <= row - start < len(part)]
        found = processes.gather({start + row: picture for row, picture in thumbnails(part, own).items()})
        return cls(
            step, torch.cat(parts), {row: picture for each in found for row, picture in each.items()}, latents, name
        )

    @property
    def pairing(self) -> str | None:
        return self.latents and f"{len(self.features)} of {self.latents}"

    def is_paired_with(self, other: "Checkpoint") -> bool:
        return self.pairing is not None and self.pairing == other.pairing

    def as_feature_set(self, identity: Identity | None) -> FeatureSet:
        def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
            return {row: self.pictures[row] for row in rows if row in self.pictures}

        return FeatureSet(self.features.numpy(), identity=identity, pictures=pictures)

    def to_state(self) -> dict[str, Any]:
        pictures = {row: torch.tensor(picture) for row, picture in self.pictures.items()}
        return {
            "step": self.step,
            "features": self.features.clone(),
            "pictures": pictures,
            "latents": self.latents,
            "name": self.name,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Checkpoint":
        pictures = {row: picture.numpy(force=True) for row, picture in state["pictures"].items()}
        return cls(state["step"], state["features"].to("cpu", copy=True), pictures, state["latents"], state.get("name"))
