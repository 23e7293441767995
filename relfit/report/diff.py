"""The sentences, the table and the pictures of a diff."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relfit.core.sensitivity import Sensitivity
from relfit.discrepancies.fidelity import HIGHEST_PSNR
from relfit.exhibits.pictures import thumbnails
from relfit.report import claims, ratings, wording
from relfit.report.tables import BRACKETED, ShortNames, TextTable, cell, for_a_paper, serious_warnings
from relfit.results.diff import Diff

NOT_WORSE = "A changed image need not be a worse one. `relfit compare` tests that, against real images."
_MOST_NAMED = 5
_PICTURES_SHOWN = 72
_PICTURE_SIDE = 256  # a blur must show


class Shown(NamedTuple):
    """One target with its outputs."""

    row: int
    pictures: dict[str, np.ndarray | None]  # by set


def _words(result: Diff) -> claims.Words:
    def needed(ahead: Sensitivity) -> str:
        return f"{claims.rounded_up(ahead.count)} {_unit(result)}s"

    amount = "{:g} dB" if result.by == "psnr" else "{:g}"
    return claims.Words("is", "nearer", "nearest", "further", amount.format, needed)


def _unit(result: Diff) -> str:
    return "group" if result.groups else "image"


def value(result: Diff, number: float) -> str:
    return f"{number:.2f} dB" if result.by == "psnr" else f"{number:.2f}"


def verdict(result: Diff) -> str:
    if rated := result.ratings:
        words = replace(_words(result), better=f"nearer to {result.targets}", best=f"nearest to {result.targets}")
        return claims.verdict(words, rated.ranking, rated.pair, echo=" is")
    ((name, own),) = result.changed.items()
    if own.identical == result.count:
        return f"All {result.count:,} images of {name} are identical to those of {result.targets}"
    how_many = f"{own.count:,}" if own.count else "None"
    return f"{how_many} of the {result.count:,} images of {name} changed from those of {result.targets}"


def evidence(result: Diff) -> str:
    if result.ratings:
        return ratings.evidence(result.ratings)
    limit = f"PSNR below {result.tolerance:g} dB" if result.by == "psnr" else f"distance above {result.tolerance:g}"
    return f"a {limit} counts as a change"


def after_the_verdict(result: Diff) -> list[str]:
    sentences = []
    if rated := result.ratings:
        margin = None if rated.gate else claims.within_margin(_words(result), rated.ranking)
        sentences = [ratings.head_to_head(rated, _unit(result)), ratings.tie(rated, _words(result)), margin]
    return [each for each in (*sentences, pass_or_fail(result)) if each]


def pass_or_fail(result: Diff) -> str | None:
    outcomes = [_share_outcome(result, name) for name in result.under_limit]
    if result.ratings and result.ratings.gate:
        outcomes.append(claims.outcome(_words(result), result.ratings.gate, len(result.means)))
    told = [each for each in outcomes if not each.passed] or outcomes
    if not told:
        return None
    notes = [note for each in told for note in each.notes]
    return str(claims.Outcome(told[0].passed, ", and ".join(each.reason for each in told), notes))


def _share_outcome(result: Diff, name: str) -> claims.Outcome:
    own, limit = result.changed[name], f"{100 * (result.max_changed or 0):g}%"
    claim = f"under {limit} of the images of {name} change"
    if result.under_limit[name]:
        bound = f"at most {own.upper_bound:.1%}, as a one-sided {wording.level(result.alpha)} bound"
        return claims.Outcome(True, f"the data show that {claim} ({bound})")
    if own.needed is None:
        return claims.Outcome(False, f"{own.share:.1%} of the images of {name} changed, and the limit is {limit}")
    note = f"If the share stayed at {own.share:.1%}, showing it would take {own.needed:,} images."
    return claims.Outcome(False, f"there are too few images to show that {claim}", [note])


def furthest(result: Diff, short: ShortNames) -> list[str]:
    lines = []
    for name in result.order:
        if images := result.changed[name].images:
            named = [f"{each.file} ({value(result, each.psnr or each.distance)})" for each in images[:_MOST_NAMED]]
            more = [f"{len(images) - _MOST_NAMED:,} more"] if len(images) > _MOST_NAMED else []
            lines.append(f"Changed most in {short(name)}: {wording.listing([*named, *more])}.")
    return lines


def what_was_read(result: Diff) -> str:
    first = next(iter(result.means))
    example = f"{first}/{result.sets[first].name(0)} with {result.targets}/{result.sets[result.targets].name(0)}"
    matching = "by name" if result.matched_by_name else f"in their order, such as {example}"
    groups = f" They form {result.groups:,} groups, each of which counts once." if result.groups else ""
    return f"The {result.count:,} images were matched {matching}.{groups}"


def scale(result: Diff) -> str:
    if result.by == "features":
        return (
            f"A distance of 0 is the same image and 1 an unrelated one, {wording.seen_through(result.extractor)}. "
            f"An image has changed if it is above {result.tolerance:g}."
        )
    is_capped = any(each.identical for each in result.changed.values())
    capped = f" An identical image counts as {HIGHEST_PSNR:g} dB." if is_capped else ""
    return f"A higher PSNR is nearer, and an image has changed if it is below {result.tolerance:g} dB.{capped}"


def table(result: Diff, short: ShortNames) -> TextTable:
    records, level, mean = result.to_records(), wording.level(result.alpha), ("mean", "mean_low", "mean_high")
    measure, number = ("PSNR", "{:.2f}") if result.by == "psnr" else ("distance", "{:.3f}")
    share = "changed_share", "changed_low", "changed_high"
    rows = [
        {
            "Model": short(each["model"]),
            f"Mean {measure} [{level}]": cell(each, BRACKETED, number.format, *mean),
            "Identical": f"{each['identical']:,}",
            "Changed": f"{each['changed']:,}",
            f"Share [{level}]": None if result.ratings else cell(each, BRACKETED, "{:.1%}".format, *share),
            "Wins": wording.share(each["wins"]) if result.ratings else None,
            "p-value": wording.pvalue_cell(each["pvalue"]) if result.ratings else None,
        }
        for each in records
    ]
    return TextTable.of(rows, [each.get("unbeaten", False) for each in records], [*short.notes, scale(result)])


@for_a_paper.register
def _for_a_paper(result: Diff) -> TextTable:
    plain = table(result, ShortNames())
    bold = [f"Bold: no other model is shown to be nearer ({evidence(result)})."] if result.ratings else []
    return replace(plain, notes=[*plain.notes, what_was_read(result), *bold, *serious_warnings(result.warnings)])


def shown(result: Diff) -> list[Shown]:
    """The targets whose outputs are furthest. The models take turns, so that a poor one hides no other's worst."""
    distances = np.array([-each if result.by == "psnr" else each for each in result.values.values()])
    distances[np.array(list(result.is_identical.values()))] = -np.inf
    turns = np.argsort(-distances, kind="stable").T.ravel()
    differing = [row for row in dict.fromkeys(turns.tolist()) if np.isfinite(distances[:, row]).any()]
    rows = differing[: max(len(distances), _PICTURES_SHOWN // len(result.sets))]
    rows.sort(key=lambda row: -distances[:, row].max())
    pictures = {name: thumbnails(result.sets[name], rows, _PICTURE_SIDE) for name in (result.targets, *result.order)}
    return [Shown(row, {name: each.get(row) for name, each in pictures.items()}) for row in rows]
