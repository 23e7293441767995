"""What the monitor keeps of a checkpoint, and the rules by which it judges one, in values that its state can hold."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Literal

import numpy as np
import torch

from feature_extractors import FeatureSet, Identity, Processes
from relfit.core.arrays import as_tensor, check_choice
from relfit.core.design import Design, classes_in, spelled_as
from relfit.core.group_patterns import ids_in
from relfit.core.records import CpuTensor, Picture, Record
from relfit.core.sets import Sets, as_lists, as_text, check_row_count, group_ids
from relfit.core.splits import Shuffle
from relfit.exhibits.galleries import shown_rows
from relfit.exhibits.pictures import thumbnails
from relfit.kernels import Whitened, is_whitened
from relfit.training.history import checkpoint_label


@dataclass(frozen=True)
class DecisionRules(Record):
    metric: str
    alpha: float
    planned_updates: int | None
    bandwidths: Sequence[float] = ()  # from the reference alone, so that distances compare across steps
    paired: bool = False
    groups: dict[str, list[str]] | None = None  # of "reference" and of "samples"
    labels: dict[str, list[str]] | Literal["folders"] | None = None
    group_pattern: tuple[str, int] | None = None  # with its flags
    independent: bool = False
    is_whitened: bool = False  # otherwise the kernel has the `bandwidths`
    samples_for_kinds: int = 500  # their balls are as small as for so many at least, or each would span several kinds

    @property
    def reads_files(self) -> bool:
        return self.group_pattern is not None or self.labels == "folders" or not self.independent

    @property
    def reference_classes(self) -> list[str] | None:
        return self.labels.get("reference") if isinstance(self.labels, dict) else None

    def threshold(self, test_number: int) -> float:
        """Shares that sum to alpha: even ones over a planned run, else 1/2, 1/6, 1/12 and so on without end."""
        if self.planned_updates is not None:
            return self.alpha / max(1, self.planned_updates - 1)
        return self.alpha / (test_number * (test_number + 1))

    def design(self, checkpoints: Collection[str]) -> Design:
        """What was given for "samples" holds for each of these. The reference's labels alone only name its kinds."""

        def spread(given: Any) -> Any:
            if not isinstance(given, dict):
                return given
            return {
                name: column
                for role, column in given.items()
                for name in (checkpoints if role == "samples" else [role])
            }

        groups = re.compile(*self.group_pattern) if self.group_pattern else spread(self.groups)
        are_only_kinds = isinstance(self.labels, dict) and set(self.labels) == {"reference"}
        return Design(
            groups=groups, labels=None if are_only_kinds else spread(self.labels), independent=self.independent
        )

    def groups_of_samples(self, names: Sequence[str]) -> np.ndarray | None:
        ids = (
            ids_in(names, re.compile(*self.group_pattern)) if self.group_pattern else (self.groups or {}).get("samples")
        )
        return group_ids(np.array(ids)) if ids and None not in ids else None


def whitens(kernel: object) -> bool:
    """A state can hold no other kernels than these two."""
    if not isinstance(kernel, Whitened):
        check_choice("kernel", kernel, (None, "whitened", "plain"))
    return is_whitened(kernel)


def stored_design(design: Design, reference: FeatureSet) -> dict[str, Any]:
    """Its fields of the rules. The samples' count is checked at each update."""
    design = _with_the_references_folders(design, reference)
    stored: dict[str, Any] = {"paired": bool(design.paired), "labels": design.labels, "independent": design.independent}
    for option, given in (("groups", design.groups), ("labels", design.labels)):
        if isinstance(given, re.Pattern):
            stored["group_pattern"] = given.pattern, given.flags
        elif given is not None and not isinstance(given, str):
            stored[option] = as_lists(given, Sets({"samples": None}, None), option)
            if "reference" in stored[option]:
                check_row_count(stored[option]["reference"], len(reference), option, "reference")
    return stored


def _with_the_references_folders(design: Design, reference: FeatureSet) -> Design:
    """Samples that are drawn have no folders, so their labels come as a list, which may spell a class otherwise."""
    if not isinstance(design.labels, Mapping):
        return design
    labels = dict(design.labels)
    given = labels.get("reference", "folders" if "samples" in labels else None)
    if not (isinstance(given, str) and given == "folders"):
        return design
    labels["reference"] = classes_in(Sets({}, reference))["reference"]
    if "samples" in labels:
        labels["samples"] = spelled_as(
            set(labels["reference"]), as_text(labels["samples"], "labels", "samples").tolist()
        )
    return replace(design, labels=labels)


@dataclass(frozen=True, eq=False)
class Checkpoint(Record):
    step: int
    features: CpuTensor
    pictures: dict[int, Picture]
    latents: str | None  # checkpoints with equal values here are paired
    name: str | None = None
    files: list[str] | None = None  # with `classes`, only if groups or labels may be read from them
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
        features = as_tensor(local.features, f"step {step}", keep_layers=True).to("cpu", copy=True) if part else None
        shares = processes.gather((features, list(map(local.name, range(len(local)))), local.classes or []))
        tensors, names, labels = zip(*shares, strict=True)
        files = list(chain(*names))
        classes = list(chain(*labels))
        start = sum(map(len, names[: processes.rank]))
        rows = [row - start for row in shown_rows(len(files), rules.groups_of_samples(files), shuffle)]
        drawn = thumbnails(local, [row for row in rows if 0 <= row < len(local)])
        pictures = dict(chain(*processes.gather([(start + row, picture) for row, picture in drawn.items()])))
        whole = cls(step, torch.cat([tensor for tensor in tensors if tensor is not None]), pictures, None, name)
        are_named = rules.group_pattern is not None or not files[0].isdecimal()
        return (
            replace(whole, files=files if are_named else None, classes=classes or None) if rules.reads_files else whole
        )

    @property
    def pairing(self) -> str | None:
        return self.latents and f"{len(self.features)} of {self.latents}"

    def is_paired_with(self, other: "Checkpoint") -> bool:
        return self.pairing is not None and self.pairing == other.pairing

    def as_feature_set(self, identity: Identity | None) -> FeatureSet:
        def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
            return {row: self.pictures[row] for row in rows if row in self.pictures}

        return FeatureSet(self.features.numpy(), self.files, identity, pictures=pictures, classes=self.classes)
