"""Files and dicts that hold only a mean and a covariance, as most published references do."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from feature_extractors import (
    ARRAY_KEYS,
    BLOCK_OF_DIMS,
    Identity,
    StoredMoments,
    arrays_beside_moments,
    as_remark,
    load_moments,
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
    """Other tools' moments record no network, but they come from Inception, and their width names the layer."""
    return next((f"inception:{len(m.mean)}" for m in stored if len(m.mean) in BLOCK_OF_DIMS), None)


def foreign_moments(stored: Mapping[str, StoredMoments], identity: Identity | None) -> list[str]:
    if identity is None or identity.is_inception:
        return []
    foreign = (name for name, moments in stored.items() if moments.identity is None)
    return [f"{name} records no extractor; its moments must come from {identity} too." for name in foreign]


def taken_as_exact(name: str, moments: StoredMoments) -> str:
    text = f"{name} holds only a mean and a covariance, which were taken as exact. Only Rel-FID was run."
    if moments.count is None or moments.count >= _ROWS_PER_FEATURE * len(moments.mean):
        return as_remark(text)
    return (
        f"{text} They come from only {moments.count:,} images for {len(moments.mean):,} features, and the error in "
        "them favours a model with less variety. Give the images themselves."
    )
