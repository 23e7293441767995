"""From the standings under any measure to its verdict."""

from collections.abc import Mapping
from typing import Any

from feature_extractors import InputError, set_called
from relfit.core.outcomes import Interval, Ranking
from relfit.core.verdict import Gate, Verdict
from relfit.discrepancies.standings import Standings


def decide(
    standings: Standings,
    metric: str,
    values: dict[str, float],
    intervals: dict[str, Interval],
    require: str | None = None,
    margin: float | None = None,
) -> Verdict:
    """The `values` are the models' figures as they are shown. One model alone has no ranking."""
    if len(values) == 1:
        return Verdict(values=values, intervals=intervals)
    ranking = standings.ranking(metric, margin)
    best, runner_up = ranking.order[0], ranking.runner_up
    is_tie = ranking.winner is None and not (ranking.between(runner_up, best).withheld or standings.veto.is_trade_off)
    return Verdict(
        values=values,
        intervals=intervals,
        ranking=ranking,
        gate=None if require is None else judge_gate(require, margin, standings, ranking),
        outlook=standings.sensitivity(runner_up, best, among=2 * len(ranking.pairs)) if is_tie else None,
    )


def judge_gate(model: str, margin: float | None, standings: Standings, ranking: Ranking) -> Gate:
    """Too few samples fail. Without a margin the model must win the verdict, so that the two never disagree."""
    reason = standings.veto.set_aside.get(model)
    if reason or not standings.rivals_of(model):  # the veto has settled it
        rival = next(other for other in ranking.order if other != model)
        faults = {"copies": reason == "copies", "repeats": reason == "repeats"}
        return Gate(model, margin, not reason, rival, ranking.between(rival, model), bool(reason), None, **faults)  # type: ignore[arg-type]
    if margin is None:
        tests = {other: ranking.between(other, model) for other in standings.rivals_of(model)}
    else:
        tests = standings.margin_tests(model, margin)
    rival = min(tests, key=lambda other: (tests[other].better == "q", tests[other].statistic))
    test = tests[rival]
    if margin is None:
        return Gate(model, margin, ranking.winner == model, rival, test, test.better == "p", None)
    is_worse = standings.compare(rival, model, "less", among=len(tests), margin=margin).better == "p"
    is_open = margin > 0 and not (test.better == "q" or is_worse or test.withheld)
    outlook = standings.sensitivity(rival, model, margin=margin) if is_open else None
    return Gate(model, margin, test.better == "q", rival, test, is_worse, outlook)


def required_model(require: object, models: Mapping[str, Any]) -> str | None:
    required = None if require is None else set_called(require, models)
    if required is None and require is not None:
        raise InputError(f"The required model {require!r} is not one of {', '.join(map(repr, models))}.")
    return required
