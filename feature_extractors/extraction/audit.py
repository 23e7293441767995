"""Warnings about sets of images that would make a comparison unfair."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np

from feature_extractors.feature_set import FeatureSet, to_numpy


def audit(sets: Mapping[str, FeatureSet], reference: str | None = None, train: str | None = None) -> list[str]:
    warnings = [warning for embedding in sets.values() for warning in embedding.warnings]
    warnings += _skipped(sets)
    warnings += _repeats(sets, reference, train)
    described = {name: embedding.facts for name, embedding in sets.items() if embedding.facts is not None}
    warnings += _compression(described)
    warnings += _resolution(described)
    warnings += _value_ranges(sets)
    warnings += _provenance(sets)
    return list(dict.fromkeys(warnings))


def _skipped(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    for name, embedding in sets.items():
        if files := list(embedding.skipped.values()):
            listing = ", ".join(files[:5]) + (", …" if len(files) > 5 else "")
            yield f"{name}: skipped {len(files):,} unreadable image{'s' * (len(files) > 1)} ({listing})."


def _repeats(sets: Mapping[str, FeatureSet], reference: str | None, train: str | None) -> Iterator[str]:
    distinct = dict(zip(sets, map(np.unique, row_digests(sets.values())), strict=True))
    for name, embedding in sets.items():
        if name != train and (repeats := len(embedding) - len(distinct[name])):
            yield (
                f"{name}: {repeats:,} of {len(embedding):,} samples are exact duplicates of others. Unless the "
                "source really repeats itself, copies count as new evidence and make p-values too small."
            )
    for first, second in combinations(sets, 2):
        shared = len(np.intersect1d(distinct[first], distinct[second], assume_unique=True))
        if shared and train in (first, second):
            other = second if first == train else first
            yield f"{other} shares {shared:,} identical sample{'s' * (shared > 1)} with the training set" + (
                ", so it is not held out, and flatters a model that copies." if other == reference else "."
            )
        elif shared == len(distinct[first]) == len(distinct[second]):
            yield f"{first} and {second} hold the same samples: one set seems to have been given twice."
        elif shared and reference in (first, second):
            model = second if first == reference else first
            yield (
                f"{model} shares {shared:,} identical sample{'s' * (shared > 1)} with the reference, which "
                "flatters it. Use reference images that the model has not seen."
            )


def row_digests(sets: Collection[FeatureSet]) -> list[np.ndarray]:
    """A number for each row, equal for equal rows: from their pixels if all are known, else from their features."""
    by_pixels = all(each.facts is not None for each in sets)
    return [_digests(each, by_pixels) for each in sets]


def _digests(embedding: FeatureSet, by_pixels: bool) -> np.ndarray:
    if by_pixels and embedding.facts is not None:
        return embedding.facts["digest"]
    rows = np.ascontiguousarray(to_numpy(embedding.features))
    return np.frombuffer(b"".join(hashlib.sha1(row, usedforsecurity=False).digest()[:8] for row in rows), "<u8")


def _compression(facts: Mapping[str, np.ndarray]) -> Iterator[str]:
    shares = {name: float(table["jpeg"].mean()) for name, table in facts.items()}
    if shares and max(shares.values()) - min(shares.values()) > 0.05:
        listing = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        yield (
            f"The sets differ in how much of them is JPEG ({listing}). Networks see compression artefacts, "
            "so the file format may decide the result. Save all sets the same way."
        )


def _resolution(facts: Mapping[str, np.ndarray]) -> Iterator[str]:
    sizes = {name: _usual_size(table) for name, table in facts.items()}
    if len(set(sizes.values())) > 1:
        listing = ", ".join(f"{name} {size}" for name, size in sizes.items())
        yield (
            f"The sets differ in resolution ({listing}). Resizing leaves traces in the features, "
            "so bring all sets to one size in the same way."
        )


def _usual_size(facts: np.ndarray) -> str:
    (((width, height), count),) = Counter(facts[["width", "height"]].tolist()).most_common(1)
    if count > len(facts) / 2:
        return f"{width} × {height}"
    side = np.median(np.minimum(facts["width"], facts["height"]))
    return f"mixed sizes around {2 ** round(np.log2(side))} pixels"


def _value_ranges(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    ranges = {name: embedding.value_range for name, embedding in sets.items() if embedding.value_range}
    if {(0, 1), (-1, 1)} <= set(ranges.values()):
        listing = ", ".join(f"{name} [{low:g}, {high:g}]" for name, (low, high) in ranges.items())
        yield (
            f"Pixel values were read in different ranges ({listing}). A pale model in [-1, 1] can pass for "
            "[0, 1]; if that happened, give value_range."
        )


def _provenance(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    unknown = [name for name, embedding in sets.items() if embedding.identity is None]
    known = next((embedding.identity for embedding in sets.values() if embedding.identity), None)
    if unknown and known:
        yield (
            f"No extractor is recorded for {', '.join(unknown)}. The comparison holds only if those features "
            f"come from {known} too."
        )
