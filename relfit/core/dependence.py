"""Noticing rows that are not independent, as several images for one prompt are not.

Two rows' likeness is their cosine about the set's mean, which is zero on average for independent ones. Groups show as
likeness between neighbours, between rows a fixed distance apart, or between files whose names share a part. Large
groups are taken for classes, whose order does no harm.
"""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from feature_extractors import Caveat, FeatureSet
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.group_patterns import guesses, ids_in
from relfit.core.sets import Samples, Sets, group_ids
from relfit.core.tiles import row_products

_MOST_ROWS = 65_536
_DIRECTIONS = 64
_LARGEST_GROUP = 24
_FEW_CLASSES = 15
_ALIKE = 0.25  # a list of related prompts, with one image each, reaches 0.18
_ALIKE_BY_NAME = 0.1
_STANDARD_ERRORS = 4.5
_STANDARD_ERRORS_AT_ANY_LAG = 5.5
_FADED = 0.25  # of the neighbours' likeness, some twenty rows on


class _Evidence(NamedTuple):
    rows: str  # which ones are alike
    example: str = ""
    patterns: tuple[str, str] | None = None  # that pick the groups from the names, loosely and strictly


class _Order(NamedTuple):
    rows: str
    groups: float  # about how many there are


def undeclared_groups(
    sets: Sets[FeatureSet], samples: Samples, pattern: re.Pattern[str] | None = None
) -> tuple[str, ...]:
    files = {name: feature_set.names or () for name, feature_set in sets.named.items()}
    return dependence_warnings(samples, _classes_of(sets), files, pattern)


def with_groups_from_names(sets: Sets[FeatureSet], samples: Samples) -> Samples:
    """Models get the groups that `undeclared_groups` finds in their files' names, and warns of."""
    classes, groups = _classes_of(sets) | dict(samples.labels), dict(samples.groups)
    for name, model in sets.models.items():
        if name not in groups and model.names:
            points = _directions(samples.models[name][:_MOST_ROWS], classes.get(name, ()))
            evidence = _by_name(points, _chance(points), model.names[:_MOST_ROWS])
            if evidence and evidence.patterns:
                groups[name] = group_ids(np.array(ids_in(model.names, re.compile(evidence.patterns[0])), str))
    return samples.with_columns(groups=groups)


def _classes_of(sets: Sets[FeatureSet]) -> dict[str, Any]:
    """A model's folders may be prompts. They are classes if the reference has them too."""
    known = set(() if sets.moments else sets.reference.labels)
    return {name: feature_set.labels for name, feature_set in sets.named.items() if set(feature_set.labels) <= known}


def dependence_warnings(
    samples: Samples,
    classes: Mapping[str, Any] | None = None,
    files: Mapping[str, Sequence[str]] | None = None,
    pattern: re.Pattern[str] | None = None,
) -> tuple[str, ...]:
    """Checks the sets that have no groups, allowing for their `classes`. `pattern` picked the others' groups."""
    known, files, real = {**(classes or {}), **samples.labels}, files or {}, samples.reference_name
    suspects, reference_has_classes = dict[str, _Evidence](), False
    for name in (name for name in samples.reference_first if name not in samples.groups):
        points = _directions(samples.named[name][:_MOST_ROWS], known.get(name, ()))
        chance = _chance(points)
        in_order, by_name = _in_order(points, chance), _by_name(points, chance, files.get(name, ())[:_MOST_ROWS])
        # A few runs in real data are its classes, and so are the models' then.
        if in_order and in_order.groups <= _FEW_CLASSES and (name == real or reference_has_classes):
            reference_has_classes = True
        elif in_order and not by_name:
            suspects[name] = _Evidence(in_order.rows)
        if by_name:
            suspects[name] = by_name._replace(rows=in_order.rows) if in_order else by_name
    if not suspects:
        return ()
    by_rows: dict[str, list[str]] = {}
    for name, evidence in suspects.items():
        by_rows.setdefault(evidence.rows, []).append(str(name))
    where = ", and in ".join(f"{' and '.join(names)}, {rows}" for rows, names in by_rows.items())
    example = next(
        (
            f" Two such files of {name} are {evidence.example}."
            for name, evidence in suspects.items()
            if evidence.example
        ),
        "",
    )
    advice = "Say which belong together, with groups or --group-by. If they are classes, give them as labels."
    if suggestion := _suggestion(suspects, files, real, pattern):
        advice = f"Add --group-by {shlex.quote(suggestion)}, or in Python pass that expression as groups."
    text = (
        f"In {where} are far more alike than chance, as several images for one prompt, video or patient are.{example} "
        f"Counted as independent, they often give equal models a winner. {advice}"
    )
    return (Caveat(text, "dependent rows", ", ".join(map(str, suspects))),)


def alike_ratings(ratings: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The same search among each model's ratings, in their order. Their likeness is the correlation of their ranks."""
    for name, values in ratings.items():
        ranks = scipy.stats.rankdata(values[:_MOST_ROWS])
        if len(ranks) >= MIN_SAMPLES and ranks.std() > 0:
            evidence = _in_order(torch.from_numpy((ranks - ranks.mean()) / ranks.std())[:, None], 1.0)
            if evidence:  # one number a row is too noisy to tell how many groups there are
                return (
                    f"In the ratings of {name}, {evidence.rows} are far more alike than chance, as several images for "
                    "one prompt are. Counted as independent, they often give equal models a winner. Add a column that "
                    "tells the prompt and name it with --key, or in Python pass groups.",
                )
    return ()


def _directions(sample: Tensor, classes: Any) -> Tensor:
    """Each row's from the mean of its set or its class, in few enough dimensions to be quick."""
    if sample.shape[1] > _DIRECTIONS:
        axes = np.random.default_rng(0).standard_normal((sample.shape[1], _DIRECTIONS), np.float32)
        sample = row_products(sample, torch.from_numpy(axes).T.to(sample))
    points = sample.cpu()
    rounding, points = 64 * torch.finfo(points.dtype).eps * points.norm(dim=1, keepdim=True), points - points.mean(0)
    if len(classes):
        _, members, sizes = np.unique(classes[: len(points)], return_inverse=True, return_counts=True)
        points -= (_sums(points, members) / torch.from_numpy(sizes)[:, None])[members]
    lengths = points.norm(dim=1, keepdim=True)
    points /= lengths.masked_fill(lengths <= rounding, torch.inf)  # the rows of a collapsed set have no direction
    return points.sub_(points.mean(0)).float()


def _sums(points: Tensor, members: np.ndarray) -> Tensor:
    return points.new_zeros(members.max() + 1, points.shape[1]).index_add_(0, torch.from_numpy(members), points)


def _chance(points: Tensor) -> float:
    """The standard deviation of two independent rows' likeness."""
    return float((points.T @ points).norm()) / len(points)


def _in_order(points: Tensor, chance: float) -> _Order | None:
    count, length = len(points), scipy.fft.next_fast_len(2 * len(points), real=True)
    spectrum = torch.view_as_real(torch.fft.rfft(points.T, length)).square_().sum(0).sum(1).numpy()
    pairs = count - np.arange(count)
    likeness, noise = scipy.fft.irfft(spectrum, length)[:count] / pairs, chance / np.sqrt(pairs)  # by lag

    # Within runs of one length it falls in a straight line, from the groups' own likeness to zero at that length.
    if likeness[1] > _STANDARD_ERRORS * noise[1]:
        in_a_group = likeness[1] + max(0, likeness[1] - likeness[2])
        has_faded = likeness[min(16, count // 3) : min(_LARGEST_GROUP, count // 2)].mean() < _FADED * likeness[1]
        bend = likeness[[1, 12, 23]] @ [1, -2, 1] if count > 48 else 0  # classes around the groups add only a line
        if (in_a_group >= _ALIKE and has_faded) or bend >= max(0.8 * _ALIKE, _STANDARD_ERRORS * 6**0.5 * noise[1]):
            run = 1 + 2 * likeness[1:_LARGEST_GROUP].clip(0).sum() / in_a_group
            return _Order("neighbouring rows", count / run if has_faded else count)

    lags = np.arange(2, count // 2 + 1)
    peaks = likeness[lags] - np.maximum(likeness[lags - 1], likeness[lags + 1]).clip(0)
    if not (peaks >= np.maximum(_ALIKE, _STANDARD_ERRORS_AT_ANY_LAG * noise[lags])).any():
        return None
    period = lags[np.argmax(peaks >= peaks.max() / 2)]
    group_size = 1 + 2 * (likeness * pairs)[period::period].sum() / count / likeness[period]
    return _Order(f"rows that are {period:,} apart", count / group_size) if group_size <= _LARGEST_GROUP else None


def _by_name(points: Tensor, chance: float, files: Sequence[str]) -> _Evidence | None:
    """Of the guesses that the features confirm, the one whose groups would mislead a test the most."""
    best, most = None, 0.0
    for patterns in guesses(files) if files else ():
        ids = ids_in(files, re.compile(patterns[0]))
        if not all(ids):
            continue
        _, members, sizes = np.unique(np.array(ids), return_inverse=True, return_counts=True)
        pairs = int(sizes @ (sizes - 1))
        if not len(points) / 4 <= pairs < _LARGEST_GROUP * len(points):
            continue
        total = float(_sums(points, members).square().sum() - points.square().sum())
        if total > max(most, _ALIKE_BY_NAME * pairs, _STANDARD_ERRORS_AT_ANY_LAG * chance * (2 * pairs) ** 0.5):
            example = " and ".join(files[row] for row in np.flatnonzero(members == sizes.argmax())[:2])
            best, most = _Evidence("files whose names share a part", example, patterns), total
    return best


def _suggestion(
    suspects: Mapping[str, _Evidence], files: Mapping[str, Sequence[str]], reference: str, given: re.Pattern[str] | None
) -> str | None:
    """One expression for all the sets. It must match all of a set or none, and make no groups of a sound reference."""
    patterns = [evidence.patterns for evidence in suspects.values() if evidence.patterns]
    for forms in zip(*patterns, strict=True) if len(patterns) == len(suspects) else ():
        pattern = re.compile("|".join(dict.fromkeys([*([given.pattern] if given else []), *forms])))
        ids = {name: ids_in(paths, pattern) for name, paths in files.items()}
        of_reference = [] if reference in suspects or given else list(filter(None, ids.get(reference, ())))
        if all(all(matches) or not any(matches) for matches in ids.values()) and 2 * len(set(of_reference)) >= len(
            of_reference
        ):
            return pattern.pattern
    return None
