"""The sentences and the blocks about one model's faults, which a comparison and a diagnosis share."""

import math
from collections.abc import Callable, Mapping, Sequence

from relfit.exhibits.appearance import Difference
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding, WholeSet
from relfit.exhibits.memorisation import Copy, Memorisation
from relfit.exhibits.reference_copies import ReferenceCopies
from relfit.exhibits.shares import Shares
from relfit.exhibits.single_model import ModelReport
from relfit.report.blocks import Block, Drawn, Names, Place, Text, terminal_only
from relfit.report.wording import counted, level, listing, p_equals

_EXAMPLES = 2
_COPIES = 5
_FLAWS = {  # of one model, and of several
    "memorisation": ("copies its training set", "copy their training set"),
    "copies": ("copies the reference", "copy the reference"),
    **dict.fromkeys(("repeats", "prompt_repeats"), ("repeats itself", "repeat themselves")),
}


def percent(share: float) -> str:
    return f"{100 * share:.1g}" if 1e-6 <= share < 0.001 else f"{100 * share:.1f}"


def shares(counted: Shares, *, intervals: bool = True) -> str:
    def figure(share: float, low: float, high: float) -> str:
        return f"{percent(share)}% ({percent(low)}–{percent(high)})" if intervals else f"{percent(share)}%"

    made = figure(counted.model_share, *counted.model_interval)
    real = figure(counted.reference_share, *counted.reference_interval)
    if isinstance(counted, Finding) and counted.at_least:  # intervals would be about the search's limit
        made = f"{percent(counted.model_share)}%"
        real = f"{percent(counted.reference_share)}%"
        made, real = (f"at least {made}", real) if counted.kind == "too many" else (made, f"at least {real}")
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
        return f"This is measured on the pixels ({p_equals(max(trait.pvalue for trait in fault.differences))})."
    made, real = fault.shares
    return f"A classifier recognises {made:.0%} of its samples, and takes {real:.0%} of the real images for samples."


def left_out(report: ModelReport) -> str:
    count = len(report.findings) - len(report.shown_findings)
    return f"This also accounts for {counted(count, 'finding')}, which only the JSON lists." if count else ""


def strongest(report: ModelReport) -> str:
    """One or two sentences, for a report that has faults."""
    whole = report.whole_set
    first = next(iter(report.shown_findings.values()), None)
    sentences = [whole_set_title(whole)] if whole else []
    if first and not (whole and whole.differences):
        example = f"{finding_title(first)}, such as {first.images[0].source}: {shares(first, intervals=False)}."
        sentences += [example, appearance(first)]
    return " ".join(filter(None, sentences)) or class_share(*next(iter(report.flagged_classes.items())))


def class_share(label: str, counted: Shares) -> str:
    return f"{counted.kind.capitalize()} of the class {label}: {shares(counted)}."


def _words(differences: Sequence[Difference]) -> str:
    return listing([trait.word for trait in differences])


def classifier(classes: ClassShares) -> str:
    return f"as sorted by a classifier that gets {math.floor(100 * classes.accuracy)}% of real images right"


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
    opening = f"{name} copies its training set ({p_equals(result.pvalue)})"
    chance = round(result.expected_false)
    luck = f"about {chance:,} of them" if chance else "probably none of them"
    return f"{opening}: {counted(len(result.copies), 'suspected sample')}, {luck} close by chance."


def repeats(name: str, report: ModelReport, unit: str) -> list[str]:
    """What is known of its repeats, whether or not it is accused of any."""
    sentences, twins, within = [], report.repeats, report.prompt_repeats
    if twins and twins.rejected:
        sentences.append(f"{name} repeats itself: {twins.in_words}.")
    elif twins and not report.repeats_itself:
        sentences.append(f"{name} is not shown to repeat itself: {twins.in_words}.")
    if within:
        spread = f"its images for one {unit} differ {within.spread:.2f} times as much as unrelated real images do"
        real = "" if within.real_spread is None else f", against {within.real_spread:.2f} within a real {unit}"
        claim = f"gives nearly the same image for a {unit}" if within.rejected else f"within a {unit}"
        sentences.append(f"{name} {claim}: {spread}{real}.")
    return sentences


def reference_copies(name: str, result: ReferenceCopies) -> str:
    first = result.copies[0]
    return (
        f"{name} copies the reference: {result.in_words}. One is {first.sample.source}, after {first.original.source}."
    )


def caveat(reports: Mapping[str, ModelReport], unbeaten: Sequence[str] = (), set_aside: Sequence[str] = ()) -> str:
    """Follows the verdict. It says who is set aside and why, and which flawed models are ranked all the same."""
    by_flaw: dict[tuple[bool, tuple[str, str]], list[str]] = {}
    for name, report in reports.items():
        for flaw in report.flaws[:1]:
            by_flaw.setdefault((name in set_aside, _FLAWS[flaw]), []).append(name)
    sentences = list[str]()
    for (is_set_aside, (of_one, of_several)), names in sorted(by_flaw.items(), reverse=True):
        is_one = len(names) == 1
        does = of_one if is_one else of_several
        if is_set_aside:
            sentences.append(
                f"{listing(names)} {'is' if is_one else 'are'} set aside: {'it' if is_one else 'they'} {does}."
            )
        else:
            but = "But " if set(names) & set(unbeaten) and not sentences else ""
            sentences.append(f"{but}{listing(names)} {does}.")
    return " ".join(sentences)


def fault_blocks(model: str, short: Names, report: ModelReport, *, is_alone: bool) -> list[Block]:
    """A model that `is_alone` on its page has all its findings unfolded, and its classes in a section of their own."""
    nothing = "" if report.flaws else no_findings([model], short)
    lines = [f"What {short(model)} gets wrong:" if report.has_faults else nothing]
    if report.whole_set:
        lines.append(
            f"- {whole_set_title(report.whole_set)} {whole_set_evidence(report.whole_set)} {left_out(report)}".strip()
        )
    for number, finding in report.shown_findings.items():
        examples = ", ".join(image.source for image in finding.images[:_EXAMPLES])
        lines.append(f"- {finding_title(finding)}: {examples}")
        lines.append(f"  {shares(finding)}; {p_equals(finding.pvalue)} (finding {number}).")
        lines += [f"  {appearance(finding)}"] if finding.differences else []
    lines += [f"- {class_share(label, share)}" for label, share in report.flagged_classes.items()]
    return [terminal_only(Text(lines)), Drawn("findings", [model, short, report, is_alone])]


def exhibit_blocks(name: str, report: ModelReport, unit: str, *, is_alone: bool) -> list[Block]:
    """What a comparison shows of every model or run, and a diagnosis of its one, besides the findings."""
    blocks: list[Block] = []
    if report.repeats_itself:
        blocks.append(Drawn("repeats", [name, report, unit], place=Place.URGENT))
    if report.reference_copies and report.reference_copies.rejected:
        sentence = reference_copies(name, report.reference_copies)
        blocks += _copy_blocks(
            f"How {name} copies the reference", sentence, report.reference_copies.copies, Place.URGENT
        )
    if report.memorisation:
        place = Place.TOP if is_alone else Place.URGENT if report.copies else Place.BODY
        sentence = memorisation(name, report.memorisation)
        blocks += _copy_blocks(f"Does {name} copy its training set?", sentence, report.memorisation.copies, place)
    return blocks


def _copy_blocks(title: str, sentence: str, copies: Sequence[Copy], place: Place) -> list[Block]:
    lines = [sentence, *(f"- {copy.sample.source} resembles {copy.original.source}" for copy in copies[:_COPIES])]
    lines += [f"- and {len(copies) - _COPIES:,} more, which the JSON lists"] if len(copies) > _COPIES else []
    return [terminal_only(Text(lines)), Drawn("copies", [title, sentence, copies], place=place)]


def legend(reports: Sequence[ModelReport], alpha: float) -> Block:
    classes = next((report.classes for report in reports if report.flagged_classes), None)
    findings = [finding for report in reports for finding in report.shown_findings.values()]
    has_intervals = classes or not all(finding.at_least for finding in findings)
    lines = [f"Shares have {level(alpha)} intervals."] if has_intervals else []
    return terminal_only(Text([*lines, f"Classes are {classifier(classes)}." if classes else ""]))
