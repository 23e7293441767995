"""The labels or prompts that a conditional generator is given, and how well each checkpoint follows them."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import EmbedOptions, FeatureSet, InputError, Supply, check_count, is_array, to_numpy
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.dependence import FEW_CLASSES
from relfit.core.design import Design
from relfit.core.estimate import Estimate
from relfit.core.sets import Sets, with_checked_columns
from relfit.discrepancies.critics_ratings import Pairs
from relfit.workflows.prompts import Prompts
from relfit.workflows.reference import Reference

SAMPLES = "samples"


class Conditions:
    """Numeric arrays become a tensor, and anything else a list."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, str | bytes | Mapping) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
            raise InputError(
                f"conditions must be a list or an array with one for each sample; got {type(given).__name__}."
            )
        self.values: torch.Tensor | list[Any]
        if is_array(given) and to_numpy(given).dtype.kind in "fiub":
            array = to_numpy(given)
            self.values = torch.tensor(array)
            content = array.tobytes()
        else:
            self.values = to_numpy(given).tolist() if is_array(given) else list(given)
            content = repr([value if isinstance(value, str | int | float) else None for value in self.values]).encode()
        self.digest = hashlib.sha256(content).hexdigest()[:16]
        check_count("conditions", len(self.values), MIN_SAMPLES)

    def check_count(self, sample_count: int, whose: str) -> None:
        if sample_count != len(self.values):
            raise InputError(
                f"There are {len(self.values):,} conditions, but {whose} is {sample_count:,}. Each sample needs one."
            )

    @property
    def classes(self) -> list[int]:
        """Whole numbers are class labels. Empty for prompts and embeddings."""
        values = self.values if isinstance(self.values, list) else self.values.tolist() if self.values.ndim == 1 else []
        return values if all(isinstance(value, int) for value in values) else []

    @property
    def texts(self) -> list[str]:
        return [value for value in self.values if isinstance(value, str)] if isinstance(self.values, list) else []

    @property
    def as_folders(self) -> list[str]:
        """Names for the samples, as if each prompt had a folder, so that repeated prompts are found as groups."""
        if len(self.texts) < len(self.values) or len(set(self.texts)) <= FEW_CLASSES:
            return []
        numbers = np.unique(self.texts, return_inverse=True)[1]
        return [f"{number}/{row}" for row, number in enumerate(numbers)]


class PromptRater:
    """Making one reads the reference's captions. The first checkpoint settles the samples' prompts for the run."""

    def __init__(
        self,
        design: Design,
        conditions: Conditions | None,
        supply: Supply,
        reference: FeatureSet,
        options: EmbedOptions,
    ) -> None:
        supplies: Sets[Any] = Sets({SAMPLES: None}, supply)
        self._prompts = Prompts(design.prompts, design.text_encoder, supplies, replace(options, device="cpu"))
        self._prompts.column["reference"] = self._prompts.column["reference"][reference.source_rows()]
        if conditions is not None and conditions.texts:
            self._prompts.given.setdefault(SAMPLES, conditions.texts)
        self._groups: dict[str, np.ndarray] = {}
        self._pairs: dict[str, Pairs] = {}  # once a checkpoint has been rated

    def read(self, supply: Supply, title: str, declared: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Checks a checkpoint's prompts, and gives the groups that they make together with the `declared` ones."""
        if not self._pairs:
            self._prompts.add(SAMPLES, supply)
            self._groups = self._prompts.groups(declared)
        elif list(self._prompts.field_of(SAMPLES, supply).values) != self._prompts.column[SAMPLES].tolist():
            raise InputError(
                f"{title} has other prompts than the run's first checkpoint, or has them in another order. Following "
                "depends on the prompts, so give every checkpoint the same ones."
            )
        return self._groups

    def rate(self, features: Tensor, real: Tensor, reference: Reference) -> tuple[Estimate | None, list[str]]:
        """Its following, unless the critic cannot judge that, and at first the doubts about the critic."""
        if len(features) != len(self._prompts.column[SAMPLES]):
            raise InputError("Some samples were skipped, but the monitor needs one for each of its prompts.")
        samples = Sets({SAMPLES: features}, real, columns={"prompts": self._prompts.column})
        warnings = []
        if reference.critic is None:
            samples = with_checked_columns(samples, self._groups, None)
            self._pairs = self._prompts.pairs(samples)
            warnings = list(self._prompts.warnings())
        pairs = self._pairs | {SAMPLES: self._pairs[SAMPLES]._replace(images=features.float())}
        rated, doubts = reference.rate(samples, pairs)
        return rated.following(SAMPLES) if rated.can_judge else None, [*warnings, *doubts]
