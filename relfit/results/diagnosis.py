"""The result of diagnosing one model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from relfit.core.outcomes import FitResult
from relfit.exhibits.single_model import ModelReport
from relfit.report import fault_wording, wording
from relfit.report.blocks import Block, Drawn, Names, Place, Section, Text, as_text, terminal_only
from relfit.results.examination import Examination, SetSummary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Diagnosis(Examination, ModelReport):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value."""

    template = "diagnosis.html"
    model: SetSummary
    test: FitResult  # of whether the model differs from the reference at all
    strips: dict[str, list[np.ndarray]]

    def per_image(self) -> "pd.DataFrame":
        """A row for each image, with its realism and its finding's number."""
        return self._per_image({self.model.name: self})

    def _to_json(self) -> dict[str, Any]:
        keys = ("model", "test", "memorisation", "repeats", "prompt_repeats", "reference_copies")
        return {key: getattr(self, key) for key in keys} | self.faults | super()._to_json()

    @property
    def claim(self) -> str:
        model, real = self.model.name, self.reference.name
        lower = [name for name, trait in self.traits.items() if trait.is_below_real(self.alpha)]
        if self.test.rejected:
            return f"{model} differs from {real}"
        if self.whole_set or self.flagged_classes:
            how = "how its images look" if self.whole_set else "the shares of some classes"
            return f"{model} differs from {real} in {how}, though the overall test does not see it"
        if lower:
            return f"{model} has less {wording.listing(lower)} than {real}, though the overall test does not see it"
        if self.flaws:
            return f"The overall test shows no difference between {model} and {real}"
        return f"The data show no difference between {model} and {real}"

    @property
    def evidence(self) -> str:
        return f"overall test, {wording.p_equals(self.test.pvalue)}"

    @property
    def caveat(self) -> str:
        return fault_wording.caveat({self.model.name: self})

    def summary(self) -> str:
        lines = [self._headline(), self.how_made_alike, str(self.design), *self._trait_sentences()]
        lines += fault_wording.repeats(self.model.name, self, self.unit) if self.repeats_itself else []
        copies = self.reference_copies
        lines += [fault_wording.reference_copies(self.model.name, copies)] if copies and copies.rejected else []
        lines += [self.prompts.of_one_model(self.alpha)] if self.prompts else []
        lines += [f"Its strongest fault: {fault_wording.strongest(self)}"] if self.has_faults else []
        return as_text([Text(lines)])

    def blocks(self) -> list[Block]:
        name = self.model.name
        short = Names([self.model.name])
        repeats = Text(fault_wording.repeats(name, self, self.unit), attached=True)
        figures = [Text(self._trait_sentences()), terminal_only(repeats) if self.repeats_itself else repeats]
        beside = [Section("", "", [*figures, Drawn("note", [wording.TRAITS])]), Drawn("traits", [self, [name], short])]
        traits = [Section("columns", "", beside), Drawn("extremes", [{name: self}, short])]
        alike = Text([self.how_made_alike, str(self.design)], is_note=True, attached=True, place=Place.TOP)
        blocks = [terminal_only(Text([self._headline()])), alike, Section("traits", "Realism and variety", traits)]
        if self.prompts:
            blocks += self.prompts.blocks(Text([self.prompts.of_one_model(self.alpha)]), short)
        blocks += fault_wording.fault_blocks(name, short, self, is_alone=True)
        blocks += fault_wording.exhibit_blocks(name, self, self.unit, is_alone=True)
        if self.classes:
            blocks.append(Drawn("class_shares", [self.classes, name, self.reference.name]))
        return [*blocks, Drawn("strips", [self.strips, short]), fault_wording.legend([self], self.alpha)]

    def _headline(self) -> str:
        return f"{self.claim} ({self.evidence}). {self.caveat}".strip()

    def _trait_sentences(self) -> list[str]:
        model = self.model.name
        level = wording.level(self.alpha)
        sentences = []
        for name, trait in self.traits.items():
            claim = "lower than" if trait.is_below_real(self.alpha) else "not shown to be lower than"
            low, high = trait.intervals[model]
            sentences.append(
                f"Its {name} is {trait.values[model]:z.2f} ({level} interval {low:z.2f} to {high:z.2f}), which is "
                f"{claim} the 1 of real images."
            )
        return sentences
