"""How well each checkpoint follows a run's prompts, by a critic that is fitted once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import EmbedOptions, FeatureSet, InputError, Supply
from relfit.core.columns import with_checked_columns
from relfit.core.design import Design
from relfit.core.estimate import Estimate
from relfit.core.sets import Sets
from relfit.discrepancies.critic import Pairs
from relfit.training.conditions import Conditions
from relfit.workflows.prompts import Prompts
from relfit.workflows.reference import Reference

SAMPLES = "samples"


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
        self._reference = torch.as_tensor(reference.features, device="cpu")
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

    def rate(self, features: Tensor, reference: Reference) -> tuple[Estimate | None, list[str]]:
        """Its following, unless the critic cannot judge that, and at first the doubts about the critic."""
        if len(features) != len(self._prompts.column[SAMPLES]):
            raise InputError("Some samples were skipped, but the monitor needs one for each of its prompts.")
        samples = Sets({SAMPLES: features}, self._reference, columns={"prompts": self._prompts.column})
        warnings = []
        if reference.critic is None:
            samples = with_checked_columns(samples, self._groups, None)
            self._pairs = self._prompts.pairs(samples)
            warnings = list(self._prompts.warnings())
        pairs = self._pairs | {SAMPLES: self._pairs[SAMPLES]._replace(images=features.float())}
        rated, doubts = reference.rate(samples, pairs)
        return rated.following(SAMPLES) if rated.can_judge else None, [*warnings, *doubts]
