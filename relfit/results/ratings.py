"""The result of comparing ratings, and what it shares with a diff: a verdict on the models' means."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import counted
from relfit.core.inference import POWER
from relfit.core.outcomes import Ranking
from relfit.core.records import Record
from relfit.core.verdict import Verdict
from relfit.report import claims, wording
from relfit.report.blocks import Block, Drawn, Names, Place, Section, Table, Text, terminal_only
from relfit.results.reported import Tabulated


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Means(Verdict):
    """In the `ranking`, a model's distance is how far its mean falls short of the best one."""

    prompt_counts: dict[str, int]
    wins: dict[str, float | None]  # the share of the prompts on which it alone is rated best, if they are shared
    leads: np.ndarray | None  # of the best model over the runner-up on each prompt, if they are shared
    alpha: float

    @property
    def means(self) -> dict[str, float]:
        return self.values

    @property
    def paired(self) -> bool:
        return self.leads is not None

    @property
    def evidence(self) -> str:
        return claims.evidence("paired t-test" if self.paired else "Welch's t-test", self)

    def _means_to_json(self) -> dict[str, Any]:
        fields = {key: getattr(self, key) for key in ("means", "intervals", "ranking", "gate", "outlook", "alpha")}
        if self.ranking is None:
            return {"verdict": {"better": None, "test": None}, "wins": None, "pair": None, "test": None} | fields
        verdict = {"better": self.better, "test": "paired-t" if self.paired else "welch"}
        pair = dict(zip("pq", self.pair, strict=True))
        return {"verdict": verdict, "wins": self.wins, "pair": pair, "test": self.test} | fields

    def _ranked_records(self) -> list[dict[str, Any]]:
        """Those of the `ranking`, best first, with each model's mean in place of its distance."""
        records = []
        for ranked in self.ranking.to_records() if self.ranking else ():
            name = ranked["model"]
            del ranked["distance"]
            figures = {"model": name, "prompts": self.prompt_counts[name]} | self.record_of(name, "mean")
            records.append(figures | {"wins": self.wins[name]} | ranked)
        return records

    def _head_to_head(self, unit: str) -> str | None:
        if self.leads is None or self.ranking is None:
            return None
        ahead, behind = float(np.mean(self.leads > 0)), float(np.mean(self.leads < 0))
        even = f", and {wording.share(1 - ahead - behind)} are even" if (self.leads == 0).any() else ""
        among = "Between the first two, " if len(self.values) > 2 else ""
        wins = f"{self.order[0]} wins {wording.share(ahead)} of the {len(self.leads):,} {unit}s"
        return f"{among}{wins} and {self.ranking.runner_up} {wording.share(behind)}{even}."

    def _tie(self, words: claims.Words) -> str | None:
        ahead = self.outlook
        if ahead is None or self.ranking is None or self.ranking.margin is not None:
            return None
        if self.test.stderr < 1e-12 * max(1, *map(abs, self.values.values())):
            return "{} and {} have the same rating throughout.".format(*self.pair)
        reach = f"These ratings would find a difference of {ahead.detectable:.3g} with {POWER:.0%} power."
        if ahead.factor is None or ahead.factor <= 1:
            return reach
        return f"{reach} One as large as that seen here, {ahead.difference:.3g}, would take {words.needed(ahead)}."


class ColumnsRead(NamedTuple):
    """A wide table has no column of ratings or of models, since each of its columns is both."""

    rating: str | None
    key: str | None
    model: str | None


@dataclass(frozen=True)
class PromptGap(Record):
    key: str
    prompt: str | None  # its words, if the key is only an id
    lead: float  # of the best model over the runner-up
    ratings: dict[str, float]


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class RatingComparison(Tabulated, Means):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value."""

    template = "ratings.html"
    ranking: Ranking
    row_counts: dict[str, int]  # of the ratings that were used
    largest_gaps: list[PromptGap]
    columns: ColumnsRead
    higher_is_better: bool
    few_judges: dict[str, int] = field(default_factory=dict)  # by column, the raters or seeds, if they are few

    def to_records(self) -> list[dict[str, Any]]:
        """The records of the `ranking`, best first, with each model's mean in place of its distance."""
        return self._ranked_records()

    def _to_json(self) -> dict[str, Any]:
        models = [
            {"name": name, "count": self.row_counts[name], "prompts": n} for name, n in self.prompt_counts.items()
        ]
        particulars = {key: getattr(self, key) for key in ("largest_gaps", "few_judges", "higher_is_better", "paired")}
        return {"models": models, **self._means_to_json(), "columns": self.columns._asdict(), **particulars}

    @property
    def claim(self) -> str:
        return claims.verdict(self._words, self.ranking, self.pair)

    @property
    def pass_or_fail(self) -> str | None:
        return str(claims.outcome(self._words, self.gate, len(self.values))) if self.gate else None

    @property
    def what_was_read(self) -> str:
        rating, key, model = self.columns
        if rating:
            source = f"Read the ratings from the column {rating}" + (
                f" and the models from {model}. " if model else ". "
            )
        else:
            source = "Read each column as a model. " if key else ""
        if self.paired:
            matching = f"Rows were matched by {key or 'their place or group'}"
        elif key:
            matching = f"Prompts were told by {key}, and are not all shared"
        else:
            matching = "Rows were not matched across models"
        averaged = ", and those of one prompt averaged" if self.row_counts != self.prompt_counts else ""
        judges = " and ".join(f"{counted(count, 'value')} of {name}" for name, count in self.few_judges.items())
        limit = f" The verdict is about the {judges} in the table, and others may differ." if judges else ""
        return f"{source}{matching}{averaged}. {'Higher' if self.higher_is_better else 'Lower'} is better.{limit}"

    def blocks(self) -> list[Block]:
        short = Names(self.order)
        first_two = [self.order[0], self.ranking.runner_up]
        margin = None if self.gate else claims.within_margin(self._words, self.ranking)
        sentences = Text(
            [self._head_to_head("prompt"), self._tie(self._words), self.pass_or_fail, margin], attached=True
        )
        table = self._table(short)
        size = [sentences, table, Text(table.notes, is_note=True), Drawn("means", [self, short])]
        gaps = [Drawn("largest_gaps", [name, self._gaps(name, first_two, short), short]) for name in first_two]
        return [
            terminal_only(Text([f"{self.claim} ({self.evidence}).", self.what_was_read])),
            Section("size", "How large the difference is", size, place=Place.TOP),
            Section("columns", "", gaps),
        ]

    @property
    def _words(self) -> claims.Words:
        directions = ("higher", "highest", "lower") if self.higher_is_better else ("lower", "lowest", "higher")
        return claims.Words("is rated", *directions, "{:g}".format, claims.prompts_needed)

    def _table(self, short: Names) -> Table:
        records = self.to_records()
        level = wording.level(self.alpha)
        mean = ("mean", "mean_low", "mean_high")
        number = wording.numbers(record[key] for record in records for key in mean)
        gap = wording.numbers(record[key] for record in records for key in ("behind_best", "high"))
        rows = [
            {
                "Model": short(record["model"]),
                "Prompts": f"{record['prompts']:,}",
                f"Mean [{level}]": wording.cell(record, wording.BRACKETED, number, *mean),
                "Wins": wording.share(record["wins"]) if self.paired else None,
                f"Behind the best [{level}]": wording.behind_best(record, gap),
                "p-value": wording.pvalue_cell(record["pvalue"]),
            }
            for record in records
        ]
        wins = " A model wins a prompt if it alone is rated best there." if self.paired else ""
        notes = [*short.notes, f"Brackets hold intervals.{wins}"]
        return Table.of(rows, [record["unbeaten"] for record in records], notes)

    def _gaps(self, winner: str, first_two: list[str], short: Names) -> Table:
        """The prompts on which one of the first two is furthest ahead of the other."""
        gaps = [gap for gap in self.largest_gaps if (gap.lead > 0) == (winner == first_two[0])]
        number = wording.numbers(gap.ratings[name] for gap in gaps for name in first_two)
        rows = [
            [wording.excerpt(gap.prompt or gap.key), *(number(gap.ratings[name]) for name in first_two)] for gap in gaps
        ]
        return Table(["Prompt", *map(short, first_two)], rows, [False] * len(rows))

    def _for_a_paper(self) -> Table:
        bold = f"Bold: no other model is shown to be better ({self.evidence})."
        return self._table(Names()).noting(self.what_was_read, bold)
