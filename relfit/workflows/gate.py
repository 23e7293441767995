"""A pass or a fail for one model that was named beforehand. Too few samples fail."""

from dataclasses import dataclass
from typing import Any

from relfit.core.planning import Outlook
from relfit.core.results import Ranking, RelativeResult
from relfit.discrepancies.measurement import Measurement


@dataclass(frozen=True)
class Gate:
    model: str
    margin: float | None
    passed: bool
    rival: str  # the model against which the evidence is weakest
    test: RelativeResult  # the rival as P, and the model as Q
    is_worse: bool  # the data show that it misses the bar, rather than failing to show that it meets it
    outlook: Outlook | None  # for showing the margin between equally good models

    def to_dict(self) -> dict[str, Any]:
        fields = {key: getattr(self, key) for key in ("model", "margin", "passed", "rival", "is_worse")}
        return fields | {"test": self.test.to_dict(), "outlook": self.outlook and self.outlook.to_dict()}


def judge_gate(model: str, margin: float | None, measurement: Measurement, ranking: Ranking) -> Gate:
    """Without a margin the model must win the verdict, so that the two never disagree."""
    if margin is None:
        tests = {other: ranking.between(other, model) for other in ranking.order if other != model}
    else:
        tests = measurement.margin_tests(model, margin, ranking.alpha)
    rival = min(tests, key=lambda other: (tests[other].better == "q", tests[other].statistic))
    passed = ranking.best_set == [model] if margin is None else tests[rival].better == "q"
    is_worse = tests[rival].better == "p"
    if margin is not None:
        is_worse = measurement.compare(rival, model, "less", ranking.alpha / len(tests), margin).better == "p"
    ahead = None
    if margin and not (passed or is_worse or tests[rival].withheld):
        ahead = measurement.outlook(rival, model, ranking.alpha, margin)
    return Gate(model, margin, passed, rival, tests[rival], is_worse, ahead)
