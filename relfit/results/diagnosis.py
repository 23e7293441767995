"""The result of diagnosing one model, and its JSON form."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from relfit.core.outcomes import FitResult
from relfit.exhibits.single_model import ModelReport
from relfit.results.per_image import per_image
from relfit.results.reported import Reported
from relfit.results.set_summary import Examination, SetSummary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, kw_only=True)
class Diagnosis(Reported, Examination, ModelReport):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value."""

    model: SetSummary
    test: FitResult  # of whether the model differs from the reference at all
    strips: dict[str, list[np.ndarray]]

    def per_image(self) -> "pd.DataFrame":
        """A row for each image, with its realism and its finding's number."""
        return per_image({self.model.name: self}, self.prompts)

    def _to_json(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "test": self.test,
            **self.faults,
            "memorisation": self.memorisation,
            "repeats": self.repeats,
            "prompt_repeats": self.prompt_repeats,
            **self._shared_keys(),
        }
