"""The models, the reference and how they were sampled, as one value."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from feature_extractors import InputError, StoredMoments
from relfit.core.validation import check_choice

Paired = Literal["models", "all"] | bool | None
# A set's independent units: each row's group, or a name that it shares with the sets whose row i is the same unit.
# With None, each row is a unit of its own.
Units = Tensor | str | None
Column = Mapping[str, np.ndarray]  # by set, one value for each row; a set may have none
T = TypeVar("T")
U = TypeVar("U")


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
