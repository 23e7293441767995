"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from feature_extractors import (
    ALONE,
    EmbedOptions,
    FeatureSet,
    Identity,
    Processes,
    Progress,
    choose_device,
    extract,
)
from relfit.core.arrays import as_samples
from relfit.core.caller import isolated
from relfit.core.naming import name_source
from relfit.core.sets import Paired, Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.validation import MIN_SAMPLES
from relfit.exhibits.memorisation import Memorisation, TrainingSet, find_copies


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


def load(sources: Sets[Any], options: EmbedOptions, processes: Processes = ALONE, train: Any = None) -> Loaded:
    """`train` is the source of the models' training set."""
    train_name = None if train is None else name_source(train, "train", sources.named)
    extraction = extract(
        {sources.reference_name: sources.reference, **sources.models, **({train_name: train} if train_name else {})},
        options,
        reference=sources.reference_name,
        train=train_name,
        paired=sources.paired_names,
        min_count=MIN_SAMPLES,
        processes=processes,
    )
    with isolated():
        tensors = on_device(extraction.sets, options.device)
    training = TrainingSet(train_name, extraction.sets[train_name], tensors[train_name]) if train_name else None
    sets, samples = sources.holding(extraction.sets), sources.holding(tensors)
    return Loaded(sets, samples, training, extraction.identity, extraction.warnings)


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
