"""What is settled about a run before any of its checkpoints is judged."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from feature_extractors import FoundRun, InputError, RunReading, paths_in
from relfit.core.arrays import MIN_SAMPLES

_SETTINGS = {"cfg", "guidance", "scale", "nfe", "psi", "truncation", "temperature", "eta", "lr", "bits", "strength"}
_MOST_SAMPLING_STEPS = 1000  # "steps" up to here are a sampler's, and not those of training
_FEWEST_TO_POOL = 4  # samples. On fixed latents, pooling gives no more independent ones than that.


@dataclass(frozen=True)
class RunPlan:
    """A checkpoint with too few samples is judged together with those before it. Plans are equal if they read alike."""

    axis: str
    is_sweep: bool
    reading: RunReading
    pooled: int  # checkpoints in a window
    count: int | None  # of each one's samples, if they are pooled
    found: Mapping[float, Any] = field(compare=False)

    @classmethod
    def of(
        cls, run: FoundRun, sweep: bool | None, tile: tuple[int, int] | None, usual_tile: tuple[int, int] | None
    ) -> "RunPlan":
        steps, sources = list(run.sources), list(run.sources.values())
        is_setting = run.word in _SETTINGS or (run.word == "steps" and steps[-1] <= _MOST_SAMPLING_STEPS)
        is_sweep = (is_setting or any(step % 1 for step in steps)) if sweep is None else sweep
        axis = (run.word or "setting") if is_sweep else next((w for w in ("epoch", "frame") if w in run.word), "step")
        reading = RunReading.of(sources, tile, usual_tile)
        count = reading.usual_count(sources)
        if count is None or count >= MIN_SAMPLES:
            return cls(axis, is_sweep, reading, 1, None, run.sources)
        pooled = math.ceil(MIN_SAMPLES / max(count, 1))
        if is_sweep or count < _FEWEST_TO_POOL or len(steps) < 2 * pooled:
            raise InputError(_too_few(axis, steps[0], sources[0], count, reading, can_pool=not is_sweep))
        return cls(axis, is_sweep, reading, pooled, count, run.sources)

    @property
    def windows(self) -> dict[float, list[float]]:
        """By its last step, the steps of each. Those that are left over are the earliest, which matter least."""
        steps = list(self.found)
        ends = range(len(steps) % self.pooled + self.pooled, len(steps) + 1, self.pooled)
        return {steps[end - 1]: steps[end - self.pooled : end] for end in ends}

    def source_at(self, window: list[float]) -> Any:
        return self.reading.source_of([self.found[step] for step in window])

    @property
    def groups(self) -> dict[str, list[str]] | None:
        """Neighbours may share their latents, so the samples at one place are a group."""
        return {"samples": [str(place) for place in range(self.count)] * self.pooled} if self.count else None

    def keys(self, versions: Mapping[float, Hashable]) -> list[Hashable]:
        """One for each window, which changes with its files."""
        return [tuple((step, versions.get(step)) for step in window) for window in self.windows.values()]


def _too_few(axis: str, step: float, source: Any, count: int, reading: RunReading, *, can_pool: bool) -> str:
    example = f"{axis} {step}" + "".join(f" ({path})" for path in paths_in(source)[:1])
    text = f"Too few samples: {example} has {count}, like the others, and at least {MIN_SAMPLES} are needed."
    if can_pool and count >= _FEWEST_TO_POOL:
        text += f" Neighbouring checkpoints can be pooled once there are {2 * math.ceil(MIN_SAMPLES / count)}."
    if reading.shape != (0, 0) and not reading.layout:
        text += " Nothing shows that its pictures are grids. If they are, give the side of their tiles with --tile."
    return text
