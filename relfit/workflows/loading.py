"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from feature_extractors import (
    ALONE,
    EmbedOptions,
    FeatureSet,
    Identity,
    InputError,
    Processes,
    Progress,
    StoredMoments,
    choose_device,
    extract,
)
from relfit.core.arrays import as_samples
from relfit.core.caller import isolated
from relfit.core.dependence import neighbour_warnings
from relfit.core.design import independent_count
from relfit.core.naming import name_source
from relfit.core.sets import Paired, Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.validation import MIN_SAMPLES
from relfit.exhibits.memorisation import Memorisation, TrainingSet, find_copies
from relfit.workflows.design import Design
from relfit.workflows.moments import extractor_behind, foreign_moments


def name_sources(models: Mapping[Any, Any], reference: Any, paired: Paired = None) -> Sets[Any]:
    named = {str(name): source for name, source in models.items()}
    return Sets(named, reference, paired, name_source(reference, "reference", named))


@dataclass(frozen=True, eq=False)
class Loaded:
    """The same sets twice: with their names and pictures, and as tensors on the device."""

    sets: Sets[FeatureSet]
    samples: Samples
    train: TrainingSet | None
    identity: Identity | None
    warnings: list[str]


def load(
    sources: Sets[Any],
    options: EmbedOptions,
    processes: Processes = ALONE,
    train: Any = None,
    design: Design | None = None,
    moments: StoredMoments | None = None,
) -> Loaded:
    """`train` is the source of the models' training set. The `moments` stand in for the reference's samples."""
    design, real = design or Design(), sources.reference_name
    train_name = None if train is None else name_source(train, "train", sources.named)
    of_rows: list[tuple[dict[str, np.ndarray], ...]] = []
    extraction = extract(
        ({} if moments else {real: sources.reference})
        | dict(sources.models)
        | ({train_name: train} if train_name else {}),
        options,
        reference=real,
        train=train_name,
        paired=sources.paired_names,
        min_count=MIN_SAMPLES,
        processes=processes,
        moments={real: moments} if moments else None,
        usual_extractor=extractor_behind([moments]) if moments else None,
        check=lambda names: of_rows.append(design.of_rows(sources.holding({real: (), **names}))),
    )
    with isolated():
        tensors, features = on_device(extraction.sets, options.device), dict(extraction.sets)
        if moments:
            tensors[real] = next(iter(tensors.values()))[:0]
            features[real] = FeatureSet(tensors[real])
        sets = sources.holding(features)
        samples = design.applied(of_rows[0], sets, sources.holding(tensors))
        # A model's folders may be prompts. They are classes if the reference has them too.
        known = set(sets.reference.labels)
        classes = {name: each.labels for name, each in sets.named.items() if set(each.labels) <= known}
        warnings = [*neighbour_warnings(samples, classes), *extraction.warnings]
    if moments:
        warnings += foreign_moments({real: moments}, extraction.identity)
    if train_name and real in samples.groups and independent_count(samples, real) < len(samples.reference):
        raise InputError(
            f"train cannot be combined with groups in {real}: the test for copies needs independent real images."
        )
    training = TrainingSet(train_name, features[train_name], tensors[train_name]) if train_name else None
    return Loaded(sets, samples, training, extraction.identity, warnings)


def check_for_copies(
    loaded: Loaded, alpha: float, shuffle: Shuffle, progress: Progress
) -> tuple[dict[str, Memorisation] | None, list[str]]:
    if loaded.train is None:
        return None, []
    return find_copies(loaded.sets, loaded.samples, loaded.train, alpha, shuffle, progress)


def on_device(sets: Mapping[str, FeatureSet], device: Any, min_count: int = MIN_SAMPLES) -> dict[str, Tensor]:
    """The features as tensors on `device`. With none named, tensors stay put and arrays go to a GPU, if any."""
    samples = as_samples({name: each.features for name, each in sets.items()}, min_count=min_count)
    if device is not None or not any(isinstance(each.features, Tensor) for each in sets.values()):
        target = choose_device(device)
        samples = [sample.to("cpu" if target.type == "mps" else target) for sample in samples]
    return dict(zip(sets, samples, strict=True))
