"""Warnings about sets of images that would make a comparison unfair."""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np
import torch

from feature_extractors.arrays import scale_warnings, to_numpy
from feature_extractors.errors import Caveat, as_caveat, counted
from feature_extractors.extraction.audit_files import stray_warnings
from feature_extractors.extraction.audit_pixels import black_rows, format_warnings, tone_warnings
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.smoothness import flattened_shape
from feature_extractors.paths import shared_text

_NOTICEABLE = 0.01  # a share of a set
_SERIOUS_INFLATION = 1.1  # which would turn a level of 5% into 6%
# The digit classifier's mean confidence is 0.98 on digits, about 0.7 on a poor generator's, and 0.5 on Fashion-MNIST.
_CONFIDENT_OF_REAL_DIGITS = 0.85
_CONFIDENT_OF_ANY_DIGITS = 0.6


def audit(sets: Mapping[str, FeatureSet], reference: str | None = None, train: str | None = None) -> list[str]:
    warnings: list[str] = []
    for title, feature_set in sets.items():
        warnings += [_about_set(title, as_caveat(doubt)) for doubt in feature_set.doubts]
        warnings += feature_set.warnings
    warnings += tone_warnings(sets, reference)
    warnings += _skipped(sets)
    warnings += _repeats(sets, reference, train)
    warnings += format_warnings(sets)
    warnings += (
        warning for name, each in sets.items() for warning in stray_warnings(name, each, is_reference=name == reference)
    )
    warnings += _provenance(sets)
    if sets:
        name = reference if reference in sets else next(iter(sets))
        warnings += _unsuited_features(str(name), sets[str(name)], is_reference=name == reference)
    return list(dict.fromkeys(warnings))


def _about_set(name: str, doubt: Caveat) -> Caveat:
    """Shared files call the set by its name, since several sets' paths may have the same last part."""
    if shared_text(doubt.subject) == doubt.subject:
        return doubt
    return Caveat(doubt, doubt.kind, doubt.subject, doubt.serious, shared_text(doubt.replace(doubt.subject, name, 1)))


def _skipped(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    for name, feature_set in sets.items():
        if files := list(feature_set.skipped.values()):
            listing = ", ".join(files[:5]) + (", …" if len(files) > 5 else "")
            text = f"{name}: skipped {counted(len(files), 'unreadable image')} ({listing})."
            yield Caveat(text, "skipped", name, serious=len(files) >= _NOTICEABLE * len(feature_set))


def _repeats(sets: Mapping[str, FeatureSet], reference: str | None, train: str | None) -> Iterator[str]:
    digests = dict(zip(sets, row_digests(sets.values()), strict=True))
    distinct = {}
    for name, feature_set in sets.items():
        black = black_rows(feature_set)
        if len(black) and name != train:
            yield Caveat(
                f"{name}: {len(black):,} of {len(feature_set):,} images are all black, such as "
                f"{feature_set.name(black[0])}. A safety checker or an overflow does that. They count as samples.",
                "black images",
                name,
                serious=len(black) >= _NOTICEABLE * len(feature_set),
            )
        rows, digests[name] = np.delete(np.arange(len(feature_set)), black), np.delete(digests[name], black)
        distinct[name], firsts = np.unique(digests[name], return_index=True)
        if name != train and len(repeats := np.delete(rows, firsts)):
            yield Caveat(
                f"{name}: {len(repeats):,} of {len(feature_set):,} samples are exact duplicates of others, such as "
                f"{feature_set.name(repeats[0])}. Unless the source really repeats itself, copies count as new "
                "evidence and make p-values too small.",
                "duplicates",
                name,
                serious=_inflation(digests[name]) >= _SERIOUS_INFLATION,
            )
    for first, second in combinations(sets, 2):
        shared = len(np.intersect1d(distinct[first], distinct[second], assume_unique=True))
        if shared and train in (first, second):
            other = second if first == train else first
            text = f"{other} shares {counted(shared, 'identical sample')} with the training set"
            ending = ", so it is not held out, and flatters a model that copies." if other == reference else "."
            yield Caveat(text + ending, "in the training set", other)
        elif shared == len(distinct[first]) == len(distinct[second]):
            text = f"{first} and {second} hold the same samples: one set seems to have been given twice."
            yield Caveat(text, "given twice", f"{first}, {second}")
        elif shared and reference in (first, second):
            model = second if first == reference else first
            yield Caveat(
                f"{model} shares {counted(shared, 'identical sample')} with the reference, which "
                "flatters it. Use reference images that the model has not seen.",
                "in the reference",
                model,
                serious=shared >= _NOTICEABLE * len(sets[model]),
            )


def _inflation(digests: np.ndarray) -> float:
    """By how much the copies multiply the variance of a mean."""
    return float(np.square(np.unique(digests, return_counts=True)[1]).sum() / len(digests))


def row_digests(sets: Collection[FeatureSet]) -> list[np.ndarray]:
    """A number for each row, equal for equal rows: from their pixels if all are known, else from their features."""
    by_pixels = all(each.facts is not None for each in sets)
    return [_digests(each, by_pixels) for each in sets]


def _digests(feature_set: FeatureSet, by_pixels: bool) -> np.ndarray:
    if by_pixels and feature_set.facts is not None:
        return feature_set.facts["digest"]
    rows = np.ascontiguousarray(to_numpy(feature_set.features))
    return np.frombuffer(b"".join(hashlib.sha1(row, usedforsecurity=False).digest()[:8] for row in rows), "<u8")


def _provenance(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    unknown = [name for name, feature_set in sets.items() if feature_set.identity is None]
    known = next((feature_set.identity for feature_set in sets.values() if feature_set.identity), None)
    if unknown and known:
        yield (
            f"No extractor is recorded for {', '.join(unknown)}. The comparison holds only if those features "
            f"come from {known} too."
        )


def _unsuited_features(name: str, feature_set: FeatureSet, *, is_reference: bool) -> Iterator[str]:
    if feature_set.columns is not None:
        yield from scale_warnings(feature_set.features, feature_set.columns)
    elif feature_set.identity is None:
        if shape := flattened_shape(to_numpy(feature_set.features[:: -(-len(feature_set) // 64)])):
            side, channels = shape
            yield (
                f"{name} was taken for features, but its rows look like the pixels of {side} × {side} "
                f"{'grey' if channels == 1 else 'colour'} images. Reshape them, so that a network sees them."
            )
    elif feature_set.identity.network == "mnist":
        confidence = float(torch.as_tensor(feature_set.features, device="cpu").float().softmax(1).amax(1).mean())
        if confidence < (_CONFIDENT_OF_REAL_DIGITS if is_reference else _CONFIDENT_OF_ANY_DIGITS):
            yield Caveat(
                f"The images of {name} do not look like MNIST's digits, but the features are a digit classifier's, "
                f"whose confidence in them is only {confidence:.0%}. It may be blind to the models' faults: "
                "choose another with --extractor, such as inception or pixels.",
                "not digits",
                name,
            )
