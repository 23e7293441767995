"""The result of diagnosing one model, and its JSON form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relfit.core.outcomes import FitResult
from relfit.exhibits.single_model import ModelReport
from relfit.results.reported import Reported, json_heading
from relfit.results.set_summary import Examination, SetSummary


@dataclass(frozen=True, repr=False, kw_only=True)
class Diagnosis(Reported, Examination, ModelReport):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value."""

    model: SetSummary
    test: FitResult  # of whether the model differs from the reference at all
    strips: dict[str, list[np.ndarray]]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON; docs/formats.md describes it."""
        return json_heading() | {
            "model": self.model.to_dict(),
            "test": self.test.to_dict(),
            **self.faults_to_dict(),
            "memorisation": self.memorisation and self.memorisation.to_dict(),
            "repeats": self.repeats and self.repeats.to_dict(),
            "prompt_repeats": self.prompt_repeats and self.prompt_repeats.to_dict(),
            **self._shared_keys(),
        }
