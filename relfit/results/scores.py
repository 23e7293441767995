"""The result of scoring models, and its JSON form."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from feature_extractors import Identity
from relfit.core.inference import quantile
from relfit.core.outcomes import Interval
from relfit.core.used_design import UsedDesign
from relfit.metrics.catalogue import DISTANCES, METRICS, PROTOCOLS, MetricValue, label
from relfit.report import wording
from relfit.report.blocks import Block, Drawn, Names, Section, Table, Text, terminal_only
from relfit.results.reported import Tabulated

ALPHA = 0.05  # of the intervals, and of the test behind `unbeaten`
_BASELINE = "real against real"
_PLOTTED = ("fid", "sfid", "kid")


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Scores(Tabulated):
    """`scores["name"]["fid"]` is a `MetricValue`. A figure that the inputs do not allow is absent.

    A figure that is `misleading` is here and in the JSON, but no table shows it.
    """

    template = "scores.html"
    reference: str
    models: dict[str, dict[str, MetricValue]]
    baseline: dict[str, MetricValue]  # one part of the reference against the rest: what noise looks like
    extractor: Identity | None
    seed: int
    unbeaten: list[str] | None = None  # the models that no other beats by Rel-KID, if that could be tested
    design: UsedDesign | None = None  # of that test
    protocol: str | None = None

    def __getitem__(self, model: str) -> dict[str, MetricValue]:
        return self.models[model]

    @property
    def shown(self) -> list[str]:
        """The metrics that a table has."""
        figures = (item for row in self.models.values() for item in row.items())
        trusted = {metric for metric, figure in figures if not figure.misleading}
        order = [*(PROTOCOLS[self.protocol].metrics if self.protocol else ()), *METRICS]
        return [metric for metric in dict.fromkeys(order) if metric in trusted]

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each model, as `pandas.DataFrame` takes them. "low" and "high" are a 95% interval's."""
        records = []
        for name, row in self.models.items():
            record: dict[str, Any] = {
                "model": name,
                "count": next((figure.count for figure in row.values() if figure.count), None),
            }
            for metric in self.shown:
                figure = row.get(metric)
                others = [figures[metric] for figures in self.models.values() if metric in figures]
                record[metric] = figure and figure.value
                if any(other.stderr is not None for other in others):
                    bounds = (figure and interval_of(figure)) or (None, None)
                    record |= {
                        f"{metric}_stderr": figure and figure.stderr,
                        f"{metric}_low": bounds[0],
                        f"{metric}_high": bounds[1],
                    }
                if any(other.std is not None for other in others):
                    record[f"{metric}_std"] = figure and figure.std
            records.append(record | {"unbeaten": None if self.unbeaten is None else name in self.unbeaten})
        return records

    def _to_json(self) -> dict[str, Any]:
        return {
            "reference": {"name": self.reference},
            "models": [{"name": name, "scores": self._figures(row)} for name, row in self.models.items()],
            "baseline": self._figures(self.baseline),
            "unbeaten": self.unbeaten,
            "design": self.design,
            "protocol": self.protocol,
            "seed": self.seed,
            "extractor": self.extractor,
        }

    def _figures(self, row: dict[str, MetricValue]) -> dict[str, Any]:
        return {metric: {"label": label(metric, self.extractor)} | asdict(figure) for metric, figure in row.items()}

    @property
    def names(self) -> Names:
        return Names(list(self.models))

    def blocks(self) -> list[Block]:
        short = self.names
        notes = [*short.notes, *self.notes(short), "To choose between models, use `relfit compare`."]
        blocks = [terminal_only(Text([f"{self._heading}:"]), self._table(short, self.shown), Text(notes))]
        for title, are_distances in [
            ("Distances: lower is better", True),
            ("Fidelity and variety: higher is better", False),
        ]:
            metrics = [metric for metric in self.shown if (metric in DISTANCES) == are_distances]
            plots = [self._plot(metric, short) for metric in metrics if metric in _PLOTTED and len(self.models) > 1]
            if metrics:
                section = Section("scores", title, [self._table(short, metrics), Section("columns", "", plots)])
                blocks.append(Drawn("section", [section]))
        return blocks

    def notes(self, short: Names, *, intervals: bool = False) -> list[str]:
        figures = [row[metric] for row in self.models.values() for metric in self.shown if metric in row]
        count = max((figure.reference_count or 0 for figure in figures), default=0)
        notes = [f"n counts each model's samples; {self.reference} has {count:,}."] if count else []
        notes += [str(self.design)] if self.design and self.design.found else []
        if any(figure.stderr is not None for figure in figures):
            notes.append(f"Brackets hold {wording.level(ALPHA)} intervals." if intervals else "± is a standard error.")
        if any(figure.std is not None for figure in figures):
            notes.append("sd is the spread over subsets, which is not a standard error.")
        if {"fid", "sfid"} & set(self.shown):
            notes.append(
                "The Fréchet distance is biased upwards, the more so the smaller n is. Its error leaves that out."
            )
        notes += wording.below_zero(figure.value for figure in figures)
        if any(not figure.misleading for figure in self.baseline.values()):
            notes.append(f"{_BASELINE}: one part of {self.reference} against the rest, so noise and bias alone.")
        if self.unbeaten is not None:
            notes.append(f"Unbeaten by Rel-KID at α = {ALPHA:g}: {wording.listing(list(map(short, self.unbeaten)))}.")
        return notes

    @property
    def _heading(self) -> str:
        protocol = f", by the protocol {self.protocol}" if self.protocol else ""
        return f"Against {self.reference}, on {wording.features(self.extractor)}{protocol}"

    def _plot(self, metric: str, short: Names) -> Block:
        figures = {short(name): row[metric] for name, row in self.models.items() if metric in row}
        points = {name: (one.value, *(interval_of(one) or (one.value, one.value))) for name, one in figures.items()}
        return Drawn("figures", [points, f"{label(metric, self.extractor)}, with its 95% interval"])

    def _table(self, short: Names, metrics: Sequence[str], *, intervals: bool = False) -> Table:
        """The figures come with their standard errors, or else with `intervals`."""
        baseline = {key: figure for key, figure in self.baseline.items() if key in metrics and not figure.misleading}
        named = [(short(name), row) for name, row in self.models.items()] + (
            [(_BASELINE, baseline)] if baseline else []
        )
        counts = [next((f"{figure.count:,}" for figure in row.values() if figure.count), "?") for _, row in named]
        columns = [_cells([row.get(metric) for _, row in named], intervals) for metric in metrics]
        rows = [[name, *cells] for (name, _), *cells in zip(named, counts, *columns, strict=True)]
        bold = [name in (self.unbeaten or ()) for name in self.models] + ([False] if baseline else [])
        return Table(["Model", "n", *(label(metric, self.extractor) for metric in metrics)], rows, bold)

    def _for_a_paper(self) -> Table:
        notes = [f"{self._heading}.", *self.notes(Names(), intervals=True)]
        return self._table(Names(), self.shown, intervals=True).noting(
            *notes, "The unbeaten are in bold." if self.unbeaten else None
        )


def interval_of(figure: MetricValue) -> Interval | None:
    if figure.stderr is None:
        return None
    reach = quantile(ALPHA / 2, math.inf) * figure.stderr
    return Interval(figure.value - reach, figure.value + reach)


def _cells(figures: Sequence[MetricValue | None], intervals: bool) -> list[str]:
    number = wording.numbers(figure.value for figure in figures if figure)

    def written(figure: MetricValue) -> str:
        bounds = interval_of(figure)
        if intervals and bounds:
            return f"{number(figure.value)} [{number(bounds.low)}, {number(bounds.high)}]"
        spread = "" if figure.stderr is None else f" ± {number(figure.stderr)}"
        return number(figure.value) + spread + ("" if figure.std is None else f" (sd {number(figure.std)})")

    return [written(figure) if figure else wording.NONE for figure in figures]
