"""A relative test as a torchmetrics `Metric`."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import (
    FACTS_DTYPE,
    OTHER_SETS,
    EmbedOptions,
    Extractor,
    FeatureSet,
    InputError,
    PathLike,
    ValueRanges,
    check_same_width,
    extract,
    load_extractor,
    same_columns,
)
from relfit.core.arrays import as_tensor, check_choice
from relfit.core.caller import isolated, refuse_unknown, warn
from relfit.core.design import Design
from relfit.core.inference import check_test_options
from relfit.core.outcomes import Alternative
from relfit.core.sets import ByRow, Paired, Sets, as_lists, check_row_count
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.discrepancies.standings import MeasureOptions
from relfit.discrepancies.table import DISCREPANCIES
from relfit.workflows.loading import Loader
from relfit.workflows.reference import Reference

try:
    from torchmetrics import Metric
    from torchmetrics.utilities import dim_zero_cat
except ImportError as error:
    raise ImportError("RelativeFit needs torchmetrics. Install it with: pip install torchmetrics") from error

_ROLES = Sets(dict.fromkeys("pq"), None)
_SETS = tuple(_ROLES.named)
# Each set has its features, and a line of JSON for each batch. Both are flat runs of bytes, so that a process with no
# rows needs to know no shape or type to join in.
_STATES = (*_SETS, *(f"{name}_batches" for name in _SETS))
_TORCHMETRICS_OPTIONS = (
    "compute_on_cpu",
    "compute_with_cache",
    "dist_sync_fn",
    "dist_sync_on_step",
    "distributed_available_fn",
    "process_group",
    "sync_on_compute",
)


class RelativeFit(Metric):
    """Collects batches of two models' samples and of real ones, and tests which model is closer.

    `compute` returns the tensors "difference" (positive if Q fits better), "stderr", "statistic" and "pvalue", and
    raises the warnings that `compare` would. The extractor follows the metric to its device. To use the metric on one
    process of several, pass `sync_on_compute=False`, or `compute` waits for the others.

    Args:
        metric: "mmd", "ume", "kid" or "fid": the test that `compare` runs under that name.
        extractor, weights: As in `embed`.
        value_range: Black and white of float images, which a single batch cannot tell. It may be a dict with some
            of the keys "p", "q" and "reference", and the others then have (0, 1).
        paired, alternative, rng: As in `rel_mmd`.
        groups, labels: As in `rel_mmd`, for all the rows that will be added. `update` also takes them batch by batch.
        independent: As in `compare`.
        **metric_options: Those of every torchmetrics `Metric`.

    Example:
        >>> import torch, relfit
        >>> metric = relfit.RelativeFit()
        >>> for p, q, real in torch.randn(5, 3, 100, 4, generator=torch.Generator().manual_seed(0)):
        ...     metric.update(p=p + 0.5, q=q, reference=real)
        >>> bool(metric.compute()["pvalue"] < 0.05)
        True
    """

    is_differentiable = False
    full_state_update = False

    def __init__(
        self,
        *,
        metric: str = "mmd",
        extractor: Any = "auto",
        weights: PathLike | None = None,
        value_range: ValueRanges = (0, 1),
        paired: Paired = None,
        groups: ByRow | None = None,
        labels: ByRow | None = None,
        independent: bool = False,
        alternative: Alternative = "two-sided",
        rng: Rng = 0,
        **metric_options: Any,
    ) -> None:
        try:
            super().__init__(**metric_options)
        except ValueError:  # torchmetrics knows best what it takes, but suggests nothing
            refuse_unknown(RelativeFit, metric_options, _TORCHMETRICS_OPTIONS)
            raise
        check_choice("metric", metric, list(DISCREPANCIES))
        check_test_options(alternative, 0.05)
        self._metric = metric
        self._alternative = alternative
        self._seed = as_seed(rng)
        self._design = Design(
            paired, as_lists(groups, _ROLES, "groups"), as_lists(labels, _ROLES, "labels"), independent=independent
        )
        self._options = EmbedOptions(
            extractor=extractor, weights=weights, value_range=value_range, cache=False, progress=False
        )
        for key in value_range if isinstance(value_range, Mapping) else ():
            check_choice("a name in value_range", key, _SETS)
        if extractor != "auto":
            loaded = load_extractor(replace(self._options, device="cpu"))
            loaded.check_loads()
            self._options = replace(self._options, extractor=loaded)
        for state in _STATES:
            self.add_state(state, default=[], dist_reduce_fx="cat")
        parts = extractor if isinstance(extractor, tuple | list) else [extractor]  # a model may come with its processor
        self._network = [part for part in parts if isinstance(part, torch.nn.Module)]  # in a list, so not a submodule
        self._last_batches: dict[str, FeatureSet] = {}  # without their rows: only what is known of their origin

    def update(
        self,
        p: Any = None,
        q: Any = None,
        reference: Any = None,
        *,
        groups: ByRow | None = None,
        labels: ByRow | None = None,
    ) -> None:
        """Add a batch of images or features to any of the three sets, with its groups and labels by set."""
        batches = {name: batch for name, batch in zip(_SETS, (p, q, reference), strict=True) if _has_rows(batch)}
        if not batches:
            return
        options = self._on_device(batches.values())
        ranges = self._options.value_range
        if isinstance(ranges, Mapping):
            options = replace(
                options, value_range={OTHER_SETS: (0, 1)} | {k: v for k, v in ranges.items() if k in batches}
            )
        extraction = extract(batches, options, reference="reference" if "reference" in batches else None)
        known = {f"the earlier {name}": batch for name, batch in self._last_batches.items()}
        aligned = same_columns(known | extraction.sets)
        columns = {"groups": as_lists(groups, _ROLES, "groups"), "labels": as_lists(labels, _ROLES, "labels")}
        for option, by_set in columns.items():
            for name, texts in by_set.items():
                check_row_count(texts, len(aligned[name]) if name in batches else 0, option, f"this batch of {name}")
        for name in batches:
            batch = aligned[name]
            features = as_tensor(aligned[name].features, name)
            notes: dict[str, Any] = {option: by_set.get(name, []) for option, by_set in columns.items()}
            notes |= {"shape": features.shape, "bytes": features.element_size()}
            notes["facts"] = [] if batch.facts is None else batch.facts.tolist()
            line = torch.frombuffer(bytearray(f"{json.dumps(notes)}\n".encode()), dtype=torch.uint8)
            getattr(self, name).append(features.flatten().view(torch.uint8).to(self.device, copy=True))
            getattr(self, f"{name}_batches").append(line.to(self.device))
            self._last_batches[name] = FeatureSet(
                np.empty((0, batch.features.shape[1])),
                **{key: getattr(batch, key) for key in ("identity", "warnings", "doubts", "columns", "tone")},
            )
        if extraction.extractor is not None:
            self._options = replace(self._options, extractor=extraction.extractor)

    def forward(self, *arguments: Any, **keywords: Any) -> None:
        """The same as `update`: a test of one batch would mean little."""
        self.update(*arguments, **keywords)

    def compute(self) -> dict[str, Tensor]:
        notes = {
            name: list(map(json.loads, self._joined(f"{name}_batches").numpy(force=True).tobytes().splitlines()))
            for name in _SETS
        }
        empty = [name for name in _SETS if not notes[name]]
        if empty:
            raise InputError(f"No samples were added for {' and '.join(empty)}.")
        design = replace(self._design, groups=self._column("groups", notes), labels=self._column("labels", notes))
        sets = replace(_ROLES, paired=design.paired).holding(
            {name: self._collected(name, notes[name]) for name in _SETS}
        )
        loaded = Loader(sets, replace(self._options, device=None), design).load()
        warn(loaded.warnings())
        with isolated():
            (measurement,) = (
                Reference(MeasureOptions(Shuffle(self._seed))).measure(loaded.samples, [self._metric]).values()
            )
            doubts = [measurement.withheld, *loaded.arranged.undecided.values()]
            measurement = replace(measurement, withheld=next(filter(None, doubts), None))
            result = measurement.test(self._alternative, 0.05)
        keys = ("difference", "stderr", "statistic", "pvalue")
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return {key: torch.tensor(getattr(result, key), dtype=dtype, device=self.device) for key in keys}

    def sync(self, *arguments: Any, **keywords: Any) -> None:
        """As in torchmetrics, but a process may have no rows for a set."""
        for state in (getattr(self, name) for name in _STATES):
            if isinstance(state, list) and not state:
                state.append(torch.empty(0, dtype=torch.uint8, device=self.device))
        super().sync(*arguments, **keywords)

    def _on_device(self, batches: Iterable[Any]) -> EmbedOptions:
        """The extractor runs where the metric is. If that was left on the CPU, it runs where the batches are."""
        devices = [self.device, *(batch.device for batch in batches if isinstance(batch, Tensor))]
        device = max(devices, key=lambda candidate: candidate.type != "cpu")
        extractor = self._options.extractor
        for network in self._network if self.device.type != "cpu" else ():
            network.to(self.device)
        self._options = replace(
            self._options,
            device=device,
            extractor=extractor.on(device) if isinstance(extractor, Extractor) else extractor,
        )
        return self._options

    def _column(self, option: str, notes: Mapping[str, list[Any]]) -> dict[str, list[str]] | None:
        """Values that came both at once and with the batches are too many for the rows, and are refused as such."""
        given = getattr(self._design, option)
        columns = {
            name: given.get(name, []) + [value for batch in notes[name] for value in batch[option]] for name in _SETS
        }
        return {name: values for name, values in columns.items() if values} or None

    def _collected(self, name: str, batches: list[Any]) -> FeatureSet:
        firsts = {batch["shape"][1]: number for number, batch in reversed(list(enumerate(batches)))}
        check_same_width({f"batch {number} of {name}": width for width, number in reversed(firsts.items())})
        flat = self._joined(name)
        parts = []
        sizes = [math.prod(batch["shape"]) * batch["bytes"] for batch in batches]
        for part, batch in zip((flat.cpu() if flat.device.type == "mps" else flat).split(sizes), batches, strict=True):
            parts.append(
                part.clone().view(torch.float32 if batch["bytes"] == 4 else torch.float64).view(batch["shape"])
            )
        features = torch.cat(parts)
        facts = np.array([tuple(row) for batch in batches for row in batch["facts"]], FACTS_DTYPE)
        known = self._last_batches.get(name, FeatureSet(features))
        return replace(known, features=features, facts=facts if len(facts) == len(features) else None)

    def _joined(self, state: str) -> Tensor:
        """A state is a list until it has been gathered from all the processes."""
        pieces = getattr(self, state)
        return dim_zero_cat(pieces) if len(pieces) else torch.empty(0, dtype=torch.uint8, device="cpu")


def _has_rows(batch: Any) -> bool:
    return batch is not None and getattr(batch, "shape", (1,))[:1] != (0,)
