"""The sentences and the table of a tracked run or sweep."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from relfit.report import trait_wording, wording
from relfit.report.tables import NONE, TextTable, below_zero, for_a_paper, serious_warnings
from relfit.training.history import Update
from relfit.training.tracking import Episode, Tracking

_MOST_ROWS, _MOST_RANGES, _MOST_LOSSES = 7, 8, 3
_COURSES = {
    "gaining": "The run is still gaining: its distance has been falling over its later half.",
    "levelled off": "The run has levelled off: it has gained less than a tenth of its distance over its later half.",
    "worsening": "The run is getting worse: its distance has been rising over its later half.",
    "unclear": "The data do not tell whether the run is still gaining. That would take more checkpoints or samples.",
}
_COLLAPSES = {
    "repeats": "it repeats itself",
    "variety": "its variety has halved",
    "following": "it ignores its prompts",
}


def headline(result: Tracking) -> str:
    return f"The best is {result.keep.label}" if result.is_sweep else f"Keep {result.keep.label}"


def verdict(result: Tracking) -> list[str]:
    return [each for each in (_why(result), _ties(result), _course(result), _drift(result)) if each]


def _why(result: Tracking) -> str | None:
    kept, closest = result.keep, min(result.judged, key=lambda each: each.figures["distance"])
    if kept.flaws:
        return f"Although it is flawed ({'; '.join(kept.flaws)}), no sound one comes near it."
    return (
        None
        if closest is kept
        else f"At {closest.label} the distance is lower, but that one is flawed ({'; '.join(closest.flaws)})."
    )


def _ties(result: Tracking) -> str:
    what = "setting" if result.is_sweep else "checkpoint"
    others = [step for step in result.unbeaten if step != result.keep_step]
    if not others:
        return f"Every other {what} is shown to be worse."
    runs = [list(own) for is_in, own in groupby((e.step for e in result.judged), result.unbeaten.__contains__) if is_in]
    runs = [[step for step in own if len(own) > 2 or step != result.keep_step] for own in runs]
    ranges = [f"{own[0]} to {own[-1]}" if len(own) > 2 else ", ".join(map(str, own)) for own in runs if own]
    listing = ", ".join(ranges) if len(ranges) <= _MOST_RANGES else f"some from {others[0]} to {others[-1]}"
    return f"{wording.counted(len(others), f'other {what}')} cannot be told from it: {result.keep.axis} {listing}."


def _course(result: Tracking) -> str | None:
    if result.course:
        return _COURSES[result.course]
    side = "lower" if result.keep is result.checkpoints[0] else "higher"
    return f"It lies at the edge of the sweep, so a {side} value may be better still." if result.is_at_edge else None


def _drift(result: Tracking) -> str | None:
    if not result.gains_realism_alone:
        return None
    kept, last = result.keep, result.judged[-1]
    return (
        f"From {kept.label} to {last.label} the samples gain realism ({kept.realism:.2f} to {last.realism:.2f}) while "
        "they get further from the data, as when a model draws fewer kinds of image, but better."
    )


def losses(result: Tracking) -> list[str]:
    """What holds at the end comes first. A collapse loses most kinds, so they are only counted then."""
    last, episodes = result.judged[-1], result.episodes
    lasting = [each for each in episodes if each.last is last]
    lines, kinds = [], [each for each in lasting if each.is_kind]
    if collapses := [each for each in lasting if not each.is_kind]:
        since = wording.listing([f"{_COLLAPSES[each.what]} from {each.first.label} on" for each in collapses])
        lines.append(f"The {'model' if result.is_sweep else 'run'} has collapsed: {since}.")
    if kinds:
        named = [f"{_kind(result, each)} since {each.first.label}" for each in kinds[:_MOST_LOSSES]]
        more = [f"{len(kinds) - _MOST_LOSSES} more"] if len(kinds) > _MOST_LOSSES else []
        lines.append(f"Lost at {last.label}: {wording.listing([*named, *more])}.")
    if passing := [each for each in episodes if each.last is not last]:
        named = [f"{_kind(result, each)} ({_span(each)})" for each in passing[:_MOST_LOSSES]]
        more = [f"{len(passing) - _MOST_LOSSES} more"] if len(passing) > _MOST_LOSSES else []
        lines.append(f"Lost for a while: {wording.listing([*named, *more])}.")
    return lines or ["No collapse and no lost kind of image was found."]


def _kind(result: Tracking, episode: Episode) -> str:
    if not episode.is_kind:
        return "variety, by repeats" if episode.what == "repeats" else episode.what
    title = result.kinds.title(episode.what)
    if result.kinds.centres is None or not result.reference.names:
        return title
    return f"images like {result.reference.name(result.kinds.most_typical[episode.what])}"


def _span(episode: Episode) -> str:
    return episode.first.label + ("" if episode.first is episode.last else f" to {episode.last.step}")


def what_was_read(result: Tracking) -> str:
    counts = sorted({each.count for each in result.judged})
    count = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if len(counts) > 1 else "")
    samples = f"{count} tiles of {result.tile[1]} × {result.tile[0]}" if result.tile else f"{count} samples"
    what = wording.counted(len(result.checkpoints), "setting" if result.is_sweep else "checkpoint")
    latents = (
        "Their features show fixed latents, so they were paired" if result.paired else "They show no fixed latents"
    )
    return f"Read {what}, with {samples} each. {latents}."


def table(result: Tracking, updates: Sequence[Update]) -> TextTable:
    number, kept = wording.numbers(each.distance for each in updates), result.keep
    rows = [
        {
            kept.axis.capitalize() if not result.is_sweep else kept.axis: str(each.step),
            "Distance": number(each.distance),
            **{key.capitalize(): _two_digits(getattr(each, key)) for key in ("realism", "variety")},
            "Verdict": _standing(result, each, kept),
        }
        for each in updates
    ]
    notes = ["A lower distance is better.", trait_wording.SCALE, *below_zero(each.distance for each in updates)]
    return TextTable.of(rows, [each.step in result.unbeaten for each in updates], notes)


def a_few(result: Tracking) -> list[Update]:
    """Evenly spaced, with the one to keep."""
    updates, kept = result.checkpoints, result.keep
    places = np.linspace(0, len(updates) - 1, _MOST_ROWS).round()
    return [each for place, each in enumerate(updates) if place in places or each is kept]


def _two_digits(value: float | None) -> str:
    return NONE if value is None else f"{value:z.2f}"


def _standing(result: Tracking, update: Update, kept: Update) -> str:
    if update is kept or update.status == "failed":
        return "failed" if update is not kept else "best" if result.is_sweep else "keep"
    if update.flaws:
        return "collapsed" if update.collapsed else f"lost {wording.counted(len(update.lost), 'kind')}"
    return "unbeaten" if update.step in result.unbeaten else "beaten"


@for_a_paper.register
def _for_a_paper(result: Tracking) -> TextTable:
    plain = table(result, result.checkpoints)
    features = f"Distances are squared MMDs on {wording.features(result.run.extractor)}."
    bold = f"Bold: not shown to be worse than {result.keep.label} (family-wise α = {result.run.rules.alpha:g})."
    return replace(
        plain, notes=[features, *plain.notes, what_was_read(result), bold, *serious_warnings(result.warnings)]
    )
