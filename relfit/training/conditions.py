"""The labels or prompts that a conditional generator is given, the same at every update."""

import hashlib
from collections.abc import Mapping
from typing import Any

import torch

from feature_extractors import InputError, check_count, is_array, to_numpy
from relfit.core.columns import MIN_GROUPS
from relfit.core.validation import MIN_SAMPLES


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

    def repeat_warnings(self) -> list[str]:
        """For a run without groups, labels or prompts."""
        prompts = self.texts
        if not MIN_GROUPS <= len(set(prompts)) <= 0.9 * len(prompts):
            return []
        return [
            f"The {len(prompts):,} conditions have only {len(set(prompts)):,} distinct texts. Images of one prompt are "
            'not independent: pass groups={"samples": conditions}. If the texts are classes, this does not apply.'
        ]
