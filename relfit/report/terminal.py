"""Plain text: a sentence first, then tables."""

from collections.abc import Iterable, Sequence
from functools import singledispatch

from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.single_model import ModelReport
from relfit.report import (
    advice,
    diff,
    fault_wording,
    prompt_wording,
    ratings,
    runs,
    tables,
    track,
    trait_wording,
    wording,
)
from relfit.report.layout import paragraph, text_table
from relfit.report.tables import ShortNames
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis
from relfit.results.diff import Diff
from relfit.results.following import Following
from relfit.results.ratings import RatingComparison
from relfit.results.scores import Scores
from relfit.training.tracking import Tracking

_EXAMPLES = 2
_COPIES = 5


@singledispatch
def text_of(result: object) -> str:
    raise NotImplementedError


@singledispatch
def summary_of(result: object) -> str:
    return text_of(result)


@summary_of.register
def _comparison_summary(comparison: Comparison) -> str:
    short = ShortNames.of(model.name for model in comparison.models)
    if len(comparison.models) > 2:
        text, note = _table(tables.ranking(comparison, short)), "Lower distances are better."
    else:
        table = tables.tests(comparison, short)
        text, note = _table(table, names_last=True), table.notes[0]
    parts = [_verdict(comparison), f"{text}\n{_lines([note, *short.notes])}"]
    parts.append(_traits(comparison, short))
    if comparison.prompts and comparison.prompts.following:
        table = tables.prompts(comparison.prompts, short, comparison.alpha)
        parts.append(f"{_table(table)}\n{_lines(table.notes)}")
    shown, (faulty, sound) = short.for_exhibits(comparison), fault_wording.by_faults(comparison)
    lines = ["The strongest fault of each:"] if faulty else []
    lines += [f"- {shown(name)}: {fault_wording.strongest(comparison.shown_reports[name])}" for name in faulty]
    lines += [fault_wording.no_findings(sound, shown)] if sound else []
    lines += _repeats(comparison, shown)
    copying = (comparison.memorisation or {}).items()
    lines += [fault_wording.memorisation(shown(name), each) for name, each in copying if each.rejected]
    return _blocks(*parts, _lines([*lines, "--details lists all that was found, and --report shows the images."]))


@summary_of.register
def _diagnosis_summary(diagnosis: Diagnosis) -> str:
    fault = f"Its strongest fault: {fault_wording.strongest(diagnosis)}" if diagnosis.has_faults else ""
    following = prompt_wording.of_one_model(diagnosis.prompts, diagnosis.alpha) if diagnosis.prompts else ""
    repeats = _repeats_of_one(diagnosis) if diagnosis.repeats_itself else []
    return _lines([_diagnosis_verdict(diagnosis), *trait_wording.of_one_model(diagnosis), *repeats, following, fault])


@text_of.register
def _comparison_text(comparison: Comparison) -> str:
    short, parts = ShortNames.of(model.name for model in comparison.models), [_verdict(comparison)]
    if len(comparison.models) > 2:
        ranking, (p, q) = tables.ranking(comparison, short), map(short, comparison.pair)
        parts += [_table(ranking), _lines([*ranking.notes, f"The runner-up, {p}, against the best, {q}:"])]
    tests, shown = tables.tests(comparison, short), short.for_exhibits(comparison)
    notes = [*short.notes, *tests.notes, *_runs(comparison, short), runs.MEDIAN_RUN if comparison.runs else ""]
    for name, gallery in comparison.exhibits.galleries.items():
        if confirmed := sum(image.confirmed for image in gallery.images):
            notes.append(f"{shown(name)} fits better around {wording.counted(confirmed, 'confirmed image')}.")
    parts += [_table(tests, names_last=True), _lines([*notes, *wording.flagged_classes(comparison, shown)])]
    parts += [_traits(comparison, short), _lines(_repeats(comparison, shown))]
    parts += _following(comparison.prompts, short, shown, comparison.alpha)
    reports, (faulty, sound) = comparison.shown_reports, fault_wording.by_faults(comparison)
    parts += [_faults(shown(name), reports[name]) for name in faulty]
    parts += [paragraph(fault_wording.no_findings(sound, shown))] if sound else []
    parts += [_copies(shown(name), result) for name, result in (comparison.memorisation or {}).items()]
    return _blocks(*parts, _legend(list(comparison.reports.values()), comparison.alpha))


@text_of.register
def _diagnosis_text(diagnosis: Diagnosis) -> str:
    name, parts = diagnosis.model.name, [paragraph(_diagnosis_verdict(diagnosis))]
    parts.append(_lines([*trait_wording.of_one_model(diagnosis), *_repeats_of_one(diagnosis)]))
    if found := diagnosis.prompts:
        parts.append(
            _lines([prompt_wording.of_one_model(found, diagnosis.alpha), *_least_followed(found, ShortNames())])
        )
    copies = _copies(name, diagnosis.memorisation) if diagnosis.memorisation else ""
    return _blocks(*parts, _faults(name, diagnosis), copies, _legend([diagnosis], diagnosis.alpha))


@text_of.register
def _scores_text(scores: Scores) -> str:
    short = ShortNames.of(scores.models)
    table = tables.scores(scores, short, scores.shown)
    notes = [*short.notes, *tables.score_notes(scores, short), "To choose between models, use `relfit compare`."]
    return _blocks(paragraph(f"{wording.scores_heading(scores)}:"), _table(table), _lines(notes))


@text_of.register
def _ratings_text(result: RatingComparison) -> str:
    table = ratings.table(result, ShortNames.of(result.means))
    verdict = f"{ratings.verdict(result)} ({ratings.evidence(result)})."
    sentences = [verdict, ratings.what_was_read(result), *ratings.after_the_verdict(result)]
    return _blocks(_lines(sentences), _table(table), _lines(table.notes))


@text_of.register
def _diff_text(result: Diff) -> str:
    table = diff.table(result, short := ShortNames.of(result.means))
    sentences = [f"{diff.verdict(result)} ({diff.evidence(result)}).", diff.what_was_read(result)]
    furthest = diff.furthest(result, short)
    return _blocks(
        _lines([*sentences, *diff.after_the_verdict(result)]),
        f"{_table(table)}\n{_lines(table.notes)}",
        _lines([*furthest, diff.NOT_WORSE] if furthest else []),
    )


@text_of.register
def _tracking_text(result: Tracking) -> str:
    table = track.table(result, shown := track.a_few(result))
    rest = "--format and --report have every checkpoint." if len(shown) < len(result.checkpoints) else ""
    verdict = [f"{track.headline(result)}: {result.keep_source}", *track.verdict(result), *track.losses(result)]
    return _blocks(
        _lines([*verdict, track.what_was_read(result)]), _table(table), paragraph(_sentences(table.notes[0], rest))
    )


def _verdict(comparison: Comparison) -> str:
    evidence = wording.evidence(comparison) + prompt_wording.evidence(comparison.prompts)
    verdict = _sentences(f"{advice.verdict(comparison)} ({evidence}).", advice.caveat(comparison))
    return _lines([verdict, *advice.after_the_verdict(comparison)])


def _diagnosis_verdict(diagnosis: Diagnosis) -> str:
    verdict = f"{fault_wording.diagnosis_verdict(diagnosis)} ({fault_wording.diagnosis_evidence(diagnosis)})."
    return _sentences(verdict, trait_wording.caveat({diagnosis.model.name: diagnosis}))


def _traits(comparison: Comparison, short: ShortNames) -> str:
    if not comparison.traits:
        return ""
    table = tables.traits(comparison, short)
    return f"{_table(table)}\n{_lines([*trait_wording.verdicts(comparison, short), *table.notes])}"


def _repeats(comparison: Comparison, short: ShortNames) -> list[str]:
    reports, unit = comparison.reports, trait_wording.unit(comparison)
    return [line for name in comparison.repeaters for line in trait_wording.repeats(short(name), reports[name], unit)]


def _repeats_of_one(diagnosis: Diagnosis) -> list[str]:
    return list(trait_wording.repeats(diagnosis.model.name, diagnosis, trait_wording.unit(diagnosis)))


def _runs(comparison: Comparison, short: ShortNames) -> list[str]:
    number = wording.numbers(value for each in comparison.runs.values() for value in each.values())
    return [
        f"The runs of {short(name)}: {', '.join(f'{run} {number(value)}' for run, value in each.items())}."
        for name, each in comparison.runs.items()
    ]


def _following(found: Following | None, short: ShortNames, shown: ShortNames, alpha: float) -> list[str]:
    if found is None or not found.following:
        return []
    table = tables.prompts(found, short, alpha)
    words = [
        f"{prompt_wording.word_claim(word, shown)} ({prompt_wording.word_evidence(word)})." for word in found.words
    ]
    return [_table(table), _lines([*table.notes, *words, *_least_followed(found, shown)])]


def _least_followed(found: Following, short: ShortNames) -> list[str]:
    return [
        f"Least followed by {short(name)}: {image.file}" + (f", “{image.prompt}”" if image.prompt else "")
        for name, images in found.least_followed.items()
        for image in images[:1]
    ]


def _faults(name: str, report: ModelReport) -> str:
    lines = [f"What {name} gets wrong:" if report.has_faults else fault_wording.no_findings([name])]
    if whole := report.whole_set:
        title, evidence = fault_wording.whole_set_title(whole), fault_wording.whole_set_evidence(whole)
        lines.append(_sentences(f"- {title}", evidence, fault_wording.left_out(report)))
    for number, finding in report.shown_findings.items():
        examples = ", ".join(image.source for image in finding.images[:_EXAMPLES])
        lines.append(f"- {fault_wording.finding_title(finding)}: {examples}")
        lines.append(f"  {fault_wording.shares(finding)}; {wording.p_equals(finding.pvalue)} (finding {number}).")
        lines += [f"  {fault_wording.appearance(finding)}"] if finding.differences else []
    return _lines(
        [*lines, *(f"- {fault_wording.class_share(label, each)}" for label, each in report.flagged_classes.items())]
    )


def _copies(name: str, result: Memorisation) -> str:
    pairs = [f"- {copy.sample.source} resembles {copy.original.source}" for copy in result.copies[:_COPIES]]
    more = f"- and {len(result.copies) - _COPIES:,} more, which the JSON lists" if len(result.copies) > _COPIES else ""
    return _lines([fault_wording.memorisation(name, result), *pairs, more])


def _legend(reports: Sequence[ModelReport], alpha: float) -> str:
    classes = next((each.classes for each in reports if each.flagged_classes), None)
    has_shares = classes or any(not found.at_least for each in reports for found in each.shown_findings.values())
    notes = [f"Shares have {wording.level(alpha)} intervals."] if has_shares else []
    return _lines([*notes, f"Classes are {fault_wording.classifier(classes)}." if classes else ""])


def _table(table: tables.TextTable, *, names_last: bool = False) -> str:
    return text_table(table.headers, table.rows, name_columns=[len(table.headers) - 1 if names_last else 0])


def _sentences(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(paragraph(line) for line in lines if line)


def _blocks(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))
