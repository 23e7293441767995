"""A pass or a fail for one model that was named beforehand. Too few samples fail."""

from collections.abc import Mapping
from typing import Any

from feature_extractors import InputError, set_called
from relfit.core.outcomes import Ranking
from relfit.discrepancies.standings import Standings
from relfit.results.gate import Gate


def judge_gate(model: str, margin: float | None, standings: Standings, ranking: Ranking, copies: bool = False) -> Gate:
    """Without a margin the model must win the verdict, so that the two never disagree."""
    if margin is None:
        tests = {other: ranking.between(other, model) for other in ranking.order if other != model}
    else:
        tests = standings.margin_tests(model, margin)
    rival = min(tests, key=lambda other: (tests[other].better == "q", tests[other].statistic))
    passed = ranking.best_set == [model] if margin is None else tests[rival].better == "q"
    is_worse = tests[rival].better == "p"
    if margin is not None:
        is_worse = standings.compare(rival, model, "less", among=len(tests), margin=margin).better == "p"
    ahead = None
    if margin and not (passed or is_worse or tests[rival].withheld):
        ahead = standings.sensitivity(rival, model, margin=margin)
    return Gate(model, margin, passed and not copies, rival, tests[rival], is_worse, ahead, copies)


def required_model(require: object, models: Mapping[str, Any]) -> str | None:
    required = None if require is None else set_called(require, models)
    if required is None and require is not None:
        raise InputError(f"The required model {require!r} is not one of {', '.join(map(repr, models))}.")
    return required
