"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import (
    ALONE,
    EmbedOptions,
    FeatureSet,
    Identity,
    InputError,
    OpenedSets,
    Processes,
    Progress,
    Sampler,
    StoredMoments,
    choose_device,
)
from relfit.core.arrays import as_samples
from relfit.core.caller import isolated
from relfit.core.columns import independent_count, with_checked_columns
from relfit.core.dependence import neighbour_warnings
from relfit.core.naming import name_source
from relfit.core.sets import Paired, Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.validation import MIN_SAMPLES
from relfit.exhibits.memorisation import Memorisation, TrainingSet, find_copies
from relfit.workflows.column_options import ColumnOptions
from relfit.workflows.moments import extractor_behind, foreign_moments


def name_sources(models: Mapping[Any, Any], reference: Any, paired: Paired = None) -> Sets[Any]:
    named = {str(name): source for name, source in models.items()}
    if paired is None and _share_latents(list(named.values())):
        paired = "models"
    return Sets(named, reference, paired, name_source(reference, "reference", named))


def _share_latents(sources: Sequence[Any]) -> bool:
    if len(sources) < 2 or not all(isinstance(each, Sampler) and each.latent_shape for each in sources):
        return False
    return len({each.sampling(0) for each in sources}) == 1


@dataclass(frozen=True, eq=False)
class Loaded:
    """The same sets twice: with their names and pictures, and as tensors on the device."""

    sets: Sets[FeatureSet]
    samples: Samples
    train: TrainingSet | None
    identity: Identity | None
    find_warnings: Callable[[], list[str]]  # on demand, since most looks are never reported

    def of_models(self, names: Collection[str]) -> "Loaded":
        return replace(self, sets=self.sets.of_models(names), samples=self.samples.of_models(names))


class Loader:
    """Opens and checks the sources when it is made, and then loads all their rows or some.

    `train` is the source of the models' training set. The `moments` stand in for the reference's samples.
    """

    def __init__(
        self,
        sources: Sets[Any],
        options: EmbedOptions,
        processes: Processes = ALONE,
        *,
        train: Any = None,
        design: ColumnOptions | None = None,
        moments: StoredMoments | None = None,
        seed: int = 0,
    ) -> None:
        real = sources.reference_name
        self.sources, self._device, self._design, self._moments = (
            sources,
            options.device,
            design or ColumnOptions(),
            moments,
        )
        self._train = None if train is None else name_source(train, "train", sources.named)
        self._opened = OpenedSets(
            ({} if moments else {real: sources.reference})
            | dict(sources.models)
            | ({self._train: train} if self._train else {}),
            options,
            reference=real,
            train=self._train,
            paired=sources.paired_names,
            min_count=MIN_SAMPLES,
            processes=processes,
            moments={real: moments} if moments else None,
            usual_extractor=extractor_behind([moments]) if moments else None,
            seed=seed,
        )
        names = {name: each.names for name, each in self._opened.supplies.items()}
        self._names = sources.holding({real: (), **names})
        self._of_rows = self._design.of_rows(self._names)
        if self._train and independent_count(self.offered, real) < len(self.offered.reference):
            raise InputError(
                f"train cannot be combined with groups in {real}: the test for copies needs independent real images."
            )

    @property
    def has_labels(self) -> bool:
        return self._design.labels is not None

    @cached_property
    def offered(self) -> Samples:
        """Every row on offer, without any features, with partners at the same places and with their groups."""
        rows = self._names.map(lambda names: torch.empty(len(names), 0))
        groups = {name: each[self._source_rows(name, slice(None))] for name, each in self._of_rows[0].items()}
        return with_checked_columns(rows, groups, None)

    def load(self, rows: Mapping[str, np.ndarray | None] | None = None) -> Loaded:
        """Of the reference and the models that `rows` names, those of the `offered` rows; None means all."""
        sources, real, moments = self.sources, self.sources.reference_name, self._moments
        wanted = None
        if rows is not None:
            sources = sources.of_models(name for name in sources.models if name in rows)
            named = [name for name in self._opened.supplies if name in rows or name == self._train]
            wanted = {name: None if rows.get(name) is None else self._source_rows(name, rows[name]) for name in named}
        extraction = self._opened.extract(wanted)
        with isolated():
            tensors, features = on_device(extraction.sets, self._device), dict(extraction.sets)
            if moments:
                tensors[real] = next(iter(tensors.values()))[:0]
                features[real] = FeatureSet(tensors[real])
            sets = sources.holding(features)
            samples = self._design.applied(self._of_rows, sets, sources.holding(tensors))

        @isolated()
        def find_warnings() -> list[str]:
            foreign = foreign_moments({real: moments}, extraction.identity) if moments else []
            return [*dependence_warnings(sets, samples), *extraction.warnings, *foreign]

        training = TrainingSet(self._train, features[self._train], tensors[self._train]) if self._train else None
        return Loaded(sets, samples, training, extraction.identity, find_warnings)

    def _source_rows(self, name: str, places: Any) -> Any:
        return self._opened.pair_orders[name][places] if name in self._opened.pair_orders else places


def dependence_warnings(sets: Sets[FeatureSet], samples: Samples) -> tuple[str, ...]:
    """A model's folders may be prompts. They are classes if the reference has them too."""
    known = set(sets.reference.labels)
    return neighbour_warnings(
        samples, {name: each.labels for name, each in sets.named.items() if set(each.labels) <= known}
    )


def check_for_copies(
    loaded: Loaded, alpha: float, shuffle: Shuffle, progress: Progress, processes: Processes, families: float = 1
) -> tuple[dict[str, Memorisation], list[str]]:
    if loaded.train is None:
        return {}, []
    return find_copies(loaded.sets, loaded.samples, loaded.train, alpha, shuffle, progress, families, processes)


def on_device(sets: Mapping[str, FeatureSet], device: Any, min_count: int = MIN_SAMPLES) -> dict[str, Tensor]:
    """The features as tensors on `device`. With none named, tensors stay put and arrays go to a GPU, if any."""
    samples = as_samples({name: each.features for name, each in sets.items()}, min_count=min_count)
    if device is not None or not any(isinstance(each.features, Tensor) for each in sets.values()):
        target = choose_device(device)
        samples = [sample.to("cpu" if target.type == "mps" else target) for sample in samples]
    return dict(zip(sets, samples, strict=True))
