"""From loaded sets to the verdicts on realism and variety, their images, and their part in a gate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from feature_extractors import Caveat
from relfit.core.caller import isolated
from relfit.core.estimate import Estimate
from relfit.core.inference import interval_of, relative_test
from relfit.core.mean import Mean
from relfit.core.outcomes import Interval
from relfit.core.runs import Methods
from relfit.core.verdict import Gate, Verdict
from relfit.core.veto import Veto
from relfit.discrepancies.balls import Remoteness, no_better_than_real
from relfit.discrepancies.ratings import MeanRatings
from relfit.discrepancies.standings import Measurement, Standings
from relfit.exhibits.pictures import Extremes
from relfit.exhibits.single_model import ModelReport
from relfit.workflows.reference import Look
from relfit.workflows.verdict import judge_gate


@dataclass(frozen=True)
class TraitVerdict:
    reports: dict[str, ModelReport]  # now with their extremes
    verdicts: dict[str, Any] = field(default_factory=dict)  # by the names of a result's fields
    standings: dict[str, Standings] = field(default_factory=dict)  # under realism and variety

    def applied_to(self, gate: Gate, veto: Veto) -> Gate:
        """It also fails if the model is shown to be lower than another by more than the margin, if there is one."""
        if gate.model in veto.set_aside:
            return gate
        among_sound = {name: replace(standings, veto=veto) for name, standings in self.standings.items()}
        gates = {
            name: judge_gate(gate.model, gate.margin, standings, standings.ranking(name))
            for name, standings in among_sound.items()
        }
        lower = {name: replace(check, outlook=None) for name, check in gates.items() if check.is_worse}
        return replace(gate, lower=lower)

    def warnings(self, gate: Gate | None, veto: Veto) -> list[str]:
        """Of a model that passes although it is shown to be lower."""
        if gate is None or not gate.passed:
            return []
        return [
            Caveat(
                f"{gate.model} passes the gate, but its {name} is shown to be lower than that of {rival}: "
                f"{self.verdicts[name].values[gate.model]:.2f} against {self.verdicts[name].values[rival]:.2f}. "
                "It is not shown to be lower by more than the margin, but it may be.",
                f"lower {name}",
                gate.model,
            )
            for name in self.standings
            for rival in [rival for rival in self.verdicts[name].above(gate.model) if not veto.is_out(rival)][:1]
        ]


@isolated()
def judge_traits(looks: Sequence[Look], reports: Mapping[str, ModelReport], methods: Methods) -> TraitVerdict:
    """The first look has all the models. Each model's figures are from the last look that had it."""
    last, level = looks[-1].loaded, looks[-1].level
    if last.samples.moments:
        return TraitVerdict(dict(reports))
    standings = dict[str, Standings]()
    shortfalls = dict[str, dict[str, Estimate]]()
    extremes = dict[str, Extremes]()
    remoteness = dict[str, Remoteness]()
    # A figure is what it is, whoever is set aside. And a single model that has collapsed does lack variety.
    is_collapsed = len(reports) == 1 and any(report.repeats_itself for report in reports.values())
    undecided = Veto(undecided={} if is_collapsed else looks[-1].veto.undecided)
    for look in looks:
        counts = look.reference.count_in_balls(look.loaded.samples)
        shown = methods.as_shown(look.loaded.sets)
        remoteness = remoteness | dict(counts.remoteness)
        for method in shown.models:
            extremes[methods.shown_set(method)] = Extremes.of(
                shown, method, counts.remoteness[methods.shown_set(method)]
            )
        for trait, by_set in counts.shortfalls.items():
            estimates = methods.averaged(by_set)
            shortfalls[trait] = shortfalls.get(trait, {}) | estimates
            standings[trait] = Standings(no_better_than_real(estimates), look.level, standings.get(trait), undecided)
    traits = {trait: _trait(trait, by_model, standings[trait]) for trait, by_model in shortfalls.items()}
    in_prompts = methods.averaged(_shortfalls_within_prompts({name: reports[name] for name in last.sets.models}))
    if in_prompts:
        among = _trait("within_prompt", in_prompts, Standings(Measurement(in_prompts), level))
        traits["within_prompt"] = among if among.ranking else replace(among, against_real=None)
    with_extremes = {
        name: replace(report, extremes=extremes.get(name)).with_column("realism", *remoteness[name].nearness)
        for name, report in reports.items()
    }
    return TraitVerdict(with_extremes, traits, standings)


def _shortfalls_within_prompts(reports: Mapping[str, ModelReport]) -> dict[str, Estimate]:
    rated = MeanRatings(
        {name: report.prompt_repeats.spreads for name, report in reports.items() if report.prompt_repeats}
    )
    if not rated.models:
        return {}
    return {
        name: estimate.shifted(1 - max(rated.means.values()))
        for name, estimate in rated.measurement().estimates.items()
    }


def _trait(name: str, shortfalls: Mapping[str, Estimate], standings: Standings) -> Verdict:
    """A shortfall is 1 less the figure."""
    bounds = {model: interval_of(estimate, standings.level.alpha) for model, estimate in shortfalls.items()}
    values = {model: 1 - float(estimate.value) for model, estimate in shortfalls.items()}
    intervals = {model: Interval(max(0.0, 1 - high), 1 - low) for model, (low, high) in bounds.items()}
    if len(shortfalls) > 1:
        return Verdict(values=values, intervals=intervals, ranking=standings.ranking(name))
    # A one-sided test would call a perfect model lower in 7% of small samples, and could contradict the interval.
    ((model, shortfall),) = shortfalls.items()
    real = Mean(torch.tensor(0.0, device="cpu"), {})
    test = relative_test(
        replace(shortfall, bias_doubt=0.0), real, standings.level, withheld=standings.veto.undecided.get(model)
    )
    return Verdict(values=values, intervals=intervals, against_real=test.pvalue if test.difference > 0 else 1.0)
