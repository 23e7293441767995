"""How well the models follow their prompts, and its JSON form."""

from dataclasses import dataclass, field, replace
from typing import Any

from feature_extractors import shared_text
from relfit.core.outcomes import Interval, Ranking, RelativeResult
from relfit.core.records import Record, listed
from relfit.exhibits.prompted_images import PromptedImage, Word
from relfit.exhibits.words import RatedRows


@dataclass(frozen=True)
class PromptSource(Record):
    """Where a set's prompts came from, and one of them."""

    origin: str
    file: str
    prompt: str | None


@dataclass(frozen=True, eq=False)
class Following(Record):
    """1 means that images match their prompts as well as real images match their captions, and 0 that they ignore them.

    If the critic could not be trusted, or the models had different kinds of prompts, there are no figures. In the
    `ranking`, a distance is 1 less the following.
    """

    sources: dict[str, PromptSource]
    text_encoder: str | None
    following: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, Interval] = field(default_factory=dict)
    ranking: Ranking | None = None  # of two models or more
    words: list[Word] = field(default_factory=list)  # the confirmed ones, strongest first, between the first two
    least_followed: dict[str, list[PromptedImage]] = field(default_factory=dict)
    rated: dict[str, RatedRows] = field(default_factory=dict, repr=False)  # every row of every set

    @listed
    def better(self) -> str | None:
        """The model that follows its prompts better than every other, or None where the data do not tell."""
        return self.ranking.winner if self.ranking else None

    @property
    def test(self) -> RelativeResult | None:
        """The test of the runner-up against the best."""
        return self.ranking.gaps[self.ranking.runner_up] if self.ranking else None

    @listed
    def pvalue(self) -> float | None:
        return self.test.pvalue if self.test else None

    def for_sharing(self) -> "Following":
        sources = {name: replace(source, origin=shared_text(source.origin)) for name, source in self.sources.items()}
        return replace(self, sources=sources, text_encoder=self.text_encoder and shared_text(self.text_encoder))

    def record_of(self, model: str) -> dict[str, Any]:
        low, high = self.intervals.get(model, (None, None))
        gap = self.ranking.gaps.get(model) if self.ranking else None
        return {
            "following": self.following.get(model),
            "following_low": low,
            "following_high": high,
            "following_pvalue": gap and gap.pvalue,
            "following_unbeaten": self.ranking and model in self.ranking.best_set,
        }
