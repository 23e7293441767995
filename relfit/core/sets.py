"""The models, the reference and how they were sampled: which rows share a pair, a group or a class."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from feature_extractors import InputError, StoredMoments, is_array, to_numpy
from relfit.core.arrays import check_choice

Paired = Literal["models", "all"] | bool | None
# A set's independent units: each row's group, or a name that it shares with the sets whose row i is the same unit.
# With None, each row is a unit of its own.
Units = Tensor | str | None
Column = Mapping[str, np.ndarray]  # by set, one value for each row; a set may have none
T = TypeVar("T")
U = TypeVar("U")
ByRow = Mapping[str, Any]  # by set name, one value for each row
Counted = TypeVar("Counted", bound=Sized)

MIN_GROUPS = 10
MIN_CLASS_ROWS = 5


@dataclass(frozen=True, eq=False)
class Sets(Generic[T]):
    """One thing for each model and one for the reference: a source at first, then features, then a tensor."""

    models: Mapping[str, T]
    reference: T
    paired: Paired = None
    reference_name: str = "reference"
    warnings: tuple[str, ...] = ()  # that were raised when the sets were checked
    columns: Mapping[str, Column] = field(default_factory=dict)  # which follow the rows through every split and look

    def __post_init__(self) -> None:
        object.__setattr__(self, "paired", as_paired(self.paired))
        if self.reference_name in self.models:
            raise InputError(f"A model and the reference are both called {self.reference_name!r}.")

    @property
    def moments(self) -> StoredMoments | None:
        """The reference, if it is only a mean and a covariance. It then has no rows, and is not among the `named`."""
        return self.reference if isinstance(self.reference, StoredMoments) else None

    @property
    def named(self) -> dict[str, T]:
        """The models, then the reference."""
        return {**self.models, **({} if self.moments else {self.reference_name: self.reference})}

    @property
    def reference_first(self) -> dict[str, T]:
        return dict(sorted(self.named.items(), key=lambda item: item[0] != self.reference_name))

    @property
    def groups(self) -> Column:
        """Each row's group, for the sets whose rows are dependent."""
        return self.columns.get("groups", {})

    @property
    def labels(self) -> Column:
        """Each row's class, for all the sets or for none."""
        return self.columns.get("labels", {})

    @property
    def prompts(self) -> Column:
        """Each row's prompt or captions, as a tuple, for all the sets or for none."""
        return self.columns.get("prompts", {})

    @property
    def all(self) -> list[T]:
        return list(self.named.values())

    @property
    def paired_names(self) -> list[str]:
        """The sets whose rows i belong together."""
        return list(self.named if self.paired == "all" else self.models) if self.paired else []

    def holding(self, named: Mapping[str, U]) -> "Sets[U]":
        """The same roles and sampling, with other contents."""
        models, reference = {name: named[name] for name in self.models}, self.moments or named[self.reference_name]
        return replace(self, models=models, reference=reference)  # type: ignore[arg-type,return-value]

    def map(self, function: Callable[[T], U]) -> "Sets[U]":
        return self.holding({name: function(content) for name, content in self.named.items()})

    def of_models(self, names: Iterable[str]) -> "Sets[T]":
        return self.renamed({name: name for name in names})

    def renamed(self, old_names: Mapping[str, str]) -> "Sets[T]":
        """Some of the models, each under its key."""
        kept = {**old_names, self.reference_name: self.reference_name}
        columns = {
            key: {new: column[old] for new, old in kept.items() if old in column}
            for key, column in self.columns.items()
        }
        return replace(self, models={new: self.models[old] for new, old in old_names.items()}, columns=columns)

    def with_columns(self, **columns: Column) -> "Sets[T]":
        return replace(self, columns={**self.columns, **columns})

    def columns_at(self, rows: Mapping[str, np.ndarray]) -> dict[str, Column]:
        return {key: _at(column, rows) for key, column in self.columns.items()}

    def take(self: "Samples", rows: Mapping[str, np.ndarray]) -> "Samples":
        """Some rows of some sets, with their columns. Paired sets must be given the same rows."""
        return replace(self.holding(_at(self.named, rows)), columns=self.columns_at(rows))

    def refuse_for_moments(self, **asked: bool) -> None:
        """The options that are `asked` for need the reference's rows."""
        option = next(filter(asked.get, asked), None)
        if self.moments and option:
            raise InputError(
                f"{self.reference_name} holds only a mean and a covariance, but the option {option} needs its samples."
            )

    @cached_property
    def unit_ids(self: "Sets[Any]") -> dict[str, np.ndarray]:
        """By set, a small number for each row. Rows of any sets that share one are a group or a pair."""
        groups = np.unique(np.concatenate([np.empty(0, np.int64), *self.groups.values()]))
        longest = max(map(len, self.all))
        ids = {}
        for number, (name, rows) in enumerate(self.named.items(), 1):
            first = len(groups) + longest * (0 if name in self.paired_names else number)
            if name in self.groups:
                ids[name] = np.searchsorted(groups, self.groups[name])
            else:
                ids[name] = first + np.arange(len(rows))
        return ids

    def units(self: "Samples", name: str) -> Units:
        return "pairs" if name in self.paired_names else self.groups_of(name)

    def groups_of(self: "Samples", name: str) -> Tensor | None:
        return torch.from_numpy(self.groups[name]).to(self.named[name].device) if name in self.groups else None


Samples = Sets[Tensor]


def _at(by_set: Mapping[str, Any], rows: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: values[rows[name]] if name in rows else values for name, values in by_set.items()}


def as_paired(paired: Any) -> Literal["models", "all"] | None:
    """True means "models", and False means None."""
    if isinstance(paired, Integral | np.bool_) and paired in (0, 1):
        return "models" if paired else None
    check_choice("paired", paired, (True, False, None, "models", "all"))
    return paired


def check_models(models: object, least: int = 2) -> None:
    if not isinstance(models, Mapping) or len(models) < least:
        got = f"{len(models)}" if isinstance(models, Mapping) else f"a {type(models).__name__}"
        raise InputError(f'Give a dict of at least {least} named models, as in {{"a": …, "b": …}}; got {got}.')


def by_text_name(named: Mapping[Any, T]) -> dict[str, T]:
    """Results name things by text, in which 1 and "1" are the same."""
    first: dict[str, Any] = {}
    for name in named:
        if first.setdefault(str(name), name) is not name:
            raise InputError(f"The names {first[str(name)]!r} and {name!r} read the same. Give one of them another.")
    return {text: named[name] for text, name in first.items()}


class TooFewRows(InputError):
    """A set has too few rows of some class, or too few groups. More rows of the same set might do."""


def with_checked_columns(samples: Sets[Counted], groups: ByRow | None, labels: ByRow | None) -> Sets[Counted]:
    ids = {name: group_ids(values) for name, values in by_row(groups, samples, "groups").items()}
    classes = by_row(labels, samples, "labels")
    samples = samples.with_columns(groups=ids, labels=classes)
    if labels is not None:
        _check_classes(classes, samples)
    if set(ids) & set(samples.paired_names):
        samples = replace(samples.with_columns(groups=ids | _joining_pairs(samples)), paired=None)
    for name, of_rows in samples.groups.items():
        count = effective_count(of_rows)
        if round(count) < MIN_GROUPS:
            distinct = len(np.unique(of_rows))
            uneven = f", and their uneven sizes make them worth {count:.1f}" if distinct >= MIN_GROUPS else ""
            raise TooFewRows(
                f"{name}: its rows fall into {distinct} groups{uneven}. A test needs at least {MIN_GROUPS}."
            )
    return samples


def by_row(given: ByRow | None, sets: Sets[Any], option: str) -> dict[str, np.ndarray]:
    """The reference may be called "reference" whatever its name."""
    checked = {name: as_text(values, option, name) for name, values in by_set_name(given, sets, option).items()}
    for name, column in checked.items():
        check_row_count(column, len(sets.named[name]), option, name)
    return checked


def as_lists(given: ByRow | None, sets: Sets[Any], option: str) -> dict[str, list[str]]:
    """In plain values, which can be stored until the rows come."""
    return {name: as_text(values, option, name).tolist() for name, values in by_set_name(given, sets, option).items()}


def as_text(values: Any, option: str, name: str) -> np.ndarray:
    """So that 7, 7.0 and "7" are one value."""
    try:
        column = to_numpy(values if is_array(values) or isinstance(values, str) else list(values))
    except (TypeError, ValueError):
        column = np.empty(())
    if column.ndim != 1:
        raise InputError(f"{option}: those of {name} must be a list or a vector, with one for each row.")
    if any(value is None or value != value for value in column.tolist()):
        raise InputError(f"{option}: some of those of {name} are missing. Give one for every row.")
    whole_numbers = column.dtype.kind == "f" and bool((column == column.round()).all())
    return (column.astype(np.int64) if whole_numbers else column).astype(str)


def check_row_count(values: Sized, count: int, option: str, name: str) -> None:
    if len(values) != count:
        raise InputError(f"{option}: {name} has {count:,} rows, but {len(values):,} {option} were given.")


def by_set_name(given: ByRow | None, sets: Sets[Any], option: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by the sets' names, {list(sets.named)}; got {type(given).__name__}.")
    named = {}
    for key, values in (given or {}).items():
        name = next(
            (name for name in sets.named if str(name) == str(key)), sets.reference_name if key == "reference" else None
        )
        if name is None:
            raise InputError(f"{option} names {key!r}, but the sets are called {', '.join(map(repr, sets.named))}.")
        named[name] = values
    return named


def group_ids(names: np.ndarray) -> np.ndarray:
    """Hashes, so that a group has one id in every set and at every step of a run."""
    distinct, places = np.unique(names, return_inverse=True)
    digests = b"".join(hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in distinct)
    return np.frombuffer(digests, "<i8")[places]


def group_sizes(groups: np.ndarray) -> np.ndarray:
    """For each row, the size of its group."""
    _, members, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return sizes[members]


def effective_count(groups: np.ndarray | Tensor) -> float:
    """How many groups of equal size would be as informative: n² over the sum of the squared sizes."""
    sizes = np.unique(to_numpy(groups), return_counts=True)[1].astype(float)
    return float(sizes.sum() ** 2 / max(1, np.square(sizes).sum()))


def independent_count(samples: Sets[Any], name: str, rows: np.ndarray | None = None) -> float:
    """How many independent rows a set is worth, or the part of it with these row numbers."""
    return effective_count(samples.unit_ids[name][slice(None) if rows is None else rows])


def fewest_units(samples: Sets[Any]) -> int:
    """The rows, or the groups, of the smallest set."""
    return 0 if samples.moments else round(min(independent_count(samples, name) for name in samples.named))


def components_of(ends: Iterable[Any], size: int) -> np.ndarray:
    """For each of so many nodes, the number of its connected part. `ends` are the edges' first and second nodes."""
    first, second = (np.asarray(nodes, np.int32) for nodes in ends)  # SciPy 1.11 finds nothing with wider indices
    return connected_components(coo_array((np.ones(len(first)), (first, second)), (size, size)), directed=False)[1]


def _joining_pairs(samples: Sets[Any]) -> dict[str, np.ndarray]:
    """A pair is a group with one row of each set, so groups that pairs connect become one."""
    count = len(samples.named[samples.paired_names[0]])
    linked = np.concatenate([samples.groups[name] for name in samples.paired_names if name in samples.groups])
    ids = np.unique(np.concatenate(list(samples.groups.values())))
    ends = np.searchsorted(ids, linked), len(ids) + np.arange(len(linked)) % count
    components = components_of(ends, len(ids) + count)
    leaders = ids[np.unique(components, return_index=True)[1]]
    joined = {name: leaders[components[np.searchsorted(ids, groups)]] for name, groups in samples.groups.items()}
    return joined | dict.fromkeys(samples.paired_names, leaders[components[len(ids) :]])


def _check_classes(labels: Mapping[str, np.ndarray], samples: Sets[Any]) -> None:
    if missing := [name for name in samples.named if name not in labels]:
        raise InputError(f"labels: {missing[0]} has none. To compare class by class, every set needs them.")
    classes = np.unique(np.concatenate(list(labels.values()))).tolist()
    for name, of_rows in labels.items():
        unit = "groups" if name in samples.groups else "rows"
        members = zip(of_rows.tolist(), samples.unit_ids[name].tolist(), strict=True)
        counts = Counter(label for label, _ in dict.fromkeys(members))
        if rare := [label for label in classes if counts[label] < MIN_CLASS_ROWS]:
            raise TooFewRows(
                f"labels: {name} has {counts[rare[0]]} {unit} of the class {rare[0]!r}, and every set needs "
                f"{MIN_CLASS_ROWS} of each. Its classes include {', '.join(list(counts)[:6])}."
            )
    paired = samples.paired_names
    for other in paired:
        if not np.array_equal(labels[other], labels[paired[0]]):
            raise InputError(
                f"labels: the rows of {paired[0]} and {other} are paired, but some pairs differ in their class."
            )
