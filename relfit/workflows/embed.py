"""Embedding, as the Python API offers it and as the tests need it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from feature_extractors.extraction.audit import audit
from feature_extractors.extraction.loading import EmbeddingJob
from feature_extractors.feature_set import FeatureSet, to_numpy
from feature_extractors.images.pixel_values import ValueRange
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import choose_device
from feature_extractors.storage.atomic import PathLike
from relfit.core.naming import name_source
from relfit.core.validation import MIN_SAMPLES, as_samples, warn


def embed(
    source: Any,
    *,
    extractor: Any = "auto",
    weights: PathLike | None = None,
    value_range: ValueRange | None = None,
    **options: Any,
) -> np.ndarray:
    """The features of a set of images, (n, d). Files are taken in sorted path order.

    Args:
        source: A folder, an archive, an array file, an array or tensor, a Dataset or a DataLoader.
        extractor: A name, or a module or function that takes RGB floats in [0, 1], (n, 3, height, width).
        weights: A weights file for a named extractor.
        value_range: Black and white of float images. If None, it is inferred once for the whole source.
        **options: The other fields of `feature_extractors.options.EmbedOptions`.
    """
    name = name_source(source, "source")
    settings = EmbedOptions(extractor=extractor, weights=weights, value_range=value_range, **options)
    sets = EmbeddingJob({name: source}, settings).run()
    warn(audit(sets))
    return to_numpy(sets[name].features)


def on_device(sets: Mapping[str, FeatureSet], device: Any, min_count: int = MIN_SAMPLES) -> dict[str, Tensor]:
    """The features as tensors on `device`. With none named, tensors stay put and arrays go to a GPU, if any."""
    samples = as_samples({name: embedding.features for name, embedding in sets.items()}, min_count=min_count)
    if device is not None or not any(isinstance(embedding.features, Tensor) for embedding in sets.values()):
        target = choose_device(device)
        samples = [sample.to("cpu" if target.type == "mps" else target) for sample in samples]
    return dict(zip(sets, samples, strict=True))
