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
from relfit.core.arrays import as_tensor
from relfit.core.caller import isolated, warn
from relfit.core.columns import ByRow, as_lists, check_row_count
from relfit.core.dependence import dependence_warnings
from relfit.core.design import Design
from relfit.core.inference import check_test_options
from relfit.core.keywords import refuse_unknown
from relfit.core.outcomes import Alternative
from relfit.core.sets import Paired, Sets
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.validation import check_choice
from relfit.discrepancies.measurement import MeasureOptions, measure
from relfit.discrepancies.table import DISCREPANCIES

try:
    from torchmetrics import Metric
except ImportError as error:
    raise ImportError("RelativeFit needs torchmetrics. Install it with: pip install torchmetrics") from error

_ROLES = Sets(dict.fromkeys("pq"), None)
_SETS = tuple(_ROLES.named)
# Every state is a flat run of bytes, so that a process with no rows needs to know no shape or type to join in.
_PARTS = ("", "_facts", "_layout", "_columns")
_LAYOUT = np.dtype([("rows", "<i8"), ("width", "<i8"), ("itemsize", "<i8")])  # of each batch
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
        self._metric, self._alternative, self._seed = metric, alternative, as_seed(rng)
        self._design = Design(paired, as_lists(groups, _ROLES, "groups"), as_lists(labels, _ROLES, "labels"))
        self._options = EmbedOptions(
            extractor=extractor, weights=weights, value_range=value_range, cache=False, progress=False
        )
        for key in value_range if isinstance(value_range, Mapping) else ():
            check_choice("a name in value_range", key, _SETS)
        if extractor != "auto":
            loaded = load_extractor(replace(self._options, device="cpu"))
            loaded.check_loads()
            self._options = replace(self._options, extractor=loaded)
        for name in _SETS:
            for part in _PARTS:
                self.add_state(name + part, default=[], dist_reduce_fx="cat")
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
        options, ranges = self._on_device(batches.values()), self._options.value_range
        if isinstance(ranges, Mapping):
            options = replace(
                options, value_range={OTHER_SETS: (0, 1)} | {k: v for k, v in ranges.items() if k in batches}
            )
        extraction = extract(batches, options)
        known = {f"the earlier {name}": each for name, each in self._last_batches.items()}
        aligned = same_columns(known | extraction.sets)
        columns = {"groups": as_lists(groups, _ROLES, "groups"), "labels": as_lists(labels, _ROLES, "labels")}
        for option, by_set in columns.items():
            for name, texts in by_set.items():
                check_row_count(texts, len(aligned[name]) if name in batches else 0, option, f"this batch of {name}")
        for name in batches:
            batch, own = aligned[name], {option: by_set.get(name, []) for option, by_set in columns.items()}
            line = np.frombuffer(f"{json.dumps(own)}\n".encode(), np.uint8)
            facts = np.zeros(len(batch), FACTS_DTYPE) if batch.facts is None else batch.facts
            features = as_tensor(batch.features, name)
            layout = np.array([(*features.shape, features.element_size())], _LAYOUT)
            for part, values in zip(_PARTS, (features, facts, layout, line), strict=True):
                getattr(self, name + part).append(_as_bytes(values).to(self.device, copy=True))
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
        if empty := [name for name in _SETS if not any(map(len, _pieces(getattr(self, name))))]:
            raise InputError(f"No samples were added for {' and '.join(empty)}.")
        design = replace(self._design, groups=self._column("groups"), labels=self._column("labels"))
        sets = replace(_ROLES, paired=design.paired).holding({name: self._collected(name) for name in _SETS})
        warn(extract(sets.named, self._options, reference="reference", paired=sets.paired_names).warnings)
        with isolated():
            warn(dependence_warnings(samples := design.prepare(sets, None)))
            measurement = measure(samples, [self._metric], MeasureOptions(Shuffle(self._seed)))[self._metric]
            result = measurement.test(self._alternative, 0.05)
        keys = ("difference", "stderr", "statistic", "pvalue")
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return {key: torch.tensor(getattr(result, key), dtype=dtype, device=self.device) for key in keys}

    def sync(self, *arguments: Any, **keywords: Any) -> None:
        """As in torchmetrics, but a process may have no rows for a set."""
        for state in (getattr(self, name + part) for name in _SETS for part in _PARTS):
            if isinstance(state, list) and not state:
                state.append(torch.empty(0, dtype=torch.uint8, device=self.device))
        super().sync(*arguments, **keywords)

    def _on_device(self, batches: Iterable[Any]) -> EmbedOptions:
        """The extractor runs where the metric is. If that was left on the CPU, it runs where the batches are."""
        devices = [self.device, *(batch.device for batch in batches if isinstance(batch, Tensor))]
        device, extractor = max(devices, key=lambda each: each.type != "cpu"), self._options.extractor
        for network in self._network if self.device.type != "cpu" else ():
            network.to(self.device)
        self._options = replace(
            self._options,
            device=device,
            extractor=extractor.on(device) if isinstance(extractor, Extractor) else extractor,
        )
        return self._options

    def _column(self, option: str) -> dict[str, list[str]] | None:
        """Values that came both at once and with the batches are too many for the rows, and are refused as such."""
        found = {}
        for name in _SETS:
            lines = torch.cat(_pieces(getattr(self, f"{name}_columns"))).numpy(force=True).tobytes().splitlines()
            batches = [value for line in lines for value in json.loads(line).get(option, ())]
            found[name] = getattr(self._design, option).get(name, []) + batches
        return {name: values for name, values in found.items() if values} or None

    def _collected(self, name: str) -> FeatureSet:
        flat, facts_bytes, layout_bytes = (torch.cat(_pieces(getattr(self, name + part))) for part in _PARTS[:3])
        facts, layout = facts_bytes.numpy(force=True).view(FACTS_DTYPE), layout_bytes.numpy(force=True).view(_LAYOUT)
        widths, firsts = np.unique(layout["width"], return_index=True)
        check_same_width({f"batch {first} of {name}": width for width, first in zip(widths, firsts, strict=True)})
        parts = (flat.cpu() if flat.device.type == "mps" else flat).split([math.prod(each) for each in layout.tolist()])
        features = torch.cat(
            [
                part.clone().view(torch.float32 if size == 4 else torch.float64).view(rows, width)
                for part, (rows, width, size) in zip(parts, layout.tolist(), strict=True)
            ]
        )
        known = self._last_batches.get(name, FeatureSet(features))
        return replace(known, features=features, facts=facts if facts["width"].all() else None)


def _has_rows(batch: Any) -> bool:
    return batch is not None and getattr(batch, "shape", (1,))[:1] != (0,)


def _as_bytes(values: Tensor | np.ndarray) -> Tensor:
    if isinstance(values, Tensor):
        return values.contiguous().flatten().view(torch.uint8)
    return torch.tensor(values.view(np.uint8))


def _pieces(state: Tensor | list[Tensor]) -> list[Tensor]:
    """A state is a list until it has been gathered from all the processes."""
    return [state] if isinstance(state, Tensor) else state
