"""What a result records of its sets, and of how they were examined."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feature_extractors import FeatureSet, Identity, ValueRange
from relfit.core.outcomes import warnings_to_dict
from relfit.core.records import Record, plain
from relfit.core.sets import Samples, Sets
from relfit.results.following import Following
from relfit.results.traits import Trait


@dataclass(frozen=True)
class SetSummary(Record):
    name: str
    count: int
    skipped: int = 0
    value_range: ValueRange | None = None
    groups: int | None = None  # how many were used
    unused: int = 0  # the rows that stopping early saved

    @property
    def used(self) -> int:
        return self.count - self.unused

    @classmethod
    def of(cls, name: str, images: FeatureSet, groups: np.ndarray | None = None) -> "SetSummary":
        count = len(images.offered) - len(images.skipped) if images.offered else len(images)
        group_count = None if groups is None else len(np.unique(groups))
        return cls(name, count, len(images.skipped), images.value_range, group_count, count - len(images))

    @classmethod
    def of_each(cls, sets: Sets[FeatureSet], samples: Samples) -> dict[str, "SetSummary"]:
        stored = {sets.reference_name: cls(sets.reference_name, sets.moments.count or 0)} if sets.moments else {}
        return stored | {name: cls.of(name, each, samples.groups.get(name)) for name, each in sets.named.items()}

    def to_dict(self) -> dict[str, Any]:
        notes = {key: plain(getattr(self, key)) for key in ("skipped", "groups", "value_range") if getattr(self, key)}
        return {"name": self.name, "count": self.count, "used": self.used} | notes


@dataclass(frozen=True, kw_only=True)
class Examination:
    """The fields that a comparison and a diagnosis share."""

    reference: SetSummary
    train: SetSummary | None
    extractor: Identity | None
    feature_count: int
    alpha: float
    seed: int
    warnings: list[str]
    prompts: Following | None = None  # if they were read
    realism: Trait | None = None  # it and `variety` are None against a reference of moments
    variety: Trait | None = None
    within_prompt: Trait | None = None  # how much one prompt's or group's images differ, where there are several

    @property
    def traits(self) -> dict[str, Trait]:
        """Realism and variety, if they were measured."""
        return {name: each for name, each in (("realism", self.realism), ("variety", self.variety)) if each}

    def _shared_keys(self) -> dict[str, Any]:
        keys = ("reference", "train", "prompts", "extractor", "realism", "variety", "within_prompt")
        parts = {key: getattr(self, key) for key in keys}
        plain = {"feature_count": self.feature_count, "alpha": self.alpha, "seed": self.seed}
        return {key: each and each.to_dict() for key, each in parts.items()} | plain | warnings_to_dict(self.warnings)
