"""Methods that were trained several times: their runs as sets of their own, and the mean over them as an Estimate."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from feature_extractors import FeatureSet, InputError, as_remark, is_array
from relfit.core.estimate import Estimate, Luck, variance
from relfit.core.naming import name_paths, unused_name
from relfit.core.sets import Sets, T, by_text_name

_STEP = re.compile(r"(checkpoint|ckpt|snapshot|epoch|step|iter|iteration)s?[-_=]?\d+k?", re.IGNORECASE)


class Runs:
    """The samples of several training runs of one method, which differ only in their seeds.

    Give it to `compare` or `rank` in place of a model. The verdict then covers the luck of training too.

    Args:
        sources: One for each run, in a list or by the runs' names. At least two.

    Example:
        >>> import numpy, relfit
        >>> *samples, data = numpy.random.default_rng(0).normal(size=(7, 300, 4))
        >>> base = relfit.Runs([each + shift for each, shift in zip(samples[:3], (0.9, 1.0, 1.1))])
        >>> relfit.rank({"base": base, "ours": relfit.Runs(samples[3:])}, data).best_set
        ['ours']
    """

    def __init__(self, sources: Iterable[Any] | Mapping[Any, Any]) -> None:
        if isinstance(sources, str | os.PathLike) or is_array(sources) or not isinstance(sources, Iterable):
            raise InputError(f"Runs takes a list or a dict with a source for each run; got a {type(sources).__name__}.")
        if not isinstance(sources, Mapping):
            listed = list(sources)
            are_paths = all(isinstance(source, str | os.PathLike) for source in listed)
            if are_paths:
                _refuse_checkpoints(listed)
            names = name_paths(listed) if are_paths else [f"run{number}" for number in range(len(listed))]
            sources = dict(zip(names, listed, strict=True))
        self.sources = by_text_name(sources)
        if len(self.sources) < 2:
            raise InputError(f"Runs needs at least two runs; got {len(self.sources)}. Give a single model as it is.")


def _refuse_checkpoints(paths: Sequence[Any]) -> None:
    """They share their run's luck, so one lucky seed would count several times."""
    first: dict[str, str] = {}
    for path in map(os.fspath, paths):
        other = first.setdefault(_STEP.sub(r"\1", path), path)
        if other != path:
            raise InputError(
                f"{other} and {path} differ only in their step, so they seem to be checkpoints of one training run. "
                "Give one checkpoint of each run. If they are separate runs, put the seed in their names."
            )


@dataclass(frozen=True)
class Methods:
    """By method, the name of each run's set. A fixed model has no runs, and its set has its own name."""

    runs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    shown: Mapping[str, str] = field(default_factory=dict)  # by method, the run that its exhibits are about

    @classmethod
    def of(cls, models: Mapping[str, Any]) -> tuple["Methods", dict[str, Any]]:
        """Also returns the sources of all the runs and the fixed models, in one dict."""
        runs, sources = {name: dict[str, str]() for name in models}, dict[str, Any]()
        for name, model in models.items():
            if not isinstance(model, Runs):
                sources[name] = model
                continue
            for run, source in model.sources.items():
                runs[name][run] = unused_name(f"{name}/{run}", [*models, *sources])
                sources[runs[name][run]] = source
        return cls(runs if any(runs.values()) else {}), sources

    def __bool__(self) -> bool:
        return bool(self.runs)

    def sets_of(self, method: str) -> list[str]:
        return list(self.runs.get(method, {}).values()) or [method]

    def showing_medians(self, values: Mapping[str, Mapping[str, float]]) -> "Methods":
        """From each method's runs' distances. Of two in the middle, the closer is shown."""
        orders = {method: sorted(runs, key=runs.__getitem__) for method, runs in values.items()}
        return replace(self, shown={method: order[(len(order) - 1) // 2] for method, order in orders.items()})

    def shown_set(self, method: str) -> str:
        return self.runs[method][self.shown[method]] if method in self.shown else method

    def as_shown(self, sets: Sets[T]) -> Sets[T]:
        """For the exhibits: each method as its shown run, whose name then begins those of its images."""
        sets = sets.renamed({method: self.shown_set(method) for method in self.runs or sets.models})
        named: dict[str, Any] = sets.named
        for method, run in self.shown.items():
            shown = named[method]
            if isinstance(shown, FeatureSet):
                named[method] = replace(shown, names=[f"{run}/{shown.name(row)}" for row in range(len(shown))])
        return sets.holding(named)

    def for_each_run(self, given: Any, option: str) -> Any:
        """An option by the methods' names, as one by their runs'. A method has one value for all, or a list of them."""
        if not (self and isinstance(given, Mapping)):
            return given
        spread: dict[Any, Any] = {}
        for name, value in given.items():
            runs = self.runs.get(name) or self.runs.get(str(name))
            is_listed = isinstance(value, list | tuple) and all(
                isinstance(item, Sequence | os.PathLike) or is_array(item) for item in value
            )
            if not runs:
                spread[name] = value
            elif isinstance(value, Mapping | Runs):
                raise InputError(f"{option}: give {name} one value for all its runs, or a list with one for each.")
            else:
                by_run = value if is_listed and len(value) == len(runs) else [value] * len(runs)
                spread = dict(zip(runs.values(), by_run, strict=True)) | spread
        return spread

    def averaged(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """A method is left out unless all its runs have an estimate."""
        return {
            method: mean_over_runs(method, [estimates[name] for name in runs.values()]) if runs else estimates[method]
            for method, runs in (self.runs or {name: {} for name in estimates}).items()
            if all(name in estimates for name in self.sets_of(method))
        }

    def values(self, estimates: Mapping[str, Estimate]) -> dict[str, dict[str, float]]:
        return {
            method: {run: float(estimates[name].value) for run, name in runs.items()}
            for method, runs in self.runs.items()
            if runs
        }


def mean_over_runs(method: str, runs: Sequence[Estimate]) -> Estimate:
    """The mean's own influences count all the noise of sampling, however the runs share latents, prompts or data.

    The luck of training is what the runs' values vary beyond that, if anything, and is added as a set of its own.
    """
    count, values = len(runs), torch.stack([run.value for run in runs])
    mean = 1 / count * sum(runs[1:], runs[0])
    by_sampling = sum(float(variance(run - mean)) for run in runs) / (count - 1)
    total = max(float(values.var()), by_sampling, 1e-300)
    luck = Luck((values - mean.value) * (1 - by_sampling / total) ** 0.5, spread=total**0.5)
    return replace(mean, influences={**mean.influences, (Runs, method): luck})


def few_runs(runs: Mapping[str, Mapping[str, float]]) -> tuple[str, ...]:
    names = [str(name) for name, values in runs.items() if len(values) == 2]
    text = (
        f"With only two runs of {' and '.join(names)}, the luck of training is barely known, so only a gap of many "
        "times that between the runs can be shown. Three are much better, and five better again."
    )
    return (as_remark(text),) if names else ()
