"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from feature_extractors import ALONE, EmbedOptions, Extraction, FeatureSet, Processes, choose_device, extract
from relfit.core.arrays import as_samples
from relfit.core.naming import name_source
from relfit.core.sets import Paired, Sets
from relfit.core.validation import MIN_SAMPLES


def name_sources(models: Mapping[Any, Any], reference: Any, paired: Paired = None) -> Sets[Any]:
    named = {str(name): source for name, source in models.items()}
    return Sets(named, reference, paired, name_source(reference, "reference", named))


def load(
    sources: Sets[Any], options: EmbedOptions, processes: Processes = ALONE
) -> tuple[Sets[FeatureSet], Extraction]:
    extraction = extract(
        {sources.reference_name: sources.reference, **sources.models},
        options,
        reference=sources.reference_name,
        paired=sources.paired_names,
        min_count=MIN_SAMPLES,
        processes=processes,
    )
    return sources.holding(extraction.sets), extraction


def on_device(sets: Mapping[str, FeatureSet], device: Any, min_count: int = MIN_SAMPLES) -> dict[str, Tensor]:
    """The features as tensors on `device`. With none named, tensors stay put and arrays go to a GPU, if any."""
    samples = as_samples({name: each.features for name, each in sets.items()}, min_count=min_count)
    if device is not None or not any(isinstance(each.features, Tensor) for each in sets.values()):
        target = choose_device(device)
        samples = [sample.to("cpu" if target.type == "mps" else target) for sample in samples]
    return dict(zip(sets, samples, strict=True))
