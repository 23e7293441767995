"""Files and dicts that hold only a mean and a covariance, as most published references do."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from feature_extractors import (
    ARRAY_KEYS,
    BLOCK_OF_DIMS,
    Extraction,
    FeatureSet,
    StoredMoments,
    arrays_beside_moments,
    as_remark,
    load_moments,
    to_numpy,
)
from relfit.core.sets import Sets

_ROWS_PER_FEATURE = 10


def holds_only_moments(source: Any) -> bool:
    others = arrays_beside_moments(source)
    return others is not None and others.isdisjoint(ARRAY_KEYS)


def with_loaded_moments(sources: Sets[Any]) -> Sets[Any]:
    only_moments = holds_only_moments(sources.reference)
    return replace(sources, reference=load_moments(sources.reference)) if only_moments else sources


def extractor_behind(stored: Iterable[StoredMoments]) -> str | None:
    """Other tools' moments record no network, but most come from Inception, and their width names the layer."""
    return next((f"inception:{len(m.mean)}" for m in stored if len(m.mean) in BLOCK_OF_DIMS), None)


def foreign_moments(stored: Mapping[str, StoredMoments], extraction: Extraction) -> list[str]:
    identity = extraction.identity
    unknown = {name: moments for name, moments in stored.items() if moments.identity is None}
    if identity is None:
        return []
    if not identity.is_inception:
        return [f"{name} records no extractor; its moments must come from {identity} too." for name in unknown]
    return [
        f"{name} records no extractor, and its means bear no likeness to those that {identity.network} gives. "
        "It probably comes from another network: name that one with --extractor."
        for name, moments in unknown.items()
        if extraction.sets and not any(_alike(moments, feature_set) for feature_set in extraction.sets.values())
    ]


def _alike(moments: StoredMoments, features: FeatureSet) -> bool:
    """A network has its large and its small features, whatever the images, and another network has others."""
    stored, computed = (means.argsort().argsort() for means in (moments.mean, to_numpy(features.features).mean(0)))
    return np.corrcoef(stored, computed)[0, 1] > min(
        0.2, 3 / len(moments.mean) ** 0.5
    )  # three standard errors of chance


def taken_as_exact(name: str, moments: StoredMoments) -> str:
    text = f"{name} holds only a mean and a covariance, which were taken as exact. Only Rel-FID was run."
    if moments.count is None or moments.count >= _ROWS_PER_FEATURE * len(moments.mean):
        return as_remark(text)
    return (
        f"{text} They come from only {moments.count:,} images for {len(moments.mean):,} features, and the error in "
        "them favours a model with less variety. Give the images themselves."
    )
