"""The verdict on closeness to the reference: every test's figures, with their tables and sentences."""

import statistics
from dataclasses import dataclass, replace
from typing import Any

from relfit.core.inference import POWER, Sensitivity
from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.verdict import Verdict
from relfit.discrepancies.table import TESTS
from relfit.kernels import Whitened
from relfit.report import claims, wording
from relfit.report.blocks import Names, Table

_MOST_NAMED = 3
_DEPTHS = {"texture": "how images are rendered", "subject": "what they show"}
_HIDDEN_TRACES = "Compression or resizing before the files were saved also shows as texture."


def _samples_needed(ahead: Sensitivity) -> str:
    return f"{claims.rounded_up(ahead.count)} samples of each model: {ahead.factor:,.1f} times as many in every set"


WORDS = claims.Words("is", "closer", "closest", "further", lambda share: f"{100 * share:g}%", _samples_needed)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Closeness(Verdict):
    """The verdict's own fields are under the deciding test, and `tests` are about its `pair`."""

    ranking: Ranking
    decided_by: str
    tests: dict[str, RelativeResult]
    by_depth: dict[str, RelativeResult]  # the deciding test on "texture" and on "subject" alone, if there are layers
    distances: dict[str, dict[str, float]]  # by test, then by model
    run_distances: dict[str, dict[str, dict[str, float]]]  # by test, method and run
    clearly_positive: dict[str, list[str]]  # by test, the models that differ from the data
    debiased: bool
    class_count: int | None  # if the models were compared class by class

    @property
    def shown_tests(self) -> dict[str, RelativeResult]:
        """Without those that have too few rows to say anything, unless they decide."""
        return {test: result for test, result in self.tests.items() if test == self.decided_by or not result.withheld}

    @property
    def runs(self) -> dict[str, dict[str, float]]:
        """By method, each training run's distance under the deciding test."""
        return self.ranking.runs

    def spread(self, test: str, method: str) -> float | None:
        """The standard deviation of its runs' distances."""
        runs = self.run_distances.get(test, {}).get(method)
        return statistics.stdev(runs.values()) if runs else None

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
        is_plain = TESTS[test].takes_moments and (not self.debiased or self.tests[test].withheld)
        return "FID" if is_plain else TESTS[test].distance

    def _test_to_json(self, test: str) -> dict[str, Any]:
        """Hundreds of locations would be most of the file, and the seed determines them."""
        return replace(self.tests[test], locations=None).to_dict() | {
            "distances": self.distances[test],
            "runs": self.run_distances.get(test, {}),
            "distance": self.distance_name(test),
            "share": self.share(test, *self.pair),
        }

    @property
    def _words(self) -> claims.Words:
        return replace(WORDS, needed=claims.runs_needed) if self.runs else WORDS

    @property
    def _evidence(self) -> str:
        test = TESTS[self.decided_by].label + (" class by class" if self.class_count else "")
        if self.test.is_trade_off:
            return f"{test}, {wording.p_equals(self.by_depth['subject'].pvalue)} for the subject"
        return f"{test} cannot be trusted here" if self.test.withheld else claims.evidence(test, self)

    def _size(self, *, follows_the_name: bool) -> str | None:
        best, runner_up = self.order[:2]
        share = self.share(self.decided_by, runner_up, best)
        if self.better is None or share is None:
            return None
        if best not in self.clearly_positive[self.decided_by]:
            return f"The distance of {best} is too small to be told from zero."
        whose = "Its distance" if follows_the_name else f"The distance of {best}"
        return f"{whose} is {wording.share(share)} smaller than that of {runner_up}."

    def _where_it_lies(self) -> str | None:
        """The difference between the `pair`, if the whole shows one."""
        winner = wording.winner(self.test, self.pair)
        if not (self.by_depth and (winner or self.test.is_trade_off)):
            return None
        shown = {depth: wording.winner(test, self.pair) for depth, test in self.by_depth.items()}
        opening = "The difference" if len(self.values) == 2 else "Between {} and {}, the difference".format(*self.pair)
        if self.test.is_trade_off:
            return f"Texture is {_DEPTHS['texture']}, and subject is {_DEPTHS['subject']}. {_HIDDEN_TRACES}"
        ahead = [f"{depth} ({_DEPTHS[depth]})" for depth in shown if shown[depth] == winner]
        if len(ahead) != 1:
            return f"{opening} lies in both {' and '.join(ahead)}." if ahead else None
        (other,) = (depth for depth in shown if shown[depth] != winner)
        rest = f"In {other}, {shown[other]} is closer." if shown[other] else f"There is no evidence of one in {other}."
        return f"{opening} lies in {ahead[0]}. {rest}"

    @property
    def _texture_against_subject(self) -> str:
        in_subject = wording.winner(self.by_depth["subject"], self.pair)
        (in_texture,) = (name for name in self.pair if name != in_subject)
        return f"No model wins, because {in_texture} is closer in texture, and {in_subject} in subject"

    def _disagreement(self) -> str | None:
        winners = {
            TESTS[test]: wording.winner(result, self.pair) for test, result in self.tests.items() if result.better
        }
        is_tie = self.test.better is None
        if self.test.is_trade_off or len(set(winners.values())) < (1 if is_tie else 2):
            return None
        views = "; ".join(f"{test.label}, which {test.sees}, finds {name} closer" for test, name in winners.items())
        if is_tie:
            return f"{TESTS[self.decided_by].label} gives the verdict, but not every test ties: {views}."
        return f"The tests disagree, so the models have different kinds of fault: {views}."

    def _tie(self) -> str | None:
        ahead = self.outlook
        if ahead is None or self.ranking.margin is not None:
            return None
        subject = "These runs and samples" if self.runs else "These samples"
        if ahead.detectable_share is None:
            return (
                f"{subject} would find a difference of {wording.number(ahead.detectable)} with {POWER:.0%} power. "
                "The distances are too near zero to give that as a share."
            )
        reach = (
            f"{subject} would find a difference of {ahead.detectable_share:.0%} of the distance with {POWER:.0%} power."
        )
        if ahead.detectable_share <= ahead.share:
            return reach
        return f"{reach} One of {ahead.share:.0%} would take {self._words.needed(ahead)}."

    def _scope(self) -> str:
        """Ends the verdict, and says which claim was tested."""
        counts = {name: len(runs) for name, runs in self.runs.items()}
        if not counts:
            return ""
        fixed = [name for name in self.values if name not in counts]
        fewest = min(counts.values())
        most = max(counts.values())
        if fewest == most:
            over = f"{most} training runs " + (f"of {wording.listing(list(counts))}" if fixed else "each")
        elif len(counts) > _MOST_NAMED:
            over = f"{fewest} to {most} training runs each"
        else:
            (first, count), *others = counts.items()
            over = wording.listing([f"{count} training runs of {first}", *(f"{n} of {name}" for name, n in others)])
        as_fixed = "one fixed model" if len(fixed) == 1 else "fixed models"
        return f", over {over}" + (f", with {wording.listing(fixed)} as {as_fixed}" if fixed else "")

    def _run_sentences(self, short: Names) -> list[str]:
        number = wording.numbers(value for runs in self.runs.values() for value in runs.values())
        return [
            f"The runs of {short(name)}: {', '.join(f'{run} {number(value)}' for run, value in runs.items())}."
            for name, runs in self.runs.items()
        ]

    def _what_distances_are(self, tests: dict[str, RelativeResult]) -> str:
        names = [f"{self.distance_name(test)} for {TESTS[test].label}" for test in tests]
        is_whitened = any(isinstance(result.kernel, Whitened) for result in tests.values())
        return f"The distance is {wording.listing(names)}." + (
            " The MMD has the whitened kernel." if is_whitened else ""
        )

    def _ranking_table(self, short: Names, used: dict[str, int]) -> Table:
        """`used` has each model's rows, if it is to show them."""
        records = self.ranking.to_records()
        level = wording.level(self.ranking.alpha)
        number = wording.numbers(record[key] for record in records for key in ("distance", "behind_best"))
        shares = {name: self.share(self.decided_by, name, self.order[0]) for name in self.ranking.gaps}
        rows = [
            {
                "Model": short(name),
                "Distance": number(record["distance"]),
                "Share": wording.share(shares.get(name)),
                f"Behind the best ({level} interval)": wording.cell(record, "{} to {}", number, "low", "high"),
                "p-value": wording.pvalue_cell(record["pvalue"]),
                "Unbeaten": self.unbeaten_cell(name, short),
                "Used": f"{used[name]:,}" if used else None,
            }
            for name, record in zip(self.order, records, strict=True)
        ]
        note = "The share is how far a model is behind the best, over its own distance, unless that may be zero."
        return Table.of(rows, [record["unbeaten"] for record in records], [note])

    def unbeaten_cell(self, model: str, short: Names) -> str:
        """A row's test is against the best, so any other model that beats it is named."""
        if model in self.disqualified:
            return "set aside"
        winners = [name for name in self.above(model) if name not in self.disqualified]
        if not winners:
            return "yes"
        return "no" if winners[0] == self.order[0] else f"no: {short(winners[0])} beats it"

    def _tests_table(self, short: Names) -> Table:
        (p, q), rows, tests = self.pair, [], self.shown_tests
        for test, result in tests.items():
            distances = [self.distances[test][name] for name in (p, q)]
            winner = wording.winner(result, (p, q))
            closer = short(winner or "") + (", set aside" if winner in self.disqualified else "")
            interval = () if result.withheld else result.confidence_interval
            number = wording.numbers(distances, interval)
            rows.append(
                [
                    TESTS[test].label + (" *" if test == self.decided_by else ""),
                    *map(number, distances),
                    wording.share(self.share(test, p, q)),
                    "{} to {}".format(*wording.bounds(number, *interval)) if interval else wording.NONE,
                    wording.pvalue_cell(None if result.withheld else result.pvalue),
                    closer if winner else "no verdict" if result.withheld else "no evidence",
                ]
            )
        difference = f"Difference ({wording.level(self.ranking.alpha)} interval)"
        notes = [
            f"* gives the verdict. Lower distances are better, and the difference is {short(p)} minus {short(q)}.",
            "The share is the difference over the larger distance, unless that may be zero.",
            self._what_distances_are(tests),
            *wording.below_zero(
                self.distances[test][name] for test in tests for name in (p, q) if name not in self.disqualified
            ),
        ]
        headers = ["Test", short(p), short(q), "Share", difference, "p-value", "Closer"]
        return Table(headers, rows, [test == self.decided_by for test in tests], notes, name_column=len(headers) - 1)
