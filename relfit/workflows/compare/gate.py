"""A pass or a fail for one model that was named beforehand. Too few samples fail."""

from relfit.core.outcomes import Ranking
from relfit.discrepancies.measurement import Measurement
from relfit.results.gate import Gate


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
        ahead = measurement.sensitivity(rival, model, ranking.alpha, margin)
    return Gate(model, margin, passed, rival, tests[rival], is_worse, ahead)
