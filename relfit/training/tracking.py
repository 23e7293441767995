"""The result of tracking a run or a sweep, and its JSON form."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from itertools import groupby
from typing import Any, Literal, NamedTuple

import numpy as np

from feature_extractors import FeatureSet, PathLike
from relfit.core.outcomes import warnings_to_dict
from relfit.exhibits.model_pair import Exhibits
from relfit.results.reported import Tabulated, for_sharing, save_plot
from relfit.training.choice import Trend, trends
from relfit.training.history import Update
from relfit.training.kinds import Kinds
from relfit.training.run_state import RunState

Course = Literal["gaining", "levelled off", "worsening", "unclear"]

_OF_EACH = ("count", "distance", "realism", "variety", "repeats", "lost", "collapsed")


class Episode(NamedTuple):
    """Checkpoints in a row that lack one thing."""

    what: str  # a kind, or one of `Update.collapsed`
    is_kind: bool
    first: Update
    last: Update


@dataclass(frozen=True, repr=False, eq=False)
class Tracking(Tabulated):
    """Print it for a summary, call `to_html` for the report, or `plot` for a figure."""

    checkpoints: list[Update]  # in the order of their steps
    sources: Mapping[float, str]  # by step
    unbeaten: list[float]  # the steps that cannot be told from the one to keep, which is among them
    is_sweep: bool  # its steps are settings, and not the time of training
    paired: bool  # the features show that the checkpoints share their latents
    tile: tuple[int, int] | None  # the height and width of the tiles, if grids were cut
    warnings: list[str]
    _: KW_ONLY  # the rest is for the report
    shared_sources: Mapping[float, str]
    run: RunState
    reference: FeatureSet
    kinds: Kinds
    strips: Mapping[float, list[np.ndarray]]  # by step, the samples of the same few rows
    find_exhibits: Callable[[], Exhibits | None]

    @property
    def judged(self) -> list[Update]:
        return [each for each in self.checkpoints if each.status != "failed"]

    @property
    def keep(self) -> Update:
        return [each for each in self.checkpoints if each.keep][-1]

    @property
    def keep_step(self) -> float:
        return self.keep.step

    @property
    def keep_source(self) -> str:
        return self.sources[self.keep.step]

    @property
    def is_at_edge(self) -> bool:
        return self.keep.step in (self.checkpoints[0].step, self.checkpoints[-1].step)

    @property
    def course(self) -> Course | None:
        """Of the distance, over the later half of a run. A sweep has none."""
        if self.is_sweep:
            return None
        trend = next(trends(self.judged))
        if trend.gain.high < 0:
            return "worsening"
        if trend.gain.high <= trend.small:
            return "levelled off"
        return "gaining" if trend.gain.low > 0 else "unclear"

    @property
    def gains_realism_alone(self) -> bool:
        """Since the checkpoint to keep, the realism is shown to have risen, and so has the distance."""
        since = [each for each in self.judged if each.step >= self.keep.step]
        lines = (Trend([each.figures[key].value for each in since], 0) for key in ("realism", "distance"))
        return all(line.gain.high < 0 for line in lines)

    @property
    def episodes(self) -> list[Episode]:
        """Those that last to the end come first, and then the longest."""
        found = [*self._episodes("lost"), *self._episodes("collapsed")]
        return sorted(found, key=lambda each: (each.last is not self.judged[-1], each.first.step - each.last.step))

    def plot(self, path: PathLike) -> None:
        """Write the curves as a figure for a paper. The file's suffix picks SVG, PDF or PNG."""
        save_plot(self, path)

    def to_records(self) -> list[dict[str, Any]]:
        return [
            {"step": each.step, "source": self.sources[each.step]}
            | {key: getattr(each, key) for key in _OF_EACH}
            | {f"{key}_stderr": each.figures[key].stderr if each.figures else None for key in _OF_EACH[1:4]}
            | {"keep": each is self.keep, "unbeaten": each.step in self.unbeaten}
            for each in self.checkpoints
        ]

    def shared(self) -> "Tracking":
        return replace(for_sharing(self), sources=self.shared_sources)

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
            "tile": self.tile and list(self.tile),
            "extractor": self.run.extractor and self.run.extractor.to_dict(),
            "alpha": self.run.rules.alpha,
            "seed": self.run.sampler.seed,
            **warnings_to_dict(self.warnings),
        }

    def _episodes(self, key: str) -> Iterator[Episode]:
        judged = self.judged
        for what in dict.fromkeys(name for each in judged for name in getattr(each, key)):
            for lacks, own in groupby(judged, key=lambda each: what in getattr(each, key)):
                if lacks and (updates := list(own)):
                    yield Episode(what, key == "lost", updates[0], updates[-1])
