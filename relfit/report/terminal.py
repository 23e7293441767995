"""Plain text: a sentence first, then tables."""

import io
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from relfit.core.naming import printable
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.memorisation import Memorisation
from relfit.metrics.table import METRICS, MetricValue, label
from relfit.report import advice, fault_wording, wording
from relfit.workflows.compare_result import Comparison
from relfit.workflows.diagnose_result import Diagnosis
from relfit.workflows.score_result import Scores

_EXAMPLES = 2
_COPIES = 5


def comparison_text(comparison: Comparison) -> str:
    p, q = comparison.pair
    verdict = f"{wording.verdict(comparison).removesuffix('.')} ({wording.evidence(comparison)})."
    parts = [_lines([f"{verdict} {wording.copier_caveat(comparison)}".strip(), *advice.after_the_verdict(comparison)])]
    if len(comparison.models) > 2:
        parts += [_ranking_table(comparison), printable(f"The runner-up, {p}, against the best, {q}:")]
    rows = [
        [
            wording.test_label(test) + (" *" if test == comparison.decided_by else ""),
            *(wording.number(comparison.distances[test][name]) for name in comparison.pair),
            wording.number(result.difference),
            wording.share(comparison.share(test, p, q)),
            wording.interval(result),
            "–" if result.withheld else wording.pvalue(result.pvalue),
            wording.closer(result, comparison.pair),
        ]
        for test, result in comparison.tests.items()
    ]
    interval = f"{wording.level(comparison.alpha)} interval"
    parts.append(_table(["Test", p, q, "Difference", "Share", interval, "p-value", "Closer"], rows))
    notes = [
        f"* gives the verdict. Lower distances are better; the difference is {p} minus {q}.",
        "The share is of the larger distance, unless that may be zero.",
        wording.distances(comparison),
    ]
    for name, gallery in comparison.exhibits.galleries.items():
        if confirmed := sum(image.confirmed for image in gallery.images):
            notes.append(f"{name} fits better around {wording.counted(confirmed, 'confirmed image')}.")
    parts.append(_lines([*notes, *wording.flagged_classes(comparison)]))
    parts += [
        _findings(name, comparison.findings[name], comparison.class_shares.get(name))
        for name in comparison.ranking.order
        if name in comparison.findings
    ]
    parts += [_copies(name, result) for name, result in (comparison.memorisation or {}).items()]
    return "\n\n".join(
        [*parts, *_legend(comparison.findings.values(), comparison.class_shares.values(), comparison.alpha)]
    )


def diagnosis_text(diagnosis: Diagnosis) -> str:
    name, verdict = diagnosis.model.name, fault_wording.diagnosis_verdict(diagnosis).removesuffix(".")
    heading = f"{verdict} ({fault_wording.diagnosis_evidence(diagnosis)}). {fault_wording.diagnosis_caveat(diagnosis)}"
    parts = [printable(heading.strip()), _findings(name, diagnosis.findings, diagnosis.classes)]
    if diagnosis.memorisation:
        parts.append(_copies(name, diagnosis.memorisation))
    return "\n\n".join([*parts, *_legend([diagnosis.findings], [diagnosis.classes], diagnosis.alpha)])


def scores_text(scores: Scores) -> str:
    columns = list(scores.models.items()) + ([("real against real", scores.baseline)] if scores.baseline else [])
    rows = [
        [label(metric, scores.extractor), *(text for _, row in columns for text in _figure_cells(row.get(metric)))]
        for metric in METRICS
        if any(metric in row for _, row in columns)
    ]
    figures = [figure for _, row in columns for figure in row.values()]
    notes = [f"n: the set's samples / those of {scores.reference}. For a p-value, use `relfit compare`."]
    if scores.baseline:
        notes.append(f"real against real: one part of {scores.reference} against the rest, so noise and bias alone.")
        notes.append("The Fréchet distance and CMMD are biased upwards, the more so the smaller n is.")
    if any(figure.stderr is not None or figure.std is not None for figure in figures):
        notes.append("± is a standard error; sd is the spread over subsets, which is not.")
    heading = f"Against {scores.reference}, on {scores.extractor or 'the given features'}:"
    table = _table(["", *(text for name, _ in columns for text in (name, "n"))], rows)
    return "\n\n".join([printable(heading), table, _lines(notes)])


def _findings(name: str, findings: Sequence[Finding], classes: ClassShares | None) -> str:
    flagged = classes.flagged if classes else {}
    lines = [f"What {name} gets wrong:" if findings or flagged else fault_wording.no_findings(name)]
    for finding in findings:
        examples = ", ".join(image.source for image in finding.images[:_EXAMPLES])
        lines.append(f"- {fault_wording.finding_title(finding)}: {examples}")
        lines.append(f"  {fault_wording.shares(finding)}; {wording.p_equals(finding.pvalue)}.")
    lines += [
        f"- {each.kind.capitalize()} of the class {label}: {fault_wording.shares(each)}."
        for label, each in flagged.items()
    ]
    return _lines(lines)


def _copies(name: str, result: Memorisation) -> str:
    pairs = [f"- {copy.sample.source} resembles {copy.original.source}" for copy in result.copies[:_COPIES]]
    more = [f"- and {len(result.copies) - _COPIES:,} more, which the JSON lists"] * (len(result.copies) > _COPIES)
    return _lines([fault_wording.memorisation(name, result), *pairs, *more])


def _legend(findings: Iterable[Sequence[Finding]], classes: Iterable[ClassShares | None], alpha: float) -> list[str]:
    flagged = next((each for each in classes if each and each.flagged), None)
    notes = [f"Shares are of held-out samples, with {wording.level(alpha)} intervals."] * bool(any(findings) or flagged)
    notes += [f"Classes are {fault_wording.classifier(flagged)}."] if flagged else []
    return [_lines(notes)] if notes else []


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))


def _ranking_table(comparison: Comparison) -> str:
    ranking, rows = comparison.ranking, []
    for name in ranking.order:
        gap = ranking.gaps.get(name)
        share = wording.share(comparison.share(comparison.decided_by, name, ranking.order[0]))
        against_best = (
            [wording.number(gap.difference), share, wording.interval(gap), wording.pvalue(gap.pvalue)]
            if gap
            else [""] * 4
        )
        distance = wording.number(comparison.distances[comparison.decided_by][name])
        rows.append([name, distance, *against_best, "yes" if name in ranking.best_set else "no"])
        rows[-1] += [f"{model.used:,}" for model in comparison.models if model.name == name and comparison.early_stop]
    interval = f"{wording.level(comparison.alpha)} interval"
    headers = ["Model", "Distance", "Behind best", "Share", interval, "p-value", "Unbeaten"]
    return _table(headers + ["Used"] * bool(comparison.early_stop), rows)


def _figure_cells(figure: MetricValue | None) -> tuple[str, str]:
    if figure is None:
        return "–", ""
    spread = "" if figure.stderr is None else f" ± {figure.stderr:.2g}"
    spread += "" if figure.std is None else f" (sd {figure.std:.2g})"
    count = "?" if figure.count is None else f"{figure.count:,}"
    return wording.number(figure.value) + spread, count + (
        f"/{figure.reference_count:,}" if figure.reference_count else ""
    )


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for position, header in enumerate(headers):
        table.add_column(Text(printable(header)), justify="right" if position else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    output = io.StringIO()
    # Never wrapped or cut to the terminal's width, so that names and numbers survive a pipe.
    Console(file=output, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())
