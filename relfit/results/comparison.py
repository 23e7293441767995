"""The result of comparing models."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from natsort import natsorted

from relfit.core.records import Record
from relfit.core.runs import Methods
from relfit.core.sets import Paired
from relfit.discrepancies.table import TESTS
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding, WholeSet
from relfit.exhibits.galleries import Exhibits
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.reference_copies import ReferenceCopies
from relfit.exhibits.repeats import PromptRepeats, Repeats
from relfit.exhibits.single_model import ModelReport
from relfit.report import claims, fault_wording, wording
from relfit.report.blocks import Block, Drawn, Names, Place, Section, Table, Text, as_text, terminal_only
from relfit.results import following, traits
from relfit.results.closeness import WORDS, Closeness
from relfit.results.examination import Examination, SetSummary
from relfit.results.reported import Tabulated

if TYPE_CHECKING:
    import pandas as pd

_DIFF = "`relfit diff`"
_MEDIAN_RUN = (
    "Findings and images are of each method's median run, which is named. Its other runs may not share its faults."
)
_OVER_RUNS = "Each is the mean ± the standard deviation over the training runs; n is of one run."
_FULLY_SHOWN = 3  # models on the page. The others have a row each.
_MOST_CLASSES = 12


@dataclass(frozen=True)
class EarlyStop(Record):
    """How a comparison with `stop_early` went. Each set's summary says how many of its rows were used."""

    looks: int  # that were planned
    stopped_at: int  # counting from 1
    dropped: list[str]  # the models that were beaten at an earlier look, and left there


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Comparison(Examination, Tabulated, Closeness):
    """Print it or its `summary()`, call `to_html` for the report, or leave it as a notebook cell's last value.

    The `ranking` is under the deciding test. `tests` and the exhibits are about `pair`: the two models, or of more,
    the runner-up and the best. A positive difference means that the second of the pair fits better.
    """

    template = "comparison.html"
    models: list[SetSummary]
    exhibits: Exhibits
    reports: dict[str, ModelReport]  # by model, or by run
    methods: Methods
    paired: Paired  # as it was declared
    is_trade_off: bool  # every sound model is far worse than one that is set aside
    early_stop: EarlyStop | None  # if it was allowed

    @property
    def shown_runs(self) -> dict[str, str]:
        """By method, the median run, which the exhibits are about."""
        return dict(self.methods.shown)

    @property
    def shown_reports(self) -> dict[str, ModelReport]:
        """Each model's report. A method has the report of its shown run."""
        return {name: self.reports[self.methods.shown_set(name)] for name in self.values}

    @property
    def findings(self) -> dict[str, list[Finding]]:
        return {name: report.findings for name, report in self.shown_reports.items() if report.searched}

    @property
    def whole_set(self) -> dict[str, WholeSet]:
        return _those_with("whole_set", self.shown_reports)

    @property
    def class_shares(self) -> dict[str, ClassShares]:
        return _those_with("classes", self.shown_reports)

    @property
    def memorisation(self) -> dict[str, Memorisation] | None:
        return _those_with("memorisation", self.reports) or None

    @property
    def reference_copies(self) -> dict[str, ReferenceCopies]:
        return _those_with("reference_copies", self.reports)

    @property
    def repeats(self) -> dict[str, Repeats]:
        return _those_with("repeats", self.reports)

    @property
    def prompt_repeats(self) -> dict[str, PromptRepeats]:
        return _those_with("prompt_repeats", self.reports)

    @property
    def copiers(self) -> list[str]:
        return list(_those_with("copies", self.reports))

    @property
    def repeaters(self) -> list[str]:
        return list(_those_with("repeats_itself", self.reports))

    def per_image(self) -> "pd.DataFrame":
        """A row for each image, with its realism and its finding's number. A real image has one for each model."""
        return self._per_image(self.reports)

    def _to_json(self) -> dict[str, Any]:
        verdict: dict[str, Any] = {"better": self.better, "test": self.decided_by}
        verdict |= {"repeaters": self.repeaters} if self.repeaters else {}
        verdict |= {"copiers": self.copiers} if self.train or self.copiers else {}
        keys = ["models", "intervals", "memorisation", "repeats", "prompt_repeats", "runs", "shown_runs", "gate"]
        keys += ["outlook", "class_count", "early_stop", "paired", "disqualified", "reference_copies", "by_depth"]
        keys += ["ranking"] if len(self.models) > 2 or self.ranking.margin is not None else []
        faults = {name: report.faults for name, report in self.shown_reports.items()}
        return {
            "verdict": verdict,
            "pair": dict(zip("pq", self.pair, strict=True)),
            "tests": {test: self._test_to_json(test) for test in self.tests},
            "examples": self.exhibits.galleries,
            "classes": dict(sorted(self.exhibits.classes.items())),
            **{
                key: {name: of_model[key] for name, of_model in faults.items() if of_model[key] is not None}
                for key in faults[self.pair[0]]
            },
            **{key: getattr(self, key) for key in keys},
            **super()._to_json(),
        }

    def to_records(self) -> list[dict[str, Any]]:
        """The records of the `ranking`, with each model's sample count and its distance under every test."""
        records = self.ranking.to_records()
        for name, record in zip(self.order, records, strict=True):
            record["count"] = self._used[name]
            record |= {TESTS[test].name: distances.get(name) for test, distances in self.distances.items()}
            for title, trait in self.traits.items():
                record |= trait.record_of(name, title)
            if self.runs:
                record["runs"] = len(self.runs.get(name, [name]))
                record |= {f"{TESTS[test].name}_sd": self.spread(test, name) for test in self.distances}
            if self.prompts:
                record |= self.prompts.record_of(name)
        return records

    @property
    def claim(self) -> str:
        """It tells of realism and variety only if there is a trade-off."""
        real = self.reference.name
        if self.is_trade_off:
            return "No model wins, because the sound ones are far further from the data than one that is flawed"
        if self._is_unopposed:
            return f"{self.better} is the only sound model"
        if self.test.is_trade_off:
            return self._texture_against_subject
        against = traits.trade_off(self.traits, self.ranking.best_set, self.disqualified)
        count = len(self.models)
        words = replace(WORDS, better=f"closer to {real}", best=f"closest to {real}")
        if self.prompts:
            claim = self.prompts.headline(self.better, real, count)
        elif against and self.better:
            also = [traits.has_more(name) for name, trait in self.traits.items() if trait.better == self.better]
            claim = ", and ".join([f"{self.better} is {words.better if count == 2 else words.best}", *also])
        else:
            claim = claims.verdict(words, self.ranking, self.pair, echo=" is")
        but = "though" if self.prompts else "but"  # the clause on prompts may have a "but" of its own
        return claim + (f", {but} {against}" if against else "") + self._scope()

    @property
    def evidence(self) -> str:
        if self.is_trade_off or self._is_unopposed:
            return "by the tests for repeats and copies"
        return self._evidence + (self.prompts.evidence if self.prompts else "")

    @property
    def _is_unopposed(self) -> bool:
        return len(self.disqualified) == len(self.models) - 1 and not self.is_trade_off

    @property
    def caveat(self) -> str:
        unbeaten = [name for method in self.ranking.best_set for name in self.methods.sets_of(method)]
        set_aside = [name for method in self.disqualified for name in self.methods.sets_of(method)]
        return fault_wording.caveat(self.reports, unbeaten, set_aside)

    @property
    def size(self) -> str | None:
        return None if self._is_unopposed else self._size(follows_the_name=not self.prompts)

    @property
    def pass_or_fail(self) -> str | None:
        gate = self.gate
        if gate is None:
            return None
        outcome = claims.outcome(self._words, gate, len(self.models), self.disqualified)
        if self._is_unopposed and gate.passed:
            return str(claims.Outcome(True, self.claim))
        if gate.model in self.disqualified:
            return str(outcome)
        if gate.lower and not gate.is_worse:
            outcome = claims.Outcome(False, traits.why_it_fails(gate, self.traits))
        if gate.follows is not None:
            on_prompts = following.gate_outcome(gate, len(self.models))
            if not on_prompts.passed:
                outcome = on_prompts
            elif outcome.passed:
                outcome = outcome._replace(notes=[wording.sentence(on_prompts.reason)])
        if not outcome.passed and self.paired != "all" and gate.rival not in self.clearly_positive[self.decided_by]:
            hint = (
                f"If {gate.rival} made the reference's images, {_DIFF} tests how faithful each output is to its target."
            )
            outcome = outcome._replace(notes=[*outcome.notes, hint])
        return str(outcome)

    def summary(self) -> str:
        short, shown = Names(self.order), Names(self.order, self.shown_runs)
        table = self._ranking(short) if len(self.models) > 2 else self._tests_table(short)
        note = "Lower distances are better." if len(self.models) > 2 else table.notes[0]
        blocks = [*self._opening(short), table, Text([note, *short.notes], attached=True), *self._trait_blocks(short)]
        if self.prompts and self.prompts.values:
            blocks += [self.prompts.table(short, self.alpha), Text([following.SCALE], attached=True)]
        faulty, sound = self._by_faults()
        lines = ["The strongest fault of each:"] if faulty else []
        lines += [f"- {shown(name)}: {fault_wording.strongest(self.shown_reports[name])}" for name in faulty]
        lines += [fault_wording.no_findings(sound, shown)] if sound else []
        lines += self._repeat_sentences(shown)
        for name, result in (self.memorisation or {}).items():
            lines += [fault_wording.memorisation(shown(name), result)] if result.rejected else []
        for name, copies in self.reference_copies.items():
            lines += [fault_wording.reference_copies(shown(name), copies)] if copies.rejected else []
        return as_text([*blocks, Text([*lines, "--details lists all that was found, and --report shows the images."])])

    def blocks(self) -> list[Block]:
        short, shown = Names(self.order), Names(self.order, self.shown_runs)
        blocks = [*self._opening(short), *self._evidence_blocks(short, shown), *self._trait_blocks(short)]
        blocks.append(terminal_only(Text(self._repeat_sentences(shown))))
        if self.prompts and self.prompts.values:
            blocks += self.prompts.blocks(self.prompts.table(short, self.alpha), shown)
        faulty, sound = self._by_faults()
        reports = self.shown_reports
        for rank, name in enumerate(faulty):
            faults = fault_wording.fault_blocks(name, shown, reports[name], is_alone=False)
            blocks += faults if rank < _FULLY_SHOWN else [terminal_only(*faults)]
        blocks.append(Drawn("strongest_faults", [faulty[_FULLY_SHOWN:], reports, shown]))
        if sound:
            nothing = [Text([fault_wording.no_findings(sound, shown)]), Drawn("no_proof")]
            blocks.append(Section("findings", "Where nothing was found", nothing))
        for name, report in self.reports.items():
            blocks += fault_wording.exhibit_blocks(shown(name), report, self.unit, is_alone=False)
        galleries = Drawn("galleries", [self.exhibits, self.order[0], self.alpha, shown])
        return [*blocks, galleries, fault_wording.legend(list(self.reports.values()), self.alpha)]

    def _opening(self, short: Names) -> list[Block]:
        disagreement = None if self._is_unopposed else self._disagreement()
        depth = None if self._is_unopposed else self._where_it_lies()
        sentences = [depth, str(self.design), disagreement, self._tie(), self.pass_or_fail]
        if self.gate is None:
            on_prompts = self.prompts.ranking if self.prompts else None
            sentences.append(claims.within_margin(WORDS, self.ranking))
            sentences.append(claims.within_margin(following.WORDS, on_prompts, "On following prompts, the"))
        sentences += [self._how_it_stopped(), self.how_made_alike]
        if self.design.paired == "all":
            sentences.append(
                "This compares whole sets, and does not measure how faithful each image is to its own target. "
                f"{_DIFF} does."
            )
        size = [Text(sentences, attached=True), Drawn("bars", [self, short])]
        return [
            terminal_only(Text([f"{self.claim} ({self.evidence}). {self.caveat}".strip(), self.size])),
            Section("size", "How large the difference is", size, place=Place.TOP),
            Drawn("note", [_MEDIAN_RUN if self.runs else ""], place=Place.TOP),
        ]

    def _evidence_blocks(self, short: Names, shown: Names) -> list[Block]:
        blocks: list[Block] = [Drawn("evidence", place=Place.EVIDENCE)]
        is_ranking = len(self.models) > 2
        p, q = map(short, self.pair)
        if is_ranking:
            table = self._ranking(short)
            runner_up = Text([f"The runner-up, {p}, against the best, {q}:"], attached=True)
            parts = [table, Text(table.notes, is_note=True), terminal_only(runner_up), Drawn("gaps", [self, short])]
            blocks.append(Section("ranking", "Ranking", parts, place=Place.EVIDENCE))
        further = [*self._run_sentences(short), _MEDIAN_RUN if self.runs else "", *self._where_each_fits(shown)]
        table = self._tests_table(short)
        parts = [table, terminal_only(Text(short.notes)), Text(table.notes, is_note=True, attached=True)]
        parts += [terminal_only(Text(further, attached=True)), Drawn("tests", [self, short])]
        title = "The runner-up against the best" if is_ranking else "The tests"
        blocks.append(Section("tests", title, parts, place=Place.EVIDENCE))
        return [*blocks, Drawn("further_exhibits", [self.exhibits, self.reference.name, shown], place=Place.EVIDENCE)]

    def _trait_blocks(self, short: Names) -> list[Block]:
        if not self.traits:
            return []
        within, rows = self.within_prompt, []
        for name in self.order:
            spread = {f"Spread within a {self.unit}": wording.with_interval(within, name)} if within else {}
            twins = f"{self.repeats[self.methods.shown_set(name)].share:.0%}"
            rows.append({"Model": short(name), **self._trait_cells(name), **spread, "Near twins": twins})
        verdicts = [f"{name.capitalize()}: {traits.highest(trait, short)}." for name, trait in self.traits.items()]
        expected = max(repeats.expected for repeats in self.repeats.values())
        notes = [wording.TRAITS, f"{expected:.0%} of real images have a near twin."]
        if within:
            verdicts += [f"Spread within a {self.unit}: {traits.highest(within, short)}."] if within.ranking else []
            notes.append(
                f"The spread is 0 if a {self.unit}'s images are the same, and 1 if they differ as unrelated real ones "
                "do."
            )
        table = Table.of(rows, [False] * len(rows), [])
        figures = Section("", "", [table, Text(verdicts, attached=True), Text(notes, is_note=True, attached=True)])
        beside = Section("columns", "", [figures, Drawn("traits", [self, self.order, short])])
        reports = {name: self.shown_reports[name] for name in self.order}
        extremes = Drawn("extremes", [reports, replace(short, runs=self.shown_runs)])
        return [Section("traits", "Realism and variety", [beside, extremes])]

    def _trait_cells(self, model: str) -> dict[str, str]:
        level = wording.level(self.alpha)
        return {
            f"{name.capitalize()} [{level} interval]": wording.with_interval(trait, model)
            for name, trait in self.traits.items()
        }

    @property
    def _used(self) -> dict[str, int]:
        return {model.name: model.used for model in self.models}

    def _ranking(self, short: Names) -> Table:
        return self._ranking_table(short, self._used if self.early_stop else {})

    def _by_faults(self) -> tuple[list[str], list[str]]:
        """The models with a confirmed fault, and those that were searched in vain, both best first."""
        reports = self.shown_reports
        faulty = [name for name in self.order if reports[name].has_faults]
        return faulty, [
            name for name in self.order if reports[name].searched and not (name in faulty or reports[name].flaws)
        ]

    def _repeat_sentences(self, shown: Names) -> list[str]:
        return [
            line
            for name in self.repeaters
            for line in fault_wording.repeats(shown(name), self.reports[name], self.unit)
        ]

    def _where_each_fits(self, shown: Names) -> list[str]:
        sentences = []
        for name, gallery in self.exhibits.galleries.items():
            confirmed = sum(image.confirmed for image in gallery.images)
            if confirmed:
                sentences.append(f"{shown(name)} fits better around {wording.counted(confirmed, 'confirmed image')}.")
        for name, other in (self.pair, self.pair[::-1]):
            classes = self.exhibits.classes
            labels = natsorted(label for label in classes if wording.winner(classes[label], self.pair) == name)
            if labels:
                won = f"{'classes' if labels[1:] else 'class'} {wording.first_few(labels, _MOST_CLASSES)}"
                sentences.append(f"{shown(name)} fits the {won} better than {shown(other)} does.")
        return sentences

    def _how_it_stopped(self) -> str | None:
        stop, sets = self.early_stop, [self.reference, *self.models]
        if stop is None or stop.looks == 1:
            return None
        used, offered = sum(summary.used for summary in sets), sum(summary.count for summary in sets)
        if used == offered:
            looks = f"The p-values and intervals allow for the {stop.looks} looks at them."
            return f"All {offered:,} samples were needed. {looks}"
        sentences = [
            f"This used {used:,} of {offered:,} samples, and ended at look {stop.stopped_at} of {stop.looks}.",
            "The p-values and intervals allow for all the looks.",
        ]
        if stop.dropped:
            sentences.append(
                "The distance and the findings of a model that was beaten early rest on its own few samples."
            )
        if stop.stopped_at < stop.looks:
            searches = "searches for repeats and copies" if self.train else "search for repeats"
            count = min(self._used[name] for name in self.pair)
            sentences += [
                f"The other tests, galleries, findings and {searches} rest on {count:,} samples of each model, so they "
                "may miss much.",
                "Stopping early tends to overstate a difference: trust its interval.",
            ]
        return " ".join(sentences)

    def _for_a_paper(self) -> Table:
        records = self.to_records()
        level = wording.level(self.alpha)
        tests = [TESTS[test] for test in self.tests]
        numbers = {test: wording.numbers(record[test.name] for record in records) for test in tests}
        prompts = self.prompts if self.prompts and self.prompts.values else None
        rows = []
        for name, record in zip(self.order, records, strict=True):
            row = {"Model": name, "n": f"{record['count']:,}", "Runs": record.get("runs")}
            for test, number in numbers.items():
                spread = record.get(f"{test.name}_sd")
                row[test.label] = number(record[test.name]) + ("" if spread is None else f" ± {number(spread)}")
            row[f"Behind best [{level} interval]"] = wording.behind_best(record, numbers[TESTS[self.decided_by]])
            row |= {"p-value": wording.pvalue_cell(record["pvalue"]), **self._trait_cells(name)}
            if prompts:
                row[f"Following [{level} interval]"] = wording.with_interval(prompts, name)
                row["Following's p-value"] = wording.pvalue_cell(record["following_pvalue"])
            rows.append(row)
        notes = [
            f"Distances from {self.reference.name} on {wording.features(self.extractor)}; lower is better.",
            self._what_distances_are(self.tests),
            f"Bold: no other model is shown to be closer ({self._evidence}).",
            "The gap behind the best and its p-value are of that test.",
            wording.TRAITS if self.traits else None,
            following.SCALE if prompts else None,
            _OVER_RUNS if self.runs else None,
            *wording.below_zero(record[test.name] for record in records for test in tests if not self.copiers),
            self._how_it_stopped(),
            self.how_made_alike,
            str(self.design) if self.design.found else None,
            self.caveat,
        ]
        return Table.of(rows, [record["unbeaten"] for record in records], notes)


def _those_with(part: str, reports: dict[str, ModelReport]) -> dict[str, Any]:
    return {name: getattr(report, part) for name, report in reports.items() if getattr(report, part)}
