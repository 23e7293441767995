"""The result of tracking a run or a sweep."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import Equalised, FeatureSet, PathLike, atomic_write
from relfit.core.used_design import UsedDesign
from relfit.exhibits.galleries import Exhibits
from relfit.exhibits.pictures import thumbnails
from relfit.report import wording
from relfit.report.blocks import Block, Drawn, Names, Table, Text
from relfit.results.reported import PLOT, Tabulated, plot_format, published
from relfit.training.choice import Trend
from relfit.training.course import Course, last_third
from relfit.training.history import Update
from relfit.training.run_state import RunState
from relfit.training.watch import Kinds

_OF_EACH = ("count", "distance", "realism", "variety", "repeats", "lost", "collapsed")
_MOST_ROWS, _MOST_RANGES, _MOST_LOSSES = 7, 8, 3
_COURSES = {
    "gaining": "The run is still gaining, so training longer should help: its distance has fallen over its last third.",
    "levelled off": "The run has levelled off, so training longer is unlikely to help: of late it has gained under 5%.",
    "worsening": "The run is getting worse, so training longer is unlikely to help: of late its distance has risen.",
    "unclear": "The data do not tell whether training longer would help. That would take more checkpoints or samples.",
}
_COLLAPSES = {
    "repeats": "it repeats itself",
    "copies": "it copies real images",
    "variety": "its variety has halved",
    "following": "it ignores its prompts",
}


class Episode(NamedTuple):
    """Checkpoints in a row that lack one thing."""

    what: str  # a kind, or one of `Update.collapsed`
    is_kind: bool
    first: Update
    last: Update


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Tracking(Tabulated):
    """Print it for a summary, call `to_html` for the report, or `plot` for a figure."""

    checkpoints: list[Update]  # in the order of their steps
    sources: Mapping[float, str]  # by step
    unbeaten: list[float]  # the steps that cannot be told from the one to keep, which is among them
    course: Course | None  # of the distance, over the last third of a run. A sweep has none.
    is_sweep: bool  # its steps are settings, and not the time of training
    paired: bool  # the features show that the checkpoints share their latents
    tile: tuple[int, int] | None  # the height and width of the tiles, if grids were cut
    pooled: int  # how many neighbours were judged as one checkpoint, under the last one's step
    unwatched: list[str]  # the kinds whose loss these samples could not have shown
    equalised: Equalised | None  # what was done to make the checkpoints and the reference alike
    # The rest is for the report.
    shared_sources: Mapping[float, str]
    run: RunState
    reference: FeatureSet
    kinds: Kinds
    strips: Mapping[float, list[np.ndarray]]  # by step, the samples of the same few rows
    find_exhibits: Callable[[], Exhibits | None]

    @property
    def judged(self) -> list[Update]:
        return [update for update in self.checkpoints if update.status != "failed"]

    @property
    def keep(self) -> Update:
        return [update for update in self.checkpoints if update.keep][-1]

    @property
    def keep_step(self) -> float:
        return self.keep.step

    @property
    def design(self) -> UsedDesign:
        """That of the checkpoint to keep, against the reference."""
        return self.keep.design or UsedDesign()

    @property
    def keep_source(self) -> str:
        return self.sources[self.keep.step]

    @property
    def is_at_edge(self) -> bool:
        return self.keep.step in (self.checkpoints[0].step, self.checkpoints[-1].step)

    @property
    def gains_realism_alone(self) -> bool:
        """Since the checkpoint to keep, the realism is shown to have risen, and so has the distance."""
        since = [update for update in self.judged if update.step >= self.keep.step]
        lines = (Trend([update.figures[key].value for update in since], 0) for key in ("realism", "distance"))
        return since[-1].step not in self.unbeaten and all(line.gain.high < 0 for line in lines)

    @property
    def episodes(self) -> list[Episode]:
        """Those that last to the end come first, and then the longest."""
        episodes = [*self._episodes("lost"), *self._episodes("collapsed")]
        return sorted(
            episodes, key=lambda episode: (episode.last is not self.judged[-1], episode.first.step - episode.last.step)
        )

    def plot(self, path: PathLike) -> None:
        """Write the curves as a figure for a paper. The file's suffix picks SVG, PDF or PNG."""
        from relfit.training import plots  # which imports matplotlib

        format = plot_format(path)
        with atomic_write(path, PLOT) as file:
            file.write(plots.for_a_paper(self.checkpoints, self.run.rules.alpha, self.is_sweep, format))

    def to_records(self) -> list[dict[str, Any]]:
        return [
            {"step": update.step, "source": self.sources[update.step]}
            | {key: getattr(update, key) for key in _OF_EACH}
            | {f"{key}_stderr": update.figures[key].stderr if update.figures else None for key in _OF_EACH[1:4]}
            | {"keep": update is self.keep, "unbeaten": update.step in self.unbeaten}
            for update in self.checkpoints
        ]

    def shared(self) -> "Tracking":
        return replace(super().shared(), sources=self.shared_sources)

    def _to_json(self) -> dict[str, Any]:
        return {
            "keep": {"step": self.keep_step, "source": self.keep_source},
            "unbeaten": list(self.unbeaten),
            "axis": self.keep.axis,
            "sweep": self.is_sweep,
            "course": self.course,
            "at_edge": self.is_at_edge,
            "checkpoints": self.to_records(),
            "paired": self.paired,
            "design": self.design,
            "tile": self.tile and list(self.tile),
            "pooled": self.pooled,
            "unwatched": list(self.unwatched),
            "equalised": self.equalised,
            "extractor": self.run.extractor,
            "alpha": self.run.rules.alpha,
            "seed": self.run.sampler.seed,
        }

    def _episodes(self, key: str) -> Iterator[Episode]:
        judged = self.judged
        for what in dict.fromkeys(name for update in judged for name in getattr(update, key)):
            for lacks, streak in groupby(judged, key=lambda update: what in getattr(update, key)):
                if lacks:
                    updates = list(streak)
                    yield Episode(what, key == "lost", updates[0], updates[-1])

    @property
    def headline(self) -> str:
        return f"The best is {self.keep.label}" if self.is_sweep else f"Keep {self.keep.label}"

    def verdict(self) -> list[str]:
        sentences = self._why(), self._ties(), self._failures(), self._course_text(), self._drift()
        return [sentence for sentence in sentences if sentence]

    def _why(self) -> str | None:
        kept = self.keep
        closest = min(self.judged, key=lambda update: update.figures["distance"])
        if kept.flaws:
            return f"Although it is flawed ({'; '.join(kept.flaws)}), no sound one comes near it."
        if closest is kept:
            return None
        if closest.flaws:
            return f"At {closest.label} the distance is lower, but that one is flawed ({'; '.join(closest.flaws)})."
        cause = f"has only {closest.count:,} samples" if closest.count < kept.count else "is further in subject"
        return f"At {closest.label} the distance is lower, but that one {cause}."

    def _ties(self) -> str:
        what = "setting" if self.is_sweep else "checkpoint"
        others = [step for step in self.unbeaten if step != self.keep_step]
        if not others:
            return f"Every other {what} is shown to be worse."
        steps = (update.step for update in self.judged)
        streaks = [list(streak) for is_in, streak in groupby(steps, others.__contains__) if is_in]
        ranges = [
            f"{streak[0]} to {streak[-1]}" if len(streak) > 2 else ", ".join(map(str, streak)) for streak in streaks
        ]
        ties, axis = f"{wording.counted(len(others), f'other {what}')} cannot be told from it", self.keep.axis
        if len(ranges) > _MOST_RANGES:
            return f"{ties}. They are scattered from {axis} {others[0]} to {axis} {others[-1]}."
        return f"{ties}: {axis} {', '.join(ranges)}."

    def _failures(self) -> str | None:
        labels = [update.label for update in self.checkpoints if update.status == "failed"]
        return f"Not judged: {wording.first_few(labels, _MOST_LOSSES)}." if labels else None

    def _course_text(self) -> str | None:
        judged = self.judged
        if self.course == "unclear" and self.keep not in judged[-last_third(len(judged)) :]:
            return f"Nothing shows that training longer would help: no checkpoint since {self.keep.label} is better."
        if self.course:
            return _COURSES[self.course]
        side = "lower" if self.keep is self.checkpoints[0] else "higher"
        return f"It lies at the edge of the sweep, so a {side} value may be better still." if self.is_at_edge else None

    def _drift(self) -> str | None:
        if not self.gains_realism_alone:
            return None
        kept, last = self.keep, self.judged[-1]
        return (
            f"From {kept.label} to {last.label} the samples gain realism ({kept.realism:.2f} to {last.realism:.2f}) "
            "while they get further from the data, as when a model draws fewer kinds of image, but better."
        )

    def losses(self) -> list[str]:
        """What holds at the end comes first. A collapse loses most kinds, so they are only counted then."""
        last, episodes = self.judged[-1], self.episodes
        lasting = [episode for episode in episodes if episode.last is last]
        lines = []
        kinds = [episode for episode in lasting if episode.is_kind]
        collapses = [episode for episode in lasting if not episode.is_kind]
        if collapses:
            since = wording.listing(
                [f"{_COLLAPSES[episode.what]} from {episode.first.label} on" for episode in collapses]
            )
            lines.append(f"The {'model' if self.is_sweep else 'run'} has collapsed: {since}.")
        if kinds:
            named = [f"{self._kind(episode)} since {episode.first.label}" for episode in kinds]
            lines.append(f"Lost at {last.label}: {wording.first_few(named, _MOST_LOSSES)}.")
        passing = [f"{self._kind(episode)} ({_span(episode)})" for episode in episodes if episode.last is not last]
        if passing:
            when = "at other settings" if self.is_sweep else "for a while"
            lines.append(f"Lost {when}: {wording.first_few(passing, _MOST_LOSSES)}.")
        count, unwatched = len(self.kinds.names), len(self.unwatched)
        if lasting or (count > 1 and not unwatched):
            return lines or ["No collapse and no lost kind of image was found."]
        some = "a kind" if unwatched == count or count == 1 else f"{unwatched} of the {count} kinds"
        found = "No collapse was found" + (f" at {last.label}" if passing else "")
        return [*lines, f"{found}, but these samples could not show the loss of {some} of image."]

    def _kind(self, episode: Episode) -> str:
        if not episode.is_kind:
            return {"repeats": "variety, by repeats", "copies": "originality, by copies"}.get(
                episode.what, episode.what
            )
        title = self.kinds.title(episode.what)
        if self.kinds.centres is None or not self.reference.names:
            return title
        return f"images like {self.reference.name(self.kinds.most_typical[episode.what])}"

    @property
    def what_was_read(self) -> str:
        counts = sorted({update.count for update in self.judged})
        count = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if len(counts) > 1 else "")
        samples = f"{count} tiles of {self.tile[1]} × {self.tile[0]}" if self.tile else f"{count} samples"
        what = wording.counted(len(self.checkpoints), "setting" if self.is_sweep else "checkpoint")
        if self.pooled > 1:
            what = (
                f"{len(self.checkpoints):,} pools of {self.pooled} neighbouring checkpoints, each named after its last"
            )
        latents = (
            "Their features show fixed latents, so they were paired" if self.paired else "They show no fixed latents"
        )
        sentences = [
            f"Read {what}, with {samples} each." + ("" if self.pooled > 1 else f" {latents}."),
            self.design if self.design.found else None,
            self.equalised,
        ]
        return " ".join(map(str, filter(None, sentences)))

    def table(self, updates: Sequence[Update]) -> Table:
        number = wording.numbers(update.distance for update in updates)
        kept = self.keep
        rows = [
            {
                kept.axis.capitalize() if not self.is_sweep else kept.axis: str(update.step),
                "Distance": number(update.distance),
                **{key.capitalize(): _two_digits(getattr(update, key)) for key in ("realism", "variety")},
                "Verdict": self._standing(update, kept),
            }
            for update in updates
        ]
        notes = [
            "A lower distance is better.",
            wording.TRAITS,
            *wording.below_zero(update.distance for update in updates if not update.disqualified),
        ]
        return Table.of(rows, [update.step in self.unbeaten for update in updates], notes)

    def _a_few(self) -> list[Update]:
        """Evenly spaced, with the one to keep."""
        updates, kept = self.checkpoints, self.keep
        places = np.linspace(0, len(updates) - 1, _MOST_ROWS).round()
        return [update for place, update in enumerate(updates) if place in places or update is kept]

    def _standing(self, update: Update, kept: Update) -> str:
        if update is kept or update.status == "failed":
            return "failed" if update is not kept else "best" if self.is_sweep else "keep"
        if update.flaws:
            if "copies" in update.collapsed:
                return "copies"
            return "collapsed" if update.collapsed else f"lost {wording.counted(len(update.lost), 'kind')}"
        return "unbeaten" if update.step in self.unbeaten else "beaten"

    def blocks(self) -> list[Block]:
        """Its page is that of any run, with a slider."""
        shown = self._a_few()
        table = self.table(shown)
        rest = " --format and --report have every checkpoint." if len(shown) < len(self.checkpoints) else ""
        verdict = [f"{self.headline}: {self.keep_source}", *self.verdict(), *self.losses(), self.what_was_read]
        return [Text(verdict), table, Text([table.notes[0] + rest])]

    def to_html(self, path: PathLike | None = None) -> str:
        shared = self.shared()
        run = replace(shared.run, warnings=shared.warnings)
        return published(
            run_page(run, self.reference, self.kinds, self.find_exhibits(), "track.html", self.is_sweep, result=shared),
            path,
        )

    def _for_a_paper(self) -> Table:
        table = self.table(self.checkpoints)
        kernel = "whitened" if self.run.rules.is_whitened else "plain"
        features = f"Distances are squared MMDs, with the {kernel} kernel, on {wording.features(self.run.extractor)}."
        bold = f"Bold: not shown to be worse than {self.keep.label} (family-wise α = {self.run.rules.alpha:g})."
        return replace(table, notes=[features, *table.notes, self.what_was_read, bold])


def _span(episode: Episode) -> str:
    return episode.first.label + ("" if episode.first is episode.last else f" to {episode.last.step}")


def _two_digits(value: float | None) -> str:
    return wording.NONE if value is None else f"{value:z.2f}"


def run_page(
    run: RunState,
    reference: FeatureSet,
    kinds: Kinds,
    exhibits: Exhibits | None,
    template: str = "run.html",
    is_sweep: bool = False,
    **more: Any,
) -> str:
    from relfit.report.html import as_page  # which imports matplotlib
    from relfit.training import plots

    typical = thumbnails(reference, list(kinds.most_typical.values()))
    pictures = {name: typical[row] for name, row in kinds.most_typical.items() if row in typical}
    blocks = []
    if exhibits:
        blocks.append(Drawn("galleries", [exhibits, list(exhibits.galleries)[-1], run.rules.alpha, Names()]))
        blocks.append(Drawn("further_exhibits", [exhibits, "reference", Names()]))
    context = {"run": run, "reference": reference, "kinds": kinds, "pictures": pictures, "is_sweep": is_sweep}
    return as_page(template, blocks, run_plots=plots, **context, **more)
