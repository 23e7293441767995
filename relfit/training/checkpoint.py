"""What the monitor keeps of a checkpoint: its features, and the few pictures that a report could show."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import torch

from feature_extractors import FeatureSet, Identity, Processes
from relfit.core.arrays import as_tensor
from relfit.core.records import CpuTensor, Picture, Record
from relfit.core.splits import Shuffle
from relfit.exhibits.model_pair import shown_rows
from relfit.exhibits.pictures import thumbnails
from relfit.training.history import checkpoint_label
from relfit.training.rules import DecisionRules


@dataclass(frozen=True, eq=False)
class Checkpoint(Record):
    step: int
    features: CpuTensor
    pictures: dict[int, Picture]
    latents: str | None  # checkpoints with equal values here are paired
    name: str | None = None
    files: list[str] | None = None  # with `classes`, only if the groups or labels are read from them
    classes: list[str] | None = None
    axis: str = field(default="step", repr=False)

    @property
    def label(self) -> str:
        return checkpoint_label(self.step, self.name, self.axis)

    @classmethod
    def gathered(
        cls,
        step: int,
        name: str | None,
        part: FeatureSet | None,
        rules: DecisionRules,
        shuffle: Shuffle,
        processes: Processes,
    ) -> "Checkpoint":
        """From each process's part of the samples, if it has any."""
        local = part or FeatureSet(np.empty((0, 0)))
        features = as_tensor(local.features, f"step {step}").to("cpu", copy=True) if part else None
        shares = processes.gather((features, list(map(local.name, range(len(local)))), local.classes or []))
        tensors, names, labels = zip(*shares, strict=True)
        files = list(chain(*names))
        classes = list(chain(*labels))
        start = sum(map(len, names[: processes.rank]))
        rows = [row - start for row in shown_rows(len(files), rules.groups_of_samples(files), shuffle)]
        drawn = thumbnails(local, [row for row in rows if 0 <= row < len(local)])
        pictures = dict(chain(*processes.gather([(start + row, picture) for row, picture in drawn.items()])))
        whole = cls(step, torch.cat([tensor for tensor in tensors if tensor is not None]), pictures, None, name)
        return replace(whole, files=files, classes=classes or None) if rules.reads_files else whole

    @property
    def pairing(self) -> str | None:
        return self.latents and f"{len(self.features)} of {self.latents}"

    def is_paired_with(self, other: "Checkpoint") -> bool:
        return self.pairing is not None and self.pairing == other.pairing

    def as_feature_set(self, identity: Identity | None) -> FeatureSet:
        def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
            return {row: self.pictures[row] for row in rows if row in self.pictures}

        return FeatureSet(self.features.numpy(), self.files, identity, pictures=pictures, classes=self.classes)
