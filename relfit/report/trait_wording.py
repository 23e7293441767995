"""The sentences about realism, variety and repeats."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from relfit.exhibits.single_model import ModelReport
from relfit.report import wording
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis
from relfit.results.set_summary import Examination
from relfit.results.traits import Trait
from relfit.results.verdict import Gate

SCALE = (
    "Realism is how often samples fall near real images, and variety how many real images have a sample near them. "
    "Both are 1 for real images, and no better above that."
)
_MOST_NAMED = 3


def trade_off(comparison: Comparison) -> str | None:
    """What speaks against the closest models, as a clause. None if realism and variety do not."""
    closest, clauses, last = comparison.ranking.best_set, list[str](), None
    for name, trait in comparison.traits.items():
        order = trait.ranking.order if trait.ranking else []
        leader = next((model for model in order if any(model in trait.above(each) for each in closest)), None)
        if leader is None:
            continue
        beaten = [each for each in closest if leader in trait.above(each)]
        rivals = wording.listing(beaten) if len(beaten) <= _MOST_NAMED else f"{len(beaten)} of them"
        than = f" than {'those of ' if name == 'realism' else ''}{rivals}" if len(comparison.models) > 2 else ""
        clauses.append(_has_more(name, None if leader == last and not than else leader) + than)
        last = leader
    return ", and ".join(clauses) or None


def also_ahead(comparison: Comparison) -> list[str]:
    """Clauses about the closest model, for each trait in which it beats all the others too."""
    return [_has_more(name, None) for name, trait in comparison.traits.items() if trait.better == comparison.better]


def _has_more(trait: str, model: str | None) -> str:
    """Without a `model`, it is about the one that was just named."""
    if trait == "realism":
        return f"{f'the samples of {model}' if model else 'its samples'} are more realistic"
    return f"{model or 'it'} has more variety"


def verdicts(comparison: Comparison, short: Callable[[str], str]) -> Iterator[str]:
    """A sentence for each trait, with its evidence."""
    for name, trait in comparison.traits.items():
        yield f"{name.capitalize()}: {_highest(trait, short)}."
    if (found := comparison.within_prompt) and found.ranking:
        yield f"Spread within a {unit(comparison)}: {_highest(found, short)}."


def _highest(trait: Trait, short: Callable[[str], str]) -> str:
    assert trait.ranking is not None
    assert trait.pvalue is not None
    evidence, unbeaten = wording.p_equals(trait.pvalue), trait.ranking.best_set
    if len(trait.values) == 2:
        claim = f"{short(trait.better)} is higher" if trait.better else "no evidence of a difference"
        return f"{claim} ({evidence})"
    if trait.better:
        return f"{short(trait.better)} is the highest ({evidence} against the next)"
    who = wording.listing(list(map(short, unbeaten))) if len(unbeaten) <= _MOST_NAMED else f"{len(unbeaten)} models"
    return f"{who} are unbeaten"


def of_one_model(diagnosis: Diagnosis) -> Iterator[str]:
    model, level = diagnosis.model.name, wording.level(diagnosis.alpha)
    for name, trait in diagnosis.traits.items():
        claim = "lower than" if trait.is_below_real(diagnosis.alpha) else "not shown to be lower than"
        low, high = trait.intervals[model]
        yield (
            f"Its {name} is {trait.values[model]:z.2f} ({level} interval {low:z.2f} to {high:z.2f}), which is {claim} "
            "the 1 of real images."
        )


def figure(trait: Trait, model: str) -> str:
    return wording.with_interval(trait.values, trait.intervals, model)


def unit(result: Examination) -> str:
    return "prompt" if result.prompts else "group"


def spread_scale(result: Examination) -> str:
    return f"The spread is 0 if a {unit(result)}'s images are the same, and 1 if they differ as unrelated real ones do."


def repeats(name: str, report: ModelReport, unit: str) -> Iterator[str]:
    """What is known of its repeats, whether or not it is accused of any."""
    if found := report.repeats:
        if found.rejected:
            yield f"{name} repeats itself: {found.in_words}."
        elif not report.repeats_itself:
            yield f"{name} is not shown to repeat itself: {found.in_words}."
    if within := report.prompt_repeats:
        spread = f"its images for one {unit} differ {within.spread:.2f} times as much as unrelated real images do"
        real = "" if within.real_spread is None else f", against {within.real_spread:.2f} within a real {unit}"
        claim = f"gives nearly the same image for a {unit}" if within.rejected else f"within a {unit}"
        yield f"{name} {claim}: {spread}{real}."


def caveat(reports: Mapping[str, ModelReport], unbeaten: Sequence[str] = ()) -> str:
    """Follows the verdict, which a model that copies or repeats itself does not deserve."""
    sentences = list[str]()
    for names, of_one, of_several in (
        ([name for name, each in reports.items() if each.copies], "copies its training set", "copy their training set"),
        ([name for name, each in reports.items() if each.repeats_itself], "repeats itself", "repeat themselves"),
    ):
        if names:
            but = "But " if set(names) & set(unbeaten) and not sentences else ""
            sentences.append(f"{but}{wording.listing(names)} {of_one if len(names) == 1 else of_several}.")
    return " ".join(sentences)


def why_it_fails(gate: Gate, traits: Mapping[str, Trait]) -> str:
    """A clause, for a gate that a trait has failed."""
    name, evidence = next(iter(gate.lower.items()))
    values, amount = traits[name].values, f"more than {gate.margin:g} " if gate.margin else ""
    figures = f"{values[gate.model]:.2f} against {values[evidence.rival]:.2f}"
    return f"the {name} of {gate.model} is {amount}lower than that of {evidence.rival} ({figures})"
