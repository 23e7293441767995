"""The sentences about one model's faults, which the terminal and the report share."""

import math
from collections.abc import Callable, Sequence

from relfit.exhibits.appearance import Difference
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.shares import Shares
from relfit.exhibits.single_model import ModelReport
from relfit.exhibits.whole_set import WholeSet
from relfit.report.wording import counted, listing, p_equals
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis


def percent(share: float) -> str:
    return f"{100 * share:.1g}" if 1e-6 <= share < 0.001 else f"{100 * share:.1f}"


def shares(found: Shares, *, intervals: bool = True) -> str:
    def figure(share: float, low: float, high: float) -> str:
        return f"{percent(share)}% ({percent(low)}–{percent(high)})" if intervals else f"{percent(share)}%"

    made = figure(found.model_share, *found.model_interval)
    real = figure(found.reference_share, *found.reference_interval)
    if isinstance(found, Finding) and found.at_least:  # intervals would be about the search's limit
        made, real = f"{percent(found.model_share)}%", f"{percent(found.reference_share)}%"
        made, real = (f"at least {made}", real) if found.kind == "too many" else (made, f"at least {real}")
    return f"{made} of its samples, {real} of the real ones"


def finding_title(finding: Finding) -> str:
    if finding.off_label:
        return "Too many that look like another class than their label"
    names = [f"mostly {finding.mostly}"] if finding.mostly else []
    names += ["prompts with " + listing([f"“{word}”" for word in finding.words], "or")] if finding.words else []
    return f"{finding.kind.capitalize()} like these" + (f" ({'; '.join(names)})" if names else "")


def appearance(finding: Finding) -> str:
    """Empty unless the model's images of this kind look unlike the real ones."""
    if not finding.differences:
        return ""
    if finding.kind == "too many":
        return f"They are {_words(finding.differences)} than the nearest real images."
    return f"Its nearest samples are {_words(finding.differences)}."


def whole_set_title(fault: WholeSet) -> str:
    if fault.differences:
        return f"As a whole, its samples are {_words(fault.differences)} than the real images."
    return "As a whole, its samples are unlike the real images."


def whole_set_evidence(fault: WholeSet) -> str:
    if fault.shares is None:
        return f"This is measured on the pixels ({p_equals(max(each.pvalue for each in fault.differences))})."
    made, real = fault.shares
    return f"A classifier recognises {made:.0%} of its samples, and takes {real:.0%} of the real images for samples."


def left_out(report: ModelReport) -> str:
    count = len(report.findings) - len(report.shown_findings)
    return f"This also accounts for {counted(count, 'finding')}, which only the JSON lists." if count else ""


def strongest(report: ModelReport) -> str:
    """One or two sentences, for a report that has faults."""
    whole, first = report.whole_set, next(iter(report.shown_findings.values()), None)
    sentences = [whole_set_title(whole)] if whole else []
    if first and not (whole and whole.differences):
        example = f"{finding_title(first)}, such as {first.images[0].source}: {shares(first, intervals=False)}."
        sentences += [example, appearance(first)]
    return " ".join(filter(None, sentences)) or class_share(*next(iter(report.flagged_classes.items())))


def class_share(label: str, found: Shares) -> str:
    return f"{found.kind.capitalize()} of the class {label}: {shares(found)}."


def _words(differences: Sequence[Difference]) -> str:
    return listing([each.word for each in differences])


def diagnosis_verdict(diagnosis: Diagnosis) -> str:
    """One plain sentence, without its full stop."""
    model, real = diagnosis.model.name, diagnosis.reference.name
    if diagnosis.test.rejected:
        return f"{model} differs from {real}"
    if diagnosis.whole_set or diagnosis.flagged_classes:
        how = "how its images look" if diagnosis.whole_set else "the shares of some classes"
        return f"{model} differs from {real} in {how}, though the overall test does not see it"
    if lower := [name for name, each in diagnosis.traits.items() if each.is_below_real(diagnosis.alpha)]:
        return f"{model} has less {listing(lower)} than {real}, though the overall test does not see it"
    return f"The data show no difference between {model} and {real}"


def classifier(classes: ClassShares) -> str:
    return f"as sorted by a classifier that gets {math.floor(100 * classes.accuracy)}% of real images right"


def diagnosis_evidence(diagnosis: Diagnosis) -> str:
    return f"overall test, {p_equals(diagnosis.test.pvalue)}"


def by_faults(comparison: Comparison) -> tuple[list[str], list[str]]:
    """The models with a confirmed fault, and those that were searched in vain, both best first."""
    reports = comparison.shown_reports
    faulty = [name for name in comparison.ranking.order if reports[name].has_faults]
    return faulty, [name for name in comparison.ranking.order if reports[name].searched and name not in faulty]


def no_findings(names: Sequence[str], short: Callable[[str], str] = str) -> str:
    return f"No fault of {listing(list(map(short, names)), 'or')} was confirmed."


def memorisation(name: str, result: Memorisation) -> str:
    if not result.rejected:
        return (
            f"No evidence that {name} copies its training set ({p_equals(result.pvalue)}). Copies of fewer than "
            f"{result.fewest_detectable:,} training images could not have been found."
        )
    if result.kind == "overfits":
        return (
            f"{name} overfits: its samples are closer to its training images than to other real ones "
            f"({p_equals(result.pvalue)}), but none stands out as a copy."
        )
    found = f"{name} copies its training set ({p_equals(result.pvalue)})"
    chance = round(result.expected_false)
    luck = f"about {chance:,} of them" if chance else "probably none of them"
    return f"{found}: {counted(len(result.copies), 'suspected sample')}, {luck} close by chance."
