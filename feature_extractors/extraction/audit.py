"""Warnings about sets that would make a comparison unfair: in their samples, their pixels or their files."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.arrays import scale_warnings, to_numpy
from feature_extractors.errors import Caveat, as_caveat, counted
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.decode import describe
from feature_extractors.images.pixel_values import flattened_shape, format_range
from feature_extractors.images.tones import NEARLY_BLACK
from feature_extractors.networks import mnist
from feature_extractors.paths import shared_text
from feature_extractors.sources.folder import ARCHIVE_SUFFIXES, is_part, suffix_of
from feature_extractors.sources.strays import KIND_SHARE, rows_by

_NOTICEABLE = 0.01  # a share of a set
_SERIOUS_INFLATION = 1.1  # which would turn a level of 5% into 6%
# The digit classifier's mean confidence is 0.98 on digits, about 0.7 on a poor generator's, and 0.5 on Fashion-MNIST.
_CONFIDENT_OF_ANY_DIGITS = 0.6

_LOW_CONTRAST = 0.55  # of another set's; a range that is twice too wide gives 0.5
_BRIGHTNESS_GAP = 100

_SPLIT = re.compile(r"(?<![a-z])(train|test|val|dev)(ing|id|idation)?(?![a-z])|(train|test|val)[ab]$")
_SHARD_WORDS = re.compile(r"(?<![a-z])(shard|part|rank|chunk)[-_]?#|#-of-#", re.IGNORECASE)


def audit(sets: Mapping[str, FeatureSet], reference: str | None = None, train: str | None = None) -> list[str]:
    warnings: list[str] = []
    for title, feature_set in sets.items():
        warnings += [_about_set(title, as_caveat(doubt)) for doubt in feature_set.doubts]
        warnings += feature_set.warnings
    warnings += _tone_warnings(sets, reference)
    warnings += _skipped(sets)
    warnings += _repeats(sets, reference, train)
    if reference is not None and reference in sets:
        warnings += _splits(reference, sets[reference].offered or sets[reference].names or [])
    warnings += _provenance(sets)
    if sets:
        name = reference if reference is not None and reference in sets else next(iter(sets))
        warnings += _unsuited_features(name, sets[name], is_reference=name == reference)
    return list(dict.fromkeys(warnings))


def _about_set(name: str, doubt: Caveat) -> Caveat:
    """Shared files call the set by its name, since several sets' paths may have the same last part."""
    if shared_text(doubt.subject) == doubt.subject:
        return doubt
    return Caveat(doubt, doubt.kind, doubt.subject, doubt.serious, shared_text(doubt.replace(doubt.subject, name, 1)))


def _skipped(sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    for name, feature_set in sets.items():
        files = list(feature_set.skipped.values())
        if files:
            listing = ", ".join(files[:5]) + (", …" if len(files) > 5 else "")
            text = f"{name}: skipped {counted(len(files), 'unreadable image')} ({listing})."
            yield Caveat(text, "skipped", name, serious=len(files) >= _NOTICEABLE * len(feature_set))


def _repeats(sets: Mapping[str, FeatureSet], reference: str | None, train: str | None) -> Iterator[str]:
    digests = dict(zip(sets, row_digests(sets.values()), strict=True))
    distinct = {}
    for name, feature_set in sets.items():
        black = _black_rows(feature_set)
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
        repeats = np.delete(rows, firsts)
        if len(repeats) and name != train:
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
    by_pixels = all(feature_set.facts is not None for feature_set in sets)
    return [_digests(feature_set, by_pixels) for feature_set in sets]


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
        shape = flattened_shape(to_numpy(feature_set.features[:: -(-len(feature_set) // 64)]))
        if shape:
            side, channels = shape
            yield (
                f"{name} was taken for features, but its rows look like the pixels of {side} × {side} "
                f"{'grey' if channels == 1 else 'colour'} images. Reshape them, so that a network sees them."
            )
    elif feature_set.identity.network == "mnist":
        confidence = mnist.confidence(feature_set.features)
        if confidence < (mnist.CONFIDENT_OF_REAL_DIGITS if is_reference else _CONFIDENT_OF_ANY_DIGITS):
            yield Caveat(
                f"The images of {name} do not look like MNIST's digits, but the features are a digit classifier's, "
                f"whose confidence in them is only {confidence:.0%}. It may be blind to the models' faults: "
                "choose another with --extractor, such as dinov2-layers.",
                "not digits",
                name,
            )


def _tone_warnings(sets: Mapping[str, FeatureSet], reference: str | None) -> Iterator[str]:
    tones = {name: feature_set.tone for name, feature_set in sets.items() if feature_set.tone}
    spans, means = [tone.white - tone.black for tone in tones.values()], [tone.mean for tone in tones.values()]
    listing = "; ".join(f"{name} from {t.black:.0f} to {t.white:.0f}, mean {t.mean:.0f}" for name, t in tones.items())
    advice = (
        "If a range was misread, as with 12-bit data, masks or [0, 1] for [-1, 1], give that set its own value_range."
    )
    if tones and (min(spans) < _LOW_CONTRAST * max(spans) or max(means) - min(means) > _BRIGHTNESS_GAP):
        dullest = min(tones, key=lambda name: tones[name].white - tones[name].black)
        text = (
            f"As they were read, the sets differ grossly in brightness or contrast (out of 255: {listing}). "
            f"Look at {sets[dullest].name(len(sets[dullest]) // 2)} in {dullest}. {advice}"
        )
        yield Caveat(text, "tone", ", ".join(tones))
    elif tones and max(tone.white for tone in tones.values()) < NEARLY_BLACK:
        yield Caveat(f"As they were read, the images are nearly black (out of 255: {listing}). {advice}", "black")

    ranges = {name: feature_set.value_range for name, feature_set in sets.items() if feature_set.value_range}
    guessed = any(
        bounds == (0, 1) and name != reference and sets[name].range_inferred for name, bounds in ranges.items()
    )
    if guessed and (-1, 1) in ranges.values():
        listing = ", ".join(f"{name} {format_range(bounds)}" for name, bounds in ranges.items())
        yield Caveat(
            f"Pixel values were read in different ranges ({listing}). A pale model in [-1, 1] can pass for "
            "[0, 1]; if that happened, give value_range.",
            "ranges",
            ", ".join(ranges),
        )


def _black_rows(feature_set: FeatureSet) -> np.ndarray:
    """Known by their digests, so no image is read again. Only the commoner sizes are tried."""
    facts = feature_set.facts
    if facts is None:
        return np.empty(0, int)
    sizes = (size for size, _ in Counter(facts[["height", "width"]].tolist()).most_common(8))
    black = np.array([describe(np.zeros((*size, 1), np.uint8)).digest for size in sizes], np.uint64)
    return np.flatnonzero(np.isin(facts["digest"], black))


def _splits(name: str, files: Sequence[str]) -> Iterator[str]:
    """Nearly every file must be in one, so a class or a prompt that is called "train" is no split."""
    matches = [next(filter(None, map(_SPLIT.search, file.lower().split("/"))), None) for file in files]
    splits = rows_by(match and (match[1] or match[3]) for match in matches)
    if len(splits) > 1 and "train" in splits and sum(map(len, splits.values())) >= (1 - KIND_SHARE) * len(files):
        listing = ", ".join(f"{len(rows):,} in {split}" for split, rows in splits.items())
        yield Caveat(
            f"{name}: all its splits were taken for the reference ({listing}), which flatters a model that copies its "
            "training images. Pick the held-out one by its folder or with a pattern, and give the other to --train.",
            "splits",
            name,
        )


def spread_shards(sources: Mapping[str, Any], reference: str | None) -> list[str]:
    """An unquoted pattern becomes one argument for each shard. Shards count from 0 or 1 in steps of one, and
    checkpoints and a LoRA's ranks do not."""
    families: dict[tuple[Path, str], list[str]] = {}
    for name, source in sources.items():
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            if path.exists() and re.search(r"\d", path.name):
                families.setdefault((path.parent, re.sub(r"\d+", "#", path.name)), []).append(name)
    for (folder, template), names in families.items():
        bare_archive = template.startswith("#.") and suffix_of(template) in (*ARCHIVE_SUFFIXES, ".parquet")
        with_reference = reference in names and (is_part(template) or len(names) > 2 or len(names) < len(sources))
        numbers = sorted(
            int(re.findall(r"\d+", re.sub(r"-of-\d+", "", Path(sources[name]).name))[-1]) for name in names
        )
        is_counted = any(
            numbers == list(range(first, first + len(names))) for first in ([0] if "rank" in template else [0, 1])
        )
        if len(names) > 1 and is_counted and (with_reference or bare_archive or _SHARD_WORDS.search(template)):
            listing = ", ".join(names[:3]) + (" and others" if len(names) > 3 else "")
            pattern = template.replace("#", "*")
            return [
                f"{listing} look like shards of one set, but each was taken for a set of its own. "
                f"If the shell expanded a pattern, quote it: '{folder / pattern}'."
            ]
    return []
