"""The result of diagnosing one model, and its JSON form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feature_extractors import Identity
from relfit.core.outcomes import FitResult, warnings_to_dict
from relfit.exhibits.single_model import ModelReport
from relfit.results.following import Following
from relfit.results.reported import Reported, json_heading
from relfit.results.set_summary import SetSummary


@dataclass(frozen=True, repr=False, kw_only=True)
class Diagnosis(Reported, ModelReport):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value."""

    reference: SetSummary
    model: SetSummary
    train: SetSummary | None
    test: FitResult  # of whether the model differs from the reference at all
    strips: dict[str, list[np.ndarray]]
    extractor: Identity | None
    feature_count: int
    alpha: float
    seed: int
    warnings: list[str]
    prompts: Following | None = None  # if they were read

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON; docs/formats.md describes it."""
        return json_heading() | {
            "reference": self.reference.to_dict(),
            "model": self.model.to_dict(),
            "train": self.train and self.train.to_dict(),
            "test": self.test.to_dict(),
            **self.faults_to_dict(),
            "memorisation": self.memorisation and self.memorisation.to_dict(),
            "prompts": self.prompts and self.prompts.to_dict(),
            "alpha": self.alpha,
            "seed": self.seed,
            "extractor": self.extractor and self.extractor.to_dict(),
            "feature_count": self.feature_count,
            **warnings_to_dict(self.warnings),
        }
