"""The sentences that set several models' realism and variety against each other."""

from collections.abc import Collection, Mapping

from relfit.core.verdict import Gate, Verdict
from relfit.report import wording
from relfit.report.blocks import Names

_MOST_NAMED = 3


def trade_off(traits: Mapping[str, Verdict], closest: list[str], set_aside: Collection[str]) -> str:
    """What speaks against the closest models, as a clause. Empty if realism and variety do not."""
    clauses, last = [], None
    for name, trait in traits.items():
        sound = (model for model in trait.order if model not in set_aside)
        leader = next((model for model in sound if any(model in trait.above(rival) for rival in closest)), None)
        if leader is None:
            continue
        beaten = [rival for rival in closest if leader in trait.above(rival)]
        rivals = wording.listing(beaten) if len(beaten) <= _MOST_NAMED else f"{len(beaten)} of them"
        than = f" than {'those of ' if name == 'realism' else ''}{rivals}" if len(trait.values) > 2 else ""
        clauses.append(has_more(name, None if leader == last and not than else leader) + than)
        last = leader
    return ", and ".join(clauses)


def has_more(trait: str, model: str | None = None) -> str:
    """Without a `model`, it is about the one that was just named."""
    if trait == "realism":
        return f"{f'the samples of {model}' if model else 'its samples'} are more realistic"
    return f"{model or 'it'} has more variety"


def highest(trait: Verdict, short: Names) -> str:
    evidence = wording.p_equals(trait.test.pvalue)
    if len(trait.values) == 2:
        claim = f"{short(trait.better)} is higher" if trait.better else "no evidence of a difference"
        return f"{claim} ({evidence})"
    if trait.better:
        return f"{short(trait.better)} is the highest ({evidence} against the next)"
    unbeaten = [short(model) for model in trait.order if not trait.above(model)]
    return f"{wording.listing(unbeaten) if len(unbeaten) <= _MOST_NAMED else f'{len(unbeaten)} models'} are unbeaten"


def why_it_fails(gate: Gate, traits: Mapping[str, Verdict]) -> str:
    """A clause, for a gate that a trait has failed."""
    name, evidence = next(iter(gate.lower.items()))
    values = traits[name].values
    amount = f"more than {gate.margin:g} " if gate.margin else ""
    figures = f"{values[gate.model]:.2f} against {values[evidence.rival]:.2f}"
    return f"the {name} of {gate.model} is {amount}lower than that of {evidence.rival} ({figures})"
