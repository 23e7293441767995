"""One source in, its features out."""

from typing import Any

import numpy as np

from feature_extractors import (
    EmbedOptions,
    FeatureSet,
    Processes,
    extract,
    to_numpy,
)
from relfit.core.caller import embed_options, warn
from relfit.core.naming import name_source


def embed(
    source: Any,
    **options: Any,
) -> np.ndarray:
    """The features of a set of images. Files are taken in sorted path order, and their features are cached.

    Args:
        source: A folder, an archive, an array file, a pattern, a list of paths, an array, a table, a Dataset or a
            DataLoader.
        extractor: A name, or a module or function that takes RGB floats in [0, 1], (n, 3, height, width).
        weights: A weights file for a named extractor.
        value_range: Black and white, as in (-1, 1). If None, it is inferred once for the whole source. Functions
            that take several sets also take a dict of ranges, by the sets' names or by "reference" and "train".
        recipe: Inception's resizing: "pytorch-fid" (the default), "torch-fidelity", "torchmetrics" or "clean-fid".
        extractor_id: A name for your own extractor, which lets its features be cached.
        device: Where the network runs; by default a GPU, if there is one.
        precision: Of the network: "float32", "bfloat16", "float16", "tf32" for float32 with a GPU's faster products,
            or "fastest". By default, verdicts and `dinov2-layers` use the fastest, and all else float32.
        batch_size: By default, what suits the device.
        workers: Processes or threads that read and decode images. By default, up to one for each core.
        cache: Whether to read and write the feature cache.
        skip_unreadable: Skip and count broken images, rather than refuse them.
        tile: The side of the samples, or their height and width, if the images are grids of them.
        progress: Whether to show progress on stderr.

    Returns:
        A float32 array (n, d).

    Example:
        >>> import numpy, relfit
        >>> images = numpy.random.default_rng(0).random((5, 3, 16, 16))
        >>> relfit.embed(images, extractor="pixels:2", cache=False, progress=False).shape
        (5, 12)
    """
    settings = embed_options(embed, options)
    features, warnings = embed_source(source, settings)
    warn(warnings)
    return to_numpy(features.features)


def embed_source(source: Any, options: EmbedOptions) -> tuple[FeatureSet, list[str]]:
    name = name_source(source, "source").name
    extraction = extract({name: source}, options, processes=Processes.of_command())
    return extraction.sets[name], extraction.warnings
