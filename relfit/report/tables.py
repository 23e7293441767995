"""The tables that the terminal, the report and the exports share, with their cells as text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any

from feature_extractors import is_serious
from relfit.core.outcomes import Ranking
from relfit.discrepancies.table import TESTS
from relfit.metrics.catalogue import MetricValue, label
from relfit.report import advice, prompt_wording, trait_wording, wording
from relfit.report.layout import shared_prefix
from relfit.results.comparison import Comparison
from relfit.results.following import Following
from relfit.results.scores import ALPHA, Scores, interval_of

BASELINE = "real against real"
NONE = "–"
BRACKETED, BEHIND_BEST = "{} [{}, {}]", ("behind_best", "low", "high")
_OVER_RUNS = "Each is the mean ± the standard deviation over the training runs; n is of one run."
_BELOW_ZERO = "A distance below zero is chance: the estimate is unbiased, so near zero it falls on both sides."


@dataclass(frozen=True)
class TextTable:
    """Each row begins with its name."""

    headers: list[str]
    rows: list[list[str]]
    bold: list[bool]
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, str | None]], bold: list[bool], notes: Iterable[str | None]) -> "TextTable":
        """From each row's cells by their headers. A column of None is left out, and so is a note that is empty."""
        headers = [header for header, cell in rows[0].items() if cell is not None]
        return cls(headers, [[str(row[header]) for header in headers] for row in rows], bold, list(filter(None, notes)))


@dataclass(frozen=True)
class ShortNames:
    """Call it on a model's name to drop the prefix that all share."""

    prefix: str = ""
    runs: Mapping[str, str] = field(default_factory=dict)  # by method, the run that is meant

    @classmethod
    def of(cls, names: Iterable[str]) -> "ShortNames":
        return cls(shared_prefix(names))

    def __call__(self, name: str) -> str:
        return name.removeprefix(self.prefix) + (f" ({self.runs[name]})" if name in self.runs else "")

    def for_exhibits(self, comparison: Comparison) -> "ShortNames":
        return replace(self, runs=comparison.shown_runs)

    @property
    def notes(self) -> list[str]:
        return [f"The models' names all begin with {self.prefix}, which is left out."] if self.prefix else []


def ranking(comparison: Comparison, short: ShortNames) -> TextTable:
    records, best, level = comparison.to_records(), comparison.ranking.order[0], wording.level(comparison.alpha)
    number = wording.numbers(each[key] for each in records for key in ("distance", "behind_best"))
    shares = {name: comparison.share(comparison.decided_by, name, best) for name in comparison.ranking.gaps}
    rows = [
        {
            "Model": short(each["model"]),
            "Distance": number(each["distance"]),
            "Share": wording.share(shares.get(each["model"])),
            f"Behind the best ({level} interval)": cell(each, "{} to {}", number, "low", "high"),
            "p-value": wording.pvalue_cell(each["pvalue"]),
            "Unbeaten": unbeaten(comparison.ranking, each["model"], short),
            "Used": f"{each['count']:,}" if comparison.early_stop else None,
        }
        for each in records
    ]
    note = "The share is how far a model is behind the best, over its own distance, unless that may be zero."
    return TextTable.of(rows, [each["unbeaten"] for each in records], [note])


def unbeaten(ranking: Ranking, model: str, short: ShortNames) -> str:
    """A row's test is against the best, so any other model that beats it is named."""
    winners = [name for name in ranking.order if name != model and ranking.between(model, name).better == "q"]
    if not winners:
        return "yes"
    return "no" if winners[0] == ranking.order[0] else f"no: {short(winners[0])} beats it"


def cell(record: Mapping[str, Any], template: str, number: Callable[[float | None], str], *keys: str) -> str:
    """Several of a record's figures, or a dash if it lacks any."""
    if any(record[key] is None for key in keys):
        return NONE
    cells = {key: number(record[key]) for key in keys}
    if "low" in cells:
        cells["low"], cells["high"] = wording.bounds(number, record["low"], record["high"])
    return template.format(*cells.values())


def tests(comparison: Comparison, short: ShortNames) -> TextTable:
    (p, q), rows = comparison.pair, []
    for test, result in comparison.shown_tests.items():
        distances = [comparison.distances[test][name] for name in (p, q)]
        number = wording.numbers(distances, result.confidence_interval[: 0 if result.withheld else 2])
        rows.append(
            [
                wording.test_label(test) + (" *" if test == comparison.decided_by else ""),
                *map(number, distances),
                wording.share(comparison.share(test, p, q)),
                NONE if result.withheld else "{} to {}".format(*wording.bounds(number, *result.confidence_interval)),
                wording.pvalue_cell(None if result.withheld else result.pvalue),
                short(winner) if (winner := wording.winner(result, (p, q))) else wording.no_winner(result),
            ]
        )
    difference = f"Difference ({wording.level(comparison.alpha)} interval)"
    notes = [
        f"* gives the verdict. Lower distances are better, and the difference is {short(p)} minus {short(q)}.",
        "The share is the difference over the larger distance, unless that may be zero.",
        wording.distances(comparison, comparison.shown_tests),
        *below_zero(comparison.distances[test][name] for test in comparison.shown_tests for name in (p, q)),
    ]
    headers = ["Test", short(p), short(q), "Share", difference, "p-value", "Closer"]
    return TextTable(headers, rows, [test == comparison.decided_by for test in comparison.shown_tests], notes)


def prompts(found: Following, short: ShortNames, alpha: float) -> TextTable:
    order = found.ranking.order if found.ranking else list(found.following)
    records = {name: found.record_of(name) for name in order}
    rows = [
        [short(name), prompt_wording.figure(found, name), wording.pvalue_cell(each["following_pvalue"])]
        for name, each in records.items()
    ]
    headers = ["Model", f"Following [{wording.level(alpha)} interval]", "p-value against the best"]
    return TextTable(
        headers, rows, [bool(each["following_unbeaten"]) for each in records.values()], [prompt_wording.SCALE]
    )


def traits(comparison: Comparison, short: ShortNames) -> TextTable:
    within = comparison.within_prompt
    rows = [
        {
            "Model": short(name),
            **_trait_cells(comparison, name),
            f"Spread within a {trait_wording.unit(comparison)}": trait_wording.figure(within, name) if within else None,
            "Near twins": f"{comparison.repeats[comparison.methods.shown_set(name)].share:.0%}",
        }
        for name in comparison.ranking.order
    ]
    twins = f"{max(each.expected for each in comparison.repeats.values()):.0%} of real images have a near twin."
    notes = [trait_wording.SCALE, twins, trait_wording.spread_scale(comparison) if within else None]
    return TextTable.of(rows, [False] * len(rows), notes)


def _trait_cells(comparison: Comparison, model: str) -> dict[str, str]:
    level = wording.level(comparison.alpha)
    return {
        f"{name.capitalize()} [{level} interval]": trait_wording.figure(trait, model)
        for name, trait in comparison.traits.items()
    }


@singledispatch
def for_a_paper(result: object) -> TextTable:
    raise NotImplementedError


@for_a_paper.register
def _comparison_for_a_paper(comparison: Comparison) -> TextTable:
    records, level = comparison.to_records(), wording.level(comparison.alpha)
    keys = {test: TESTS[test].name for test in comparison.tests}
    number = {test: wording.numbers(each[key] for each in records) for test, key in keys.items()}
    found = comparison.prompts if comparison.prompts and comparison.prompts.following else None
    rows = [
        {
            "Model": each["model"],
            "n": f"{each['count']:,}",
            "Runs": each.get("runs"),
            **{
                TESTS[test].label: _with_spread(number[test], each[key], each.get(f"{key}_sd"))
                for test, key in keys.items()
            },
            f"Behind best [{level} interval]": cell(each, BRACKETED, number[comparison.decided_by], *BEHIND_BEST),
            "p-value": wording.pvalue_cell(each["pvalue"]),
            **_trait_cells(comparison, each["model"]),
            f"Following [{level} interval]": found and prompt_wording.figure(found, each["model"]),
            "Following's p-value": found and wording.pvalue_cell(each["following_pvalue"]),
        }
        for each in records
    ]
    notes = [
        f"Distances from {comparison.reference.name} on {wording.features(comparison.extractor)}; lower is better.",
        wording.distances(comparison, comparison.tests),
        f"Bold: no other model is shown to be closer ({wording.evidence(comparison)}).",
        "The gap behind the best and its p-value are of that test.",
        trait_wording.SCALE if comparison.traits else None,
        prompt_wording.SCALE if found else None,
        _OVER_RUNS if comparison.runs else None,
        *below_zero(each[key] for each in records for key in keys.values()),
        advice.early_stop(comparison),
        advice.caveat(comparison),
    ]
    return TextTable.of(rows, [each["unbeaten"] for each in records], [*notes, *serious_warnings(comparison.warnings)])


def _with_spread(number: Callable[[float | None], str], mean: float | None, spread: float | None) -> str:
    return number(mean) + ("" if spread is None else f" ± {number(spread)}")


def scores(found: Scores, short: ShortNames, metrics: Sequence[str], *, intervals: bool = False) -> TextTable:
    """The figures come with their standard errors, or else with `intervals`."""
    baseline = {metric: each for metric, each in found.baseline.items() if metric in metrics and not each.misleading}
    named = [(short(name), row) for name, row in found.models.items()] + ([(BASELINE, baseline)] if baseline else [])
    counts = [next((f"{each.count:,}" for each in row.values() if each.count), "?") for _, row in named]
    columns = [_figure_cells([row.get(metric) for _, row in named], intervals) for metric in metrics]
    rows = [[name, *cells] for (name, _), *cells in zip(named, counts, *columns, strict=True)]
    bold = [name in (found.unbeaten or ()) for name in found.models] + ([False] if baseline else [])
    return TextTable(["Model", "n", *(label(metric, found.extractor) for metric in metrics)], rows, bold)


def score_notes(found: Scores, short: ShortNames, *, intervals: bool = False) -> list[str]:
    figures = [row[metric] for row in found.models.values() for metric in found.shown if metric in row]
    count = max((each.reference_count or 0 for each in figures), default=0)
    notes = [f"n counts each model's samples; {found.reference} has {count:,}."] if count else []
    if any(each.stderr is not None for each in figures):
        notes.append(f"Brackets hold {wording.level(ALPHA)} intervals." if intervals else "± is a standard error.")
    if any(each.std is not None for each in figures):
        notes.append("sd is the spread over subsets, which is not a standard error.")
    if {"fid", "sfid"} & set(found.shown):
        notes.append("The Fréchet distance is biased upwards, the more so the smaller n is. Its error leaves that out.")
    notes += below_zero(each.value for each in figures)
    if any(not each.misleading for each in found.baseline.values()):
        notes.append(f"{BASELINE}: one part of {found.reference} against the rest, so noise and bias alone.")
    if found.unbeaten is not None:
        notes.append(f"Unbeaten by Rel-KID at α = {ALPHA:g}: {wording.listing(list(map(short, found.unbeaten)))}.")
    return notes


@for_a_paper.register
def _scores_for_a_paper(found: Scores) -> TextTable:
    table = scores(found, ShortNames(), found.shown, intervals=True)
    notes = [f"{wording.scores_heading(found)}.", *score_notes(found, ShortNames(), intervals=True)]
    notes += ["The unbeaten are in bold."] if found.unbeaten else []
    return replace(table, notes=[*notes, *serious_warnings(found.warnings)])


def _figure_cells(figures: Sequence[MetricValue | None], intervals: bool) -> list[str]:
    number = wording.numbers(each.value for each in figures if each)

    def written(figure: MetricValue) -> str:
        if intervals and (bounds := interval_of(figure)):
            return f"{number(figure.value)} [{number(bounds.low)}, {number(bounds.high)}]"
        spread = "" if figure.stderr is None else f" ± {number(figure.stderr)}"
        return number(figure.value) + spread + ("" if figure.std is None else f" (sd {number(figure.std)})")

    return [written(each) if each else NONE for each in figures]


def below_zero(values: Iterable[float | None]) -> list[str]:
    return [_BELOW_ZERO] if any(value is not None and value < 0 for value in values) else []


def serious_warnings(warnings: Iterable[str]) -> list[str]:
    """A table travels without the terminal's output."""
    return [f"Warning: {text}" for text in warnings if is_serious(text)]
