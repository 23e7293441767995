"""How well the models follow their prompts."""

from dataclasses import dataclass, field, replace
from typing import Any

from feature_extractors import shared_text
from relfit.core.inference import Sensitivity
from relfit.core.records import Record
from relfit.core.verdict import Gate, Verdict
from relfit.exhibits.words import PromptedImage, RatedRows, Word
from relfit.report import claims, wording
from relfit.report.blocks import Block, Drawn, Names, Section, Table, Text, terminal_only

SCALE = (
    "Following is 1 if images match their prompts as well as real ones match their captions, and 0 if they ignore them."
)


def _needed(ahead: Sensitivity) -> str:
    return claims.runs_needed(ahead) if ahead.runs or ahead.count is None else claims.prompts_needed(ahead)


WORDS = claims.Words("follows its prompts", "better", "best", "worse", "{:g}".format, _needed)


@dataclass(frozen=True)
class PromptSource(Record):
    """Where a set's prompts came from, and one of them."""

    origin: str
    file: str
    prompt: str | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Following(Verdict):
    """1 means that images match their prompts as well as real images match their captions, and 0 that they ignore them.

    If the critic could not be trusted, or the models had different kinds of prompts, there are no figures.
    """

    sources: dict[str, PromptSource]
    text_encoder: str | None
    words: list[Word] = field(default_factory=list)  # the confirmed ones, strongest first, between the first two
    least_followed: dict[str, list[PromptedImage]] = field(default_factory=dict)
    rated: dict[str, RatedRows] = field(default_factory=dict, repr=False)  # every row of every set

    @property
    def following(self) -> dict[str, float]:
        return self.values

    def to_dict(self) -> dict[str, Any]:
        return {"following" if key == "values" else key: value for key, value in super().to_dict().items()}

    def for_sharing(self) -> "Following":
        sources = {name: replace(source, origin=shared_text(source.origin)) for name, source in self.sources.items()}
        return replace(self, sources=sources, text_encoder=self.text_encoder and shared_text(self.text_encoder))

    def record_of(self, model: str, name: str = "following") -> dict[str, Any]:
        gap = self.ranking.gaps.get(model) if self.ranking else None
        is_unbeaten = self.ranking and model in self.ranking.best_set
        return super().record_of(model, name) | {f"{name}_pvalue": gap and gap.pvalue, f"{name}_unbeaten": is_unbeaten}

    def headline(self, closest: str | None, real: str, model_count: int) -> str:
        """Both verdicts, as one clause. `closest` is the winner on closeness to the reference, if there is one."""
        more, better = ("more", "better") if model_count == 2 else ("most", "best")
        like, follows = f"looks {more} like {real}", f"follows its prompts {better}"
        on_closeness = f"{closest} {like}" if closest else f"The data do not tell which model {like}"
        if self.ranking is None:
            return f"{on_closeness}, and there is no verdict on following prompts"
        if self.better is None and closest is None:
            return f"{on_closeness}, or which {follows}"
        if self.better is None:
            return f"{on_closeness}, and the data do not tell which model {follows}"
        if closest is None:
            return f"{self.better} {follows}, and the data do not tell which model {like}"
        return on_closeness + (f", and {follows}" if closest == self.better else f", but {self.better} {follows}")

    @property
    def evidence(self) -> str:
        """It goes after the evidence on closeness."""
        among = " against the runner-up" if len(self.values) > 2 else ""
        return "" if self.pvalue is None else f"; following, {wording.p_equals(self.pvalue)}{among}"

    def of_one_model(self, alpha: float) -> str:
        if not self.values:
            return "There is no verdict on following prompts."
        (name,) = self.values
        value, (low, high) = self.values[name], self.intervals[name]
        if low <= 0:
            claim = f"There is no evidence that {name} follows its prompts at all"
        elif high < 1:
            claim = f"{name} follows its prompts less well than real images match their captions"
        else:
            claim = f"{name} follows its prompts no less well than real images, as far as can be told"
        return f"{claim}: its following is {value:z.2f} ({wording.level(alpha)} interval {low:z.2f} to {high:z.2f})."

    def table(self, short: Names, alpha: float) -> Table:
        records = {name: self.record_of(name) for name in self.order}
        rows = [
            [short(name), wording.with_interval(self, name), wording.pvalue_cell(record["following_pvalue"])]
            for name, record in records.items()
        ]
        headers = ["Model", f"Following [{wording.level(alpha)} interval]", "p-value against the best"]
        return Table(headers, rows, [bool(record["following_unbeaten"]) for record in records.values()], [SCALE])

    def blocks(self, figures: Block, shown: Names) -> list[Block]:
        """The `figures` are a table, or one model's sentence."""
        words = [
            (self._claim(word, shown), f"{word.count:,} prompts, {wording.p_equals(word.pvalue)}")
            for word in self.words
        ]
        lines = [SCALE if self.ranking else None, *(f"{claim} ({evidence})." for claim, evidence in words)]
        for name, images in self.least_followed.items():
            for image in images[:1]:
                lines.append(
                    f"Least followed by {shown(name)}: {image.file}" + (f", “{image.prompt}”" if image.prompt else "")
                )
        return [
            Section("prompts", "Following the prompts", [figures, Drawn("words", [self, words, SCALE, shown])]),
            terminal_only(Text(lines, attached=self.ranking is None)),
            Drawn("least_followed", [self, shown]),
        ]

    def _claim(self, word: Word, short: Names) -> str:
        (other,) = (name for name in word.images if name != word.better)
        return f"{short(word.better)} follows prompts with “{word.word}” better than {short(other)} does"


def gate_outcome(gate: Gate, model_count: int) -> claims.Outcome:
    """The part of a gate that is about prompts."""
    if gate.following is None:
        needed = "follow them as well as the others" if gate.margin is None else "be within the margin"
        consequence = "" if gate.follows else f", so {gate.model} is not shown to {needed}"
        return claims.Outcome(bool(gate.follows), f"following prompts could not be judged{consequence}")
    if gate.follows and gate.margin is None:
        return claims.Outcome(True, "it is not shown to follow its prompts less well")
    return claims.outcome(WORDS, gate.following, model_count)
