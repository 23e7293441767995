"""Plain text: a sentence first, then tables."""

from collections.abc import Iterable, Sequence
from functools import singledispatch

from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.shares import Shares
from relfit.exhibits.whole_set import WholeSet
from relfit.report import advice, fault_wording, following, ratings, runs, tables, wording
from relfit.report.layout import paragraph, text_table
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis
from relfit.results.following import Following
from relfit.results.ratings import RatingComparison
from relfit.results.scores import Scores

_EXAMPLES = 2
_COPIES = 5


@singledispatch
def text_of(result: object) -> str:
    raise NotImplementedError


def summary_of(comparison: Comparison) -> str:
    short = tables.ShortNames.of(model.name for model in comparison.models)
    if len(comparison.models) > 2:
        table = tables.ranking(comparison, short)
        text, note = text_table(table.headers, table.rows), "Lower distances are better."
    else:
        table = tables.tests(comparison, short)
        text, note = text_table(table.headers, table.rows, name_columns=[len(table.headers) - 1]), table.notes[0]
    parts = [_verdict(comparison), f"{text}\n{_lines([note, *short.notes])}"]
    if comparison.prompts and comparison.prompts.following:
        table = tables.prompts(comparison.prompts, short, comparison.alpha)
        parts.append(f"{text_table(table.headers, table.rows)}\n{_lines(table.notes)}")
    shown, (faulty, sound) = short.for_exhibits(comparison), fault_wording.by_faults(comparison)
    lines = ["The strongest fault of each:"] * bool(faulty)
    lines += [f"- {shown(name)}: {_strongest_fault(comparison, name)}" for name in faulty]
    lines += [fault_wording.no_findings(sound, shown)] if sound else []
    copying = (comparison.memorisation or {}).items()
    lines += [fault_wording.memorisation(shown(name), each) for name, each in copying if each.rejected]
    lines.append("--details lists all that was found, and --report shows the images.")
    return "\n\n".join([*parts, _lines(lines)])


def _verdict(comparison: Comparison) -> str:
    evidence = wording.evidence(comparison) + following.evidence(comparison.prompts)
    verdict = f"{advice.verdict(comparison).removesuffix('.')} ({evidence})."
    return _lines([f"{verdict} {wording.copier_caveat(comparison)}".strip(), *advice.after_the_verdict(comparison)])


def _strongest_fault(comparison: Comparison, name: str) -> str:
    whole, findings = comparison.whole_set.get(name), comparison.findings[name]
    sentences = [fault_wording.whole_set_title(whole)] if whole else []
    if findings and not (whole and whole.differences):
        title, example = fault_wording.finding_title(findings[0]), findings[0].images[0].source
        shares = fault_wording.shares(findings[0], intervals=False)
        sentences += [f"{title}, such as {example}: {shares}.", fault_wording.look(findings[0])]
    if not sentences:
        return _class_share(*min(comparison.class_shares[name].flagged.items(), key=lambda each: each[1].pvalue))
    return " ".join(sentences).strip()


@text_of.register
def _comparison_text(comparison: Comparison) -> str:
    short, parts = tables.ShortNames.of(model.name for model in comparison.models), [_verdict(comparison)]
    if len(comparison.models) > 2:
        ranking, (p, q) = tables.ranking(comparison, short), map(short, comparison.pair)
        parts += [
            text_table(ranking.headers, ranking.rows),
            _lines([*ranking.notes, f"The runner-up, {p}, against the best, {q}:"]),
        ]
    tests = tables.tests(comparison, short)
    parts.append(text_table(tests.headers, tests.rows, name_columns=[len(tests.headers) - 1]))
    notes = [*short.notes, *tests.notes, *_runs(comparison, short), *runs.exhibits_note(comparison)]
    plain, short = short, short.for_exhibits(comparison)
    for name, gallery in comparison.exhibits.galleries.items():
        if confirmed := sum(image.confirmed for image in gallery.images):
            notes.append(f"{short(name)} fits better around {wording.counted(confirmed, 'confirmed image')}.")
    parts.append(_lines([*notes, *wording.flagged_classes(comparison, short)]))
    parts += _following(comparison.prompts, plain, short, comparison.alpha)
    faulty, sound = fault_wording.by_faults(comparison)
    parts += [
        _findings(
            short(name), comparison.whole_set.get(name), comparison.findings[name], comparison.class_shares.get(name)
        )
        for name in faulty
    ]
    parts += [paragraph(fault_wording.no_findings(sound, short))] if sound else []
    parts += [_copies(short(name), result) for name, result in (comparison.memorisation or {}).items()]
    return "\n\n".join(
        [*parts, *_legend(comparison.findings.values(), comparison.class_shares.values(), comparison.alpha)]
    )


@text_of.register
def _diagnosis_text(diagnosis: Diagnosis) -> str:
    name, verdict = diagnosis.model.name, fault_wording.diagnosis_verdict(diagnosis).removesuffix(".")
    heading = f"{verdict} ({fault_wording.diagnosis_evidence(diagnosis)}). {fault_wording.diagnosis_caveat(diagnosis)}"
    parts = [paragraph(heading.strip()), _findings(name, diagnosis.whole_set, diagnosis.findings, diagnosis.classes)]
    if found := diagnosis.prompts:
        parts.insert(
            1, _lines([following.of_one_model(found, diagnosis.alpha), *_least_followed(found, tables.ShortNames())])
        )
    if diagnosis.memorisation:
        parts.append(_copies(name, diagnosis.memorisation))
    return "\n\n".join([*parts, *_legend([diagnosis.findings], [diagnosis.classes], diagnosis.alpha)])


@text_of.register
def _scores_text(scores: Scores) -> str:
    short = tables.ShortNames.of(scores.models)
    table = tables.scores(scores, short, scores.shown)
    notes = [*short.notes, *tables.score_notes(scores, short), "To choose between models, use `relfit compare`."]
    return "\n\n".join(
        [paragraph(f"{wording.scores_heading(scores)}:"), text_table(table.headers, table.rows), _lines(notes)]
    )


@text_of.register
def _ratings_text(result: RatingComparison) -> str:
    table = ratings.table(result, tables.ShortNames.of(result.means))
    verdict = f"{ratings.verdict(result).removesuffix('.')} ({ratings.evidence(result)})."
    return "\n\n".join(
        [
            _lines([verdict, *ratings.after_the_verdict(result)]),
            text_table(table.headers, table.rows),
            _lines(table.notes),
        ]
    )


def _runs(comparison: Comparison, short: tables.ShortNames) -> list[str]:
    number = wording.numbers(value for each in comparison.runs.values() for value in each.values())
    return [
        f"The runs of {short(name)}: {', '.join(f'{run} {number(value)}' for run, value in each.items())}."
        for name, each in comparison.runs.items()
    ]


def _following(found: Following | None, plain: tables.ShortNames, short: tables.ShortNames, alpha: float) -> list[str]:
    if found is None or not found.following:
        return []
    table = tables.prompts(found, plain, alpha)
    words = [f"{following.word_claim(word, short)} ({following.word_evidence(word)})." for word in found.words]
    return [text_table(table.headers, table.rows), _lines([*table.notes, *words, *_least_followed(found, short)])]


def _least_followed(found: Following, short: tables.ShortNames) -> list[str]:
    return [
        f"Least followed by {short(name)}: {image.file}" + f", “{image.prompt}”" * bool(image.prompt)
        for name, (image, *_) in found.least_followed.items()
    ]


def _findings(name: str, whole: WholeSet | None, findings: Sequence[Finding], classes: ClassShares | None) -> str:
    flagged = classes.flagged if classes else {}
    lines = [f"What {name} gets wrong:" if whole or findings or flagged else fault_wording.no_findings([name])]
    lines += [f"- {fault_wording.whole_set_title(whole)} {fault_wording.whole_set_evidence(whole)}"] if whole else []
    for finding in findings:
        examples = ", ".join(image.source for image in finding.images[:_EXAMPLES])
        lines.append(f"- {fault_wording.finding_title(finding)}: {examples}")
        lines.append(f"  {fault_wording.shares(finding)}; {wording.p_equals(finding.pvalue)}.")
        lines += [f"  {fault_wording.look(finding)}"] * bool(finding.differences)
    return _lines([*lines, *(f"- {_class_share(label, each)}" for label, each in flagged.items())])


def _class_share(label: str, shares: Shares) -> str:
    return f"{shares.kind.capitalize()} of the class {label}: {fault_wording.shares(shares)}."


def _copies(name: str, result: Memorisation) -> str:
    pairs = [f"- {copy.sample.source} resembles {copy.original.source}" for copy in result.copies[:_COPIES]]
    more = [f"- and {len(result.copies) - _COPIES:,} more, which the JSON lists"] * (len(result.copies) > _COPIES)
    return _lines([fault_wording.memorisation(name, result), *pairs, *more])


def _legend(findings: Iterable[Sequence[Finding]], classes: Iterable[ClassShares | None], alpha: float) -> list[str]:
    flagged = next((each for each in classes if each and each.flagged), None)
    notes = [f"Shares have {wording.level(alpha)} intervals."] * bool(any(findings) or flagged)
    notes += [f"Classes are {fault_wording.classifier(flagged)}."] if flagged else []
    return [_lines(notes)] if notes else []


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(paragraph, lines))
