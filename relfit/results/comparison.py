"""The result of comparing models, and its JSON form."""

import statistics
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from relfit.core.outcomes import Interval, RelativeResult
from relfit.core.records import Record
from relfit.core.runs import Methods
from relfit.core.sets import Paired
from relfit.discrepancies.table import TESTS
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.model_pair import Exhibits
from relfit.exhibits.prompt_repeats import PromptRepeats
from relfit.exhibits.repeats import Repeats
from relfit.exhibits.single_model import ModelReport
from relfit.exhibits.whole_set import WholeSet
from relfit.results.per_image import per_image
from relfit.results.reported import Tabulated
from relfit.results.set_summary import Examination, SetSummary
from relfit.results.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class EarlyStop(Record):
    """How a comparison with `stop_early` went. Each set's summary says how many of its rows were used."""

    looks: int  # that were planned
    stopped_at: int  # counting from 1
    dropped: list[str]  # the models that were beaten at an earlier look, and left there


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Tabulated, Examination, Verdict):
    """Print it or its `summary()`, call `to_html` for the report, or leave it as a notebook cell's last value.

    The `ranking` is under the deciding test. `tests` and the exhibits are about `pair`: the two models, or of more,
    the runner-up and the best. In a tie the runner-up is unbeaten too. A positive difference means that the second of
    the pair fits better.
    """

    models: list[SetSummary]
    pair: tuple[str, str]
    decided_by: str
    tests: dict[str, RelativeResult]
    distances: dict[str, dict[str, float]]  # by test, then by model
    intervals: dict[str, Interval]  # of each model's distance under the deciding test
    exhibits: Exhibits
    reports: dict[str, ModelReport]  # by model, or by run
    methods: Methods
    paired: Paired
    clearly_positive: dict[str, list[str]]  # by test, the models that differ from the data
    debiased: bool
    class_count: int | None  # if the models were compared class by class
    early_stop: EarlyStop | None  # if it was allowed
    run_distances: dict[str, dict[str, dict[str, float]]]  # by test, method and run

    @property
    def shown_runs(self) -> dict[str, str]:
        """By method, the median run, which the exhibits are about."""
        return dict(self.methods.shown)

    @property
    def shown_reports(self) -> dict[str, ModelReport]:
        """Each model's report. A method has the report of its shown run."""
        return {model.name: self.reports[self.methods.shown_set(model.name)] for model in self.models}

    @property
    def shown_tests(self) -> dict[str, RelativeResult]:
        """Without those that have too few rows to say anything, unless they decide."""
        return {test: each for test, each in self.tests.items() if test == self.decided_by or not each.withheld}

    @property
    def findings(self) -> dict[str, list[Finding]]:
        return {name: each.findings for name, each in self.shown_reports.items() if each.searched}

    @property
    def whole_set(self) -> dict[str, WholeSet]:
        return {name: each.whole_set for name, each in self.shown_reports.items() if each.whole_set}

    @property
    def class_shares(self) -> dict[str, ClassShares]:
        return {name: each.classes for name, each in self.shown_reports.items() if each.classes}

    @property
    def memorisation(self) -> dict[str, Memorisation] | None:
        return {name: each.memorisation for name, each in self.reports.items() if each.memorisation} or None

    @property
    def repeats(self) -> dict[str, Repeats]:
        return {name: each.repeats for name, each in self.reports.items() if each.repeats}

    @property
    def prompt_repeats(self) -> dict[str, PromptRepeats]:
        return {name: each.prompt_repeats for name, each in self.reports.items() if each.prompt_repeats}

    @property
    def runs(self) -> dict[str, dict[str, float]]:
        """By method, each training run's distance under the deciding test."""
        return self.ranking.runs

    def spread(self, test: str, method: str) -> float | None:
        """The standard deviation of its runs' distances."""
        runs = self.run_distances.get(test, {}).get(method)
        return statistics.stdev(runs.values()) if runs else None

    @property
    def better(self) -> str | None:
        """The model that is closer to the reference than every other, or None where the data do not tell."""
        return self.ranking.winner

    @property
    def copiers(self) -> list[str]:
        return [name for name, each in self.reports.items() if each.copies]

    @property
    def repeaters(self) -> list[str]:
        return [name for name, each in self.reports.items() if each.repeats_itself]

    def share(self, test: str, p: str, q: str) -> float | None:
        """The difference of two distances as a share of the larger. None if that may be zero."""
        distances = self.distances[test]
        further = max(p, q, key=distances.__getitem__)
        if further not in self.clearly_positive[test]:
            return None
        # A dropped model's distance is from an earlier look than its rival's, but their difference is from one look.
        if test == self.decided_by and p != q:
            return self.ranking.between(p, q).difference / distances[further]
        return (distances[p] - distances[q]) / distances[further]

    def distance_name(self, test: str) -> str:
        plain = TESTS[test].takes_moments and (not self.debiased or self.tests[test].withheld)
        return "FID" if plain else TESTS[test].distance

    def per_image(self) -> "pd.DataFrame":
        """A row for each image, with its realism and its finding's number. A real image has one for each model."""
        return per_image(self.reports, self.prompts)

    def _to_json(self) -> dict[str, Any]:
        faults = {name: each.faults for name, each in self.shown_reports.items()}
        kinds = faults[self.pair[0]]
        result = {
            "models": self.models,
            "verdict": {"better": self.better, "test": self.decided_by}
            | ({"repeaters": self.repeaters} if self.repeaters else {})
            | ({"copiers": self.copiers} if self.train else {}),
            "intervals": self.intervals,
            "pair": dict(zip("pq", self.pair, strict=True)),
            "tests": {
                name: _without_locations(test)
                | {
                    "distances": dict(self.distances[name]),
                    "runs": self.run_distances.get(name, {}),
                    "distance": self.distance_name(name),
                    "share": self.share(name, *self.pair),
                }
                for name, test in self.tests.items()
            },
            "examples": self.exhibits.galleries,
            **{key: {name: own[key] for name, own in faults.items() if own[key] is not None} for key in kinds},
            "memorisation": self.memorisation,
            "repeats": self.repeats,
            "prompt_repeats": self.prompt_repeats,
            "classes": dict(sorted(self.exhibits.classes.items())),
            "runs": self.runs,
            "shown_runs": self.shown_runs,
            "gate": self.gate,
            "outlook": self.outlook,
            "class_count": self.class_count,
            "early_stop": self.early_stop,
            "paired": self.paired,
            **self._shared_keys(),
        }
        is_ranking = len(self.models) > 2 or self.ranking.margin is not None
        return result | {"ranking": self.ranking} if is_ranking else result

    def to_records(self) -> list[dict[str, Any]]:
        """The records of the `ranking`, with each model's sample count and its distance under every test."""
        used = {model.name: model.used for model in self.models}
        return [
            record
            | {"count": used[record["model"]]}
            | {TESTS[test].name: distances.get(record["model"]) for test, distances in self.distances.items()}
            | self._record_of_traits(record["model"])
            | (self._record_of_runs(record["model"]) if self.runs else {})
            | (self.prompts.record_of(record["model"]) if self.prompts else {})
            for record in self.ranking.to_records()
        ]

    def _record_of_traits(self, model: str) -> dict[str, Any]:
        return {key: value for name, each in self.traits.items() for key, value in each.record_of(model, name).items()}

    def _record_of_runs(self, method: str) -> dict[str, Any]:
        spreads = {f"{TESTS[test].name}_sd": self.spread(test, method) for test in self.distances}
        return {"runs": len(self.runs.get(method, [method])), **spreads}


def _without_locations(test: RelativeResult) -> dict[str, Any]:
    """Hundreds of rows of features would be most of the file, and the seed determines them."""
    return {key: value for key, value in test.to_dict().items() if key != "locations"}
