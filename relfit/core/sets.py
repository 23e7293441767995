"""The models, the reference and how they were sampled, as one value."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from feature_extractors import InputError
from relfit.core.validation import check_choice

Paired = Literal["models", "all"] | None
# A set's independent units: each row's group, or a name that it shares with the sets whose row i is the same unit.
# With None, each row is a unit of its own.
Units = Tensor | str | None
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
    groups: Mapping[str, np.ndarray] = field(default_factory=dict)  # each row's, for the sets whose rows are dependent
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)  # each row's class, for all the sets or for none

    def __post_init__(self) -> None:
        check_choice("paired", self.paired, (None, "models", "all"))
        if self.reference_name in self.models:
            raise InputError(f"A model and the reference are both called {self.reference_name!r}.")

    @property
    def named(self) -> dict[str, T]:
        """The models, then the reference."""
        return {**self.models, self.reference_name: self.reference}

    @property
    def all(self) -> list[T]:
        return list(self.named.values())

    @property
    def paired_names(self) -> list[str]:
        """The sets whose rows i belong together."""
        return {None: [], "models": list(self.models), "all": list(self.named)}[self.paired]

    def holding(self, named: Mapping[str, U]) -> "Sets[U]":
        """The same roles and sampling, with other contents."""
        contents: dict[str, Any] = {"models": {name: named[name] for name in self.models}}
        return replace(self, reference=named[self.reference_name], **contents)  # type: ignore[arg-type,return-value]

    def map(self, function: Callable[[T], U]) -> "Sets[U]":
        return self.holding({name: function(each) for name, each in self.named.items()})

    def of_models(self, names: Iterable[str]) -> "Sets[T]":
        models = {name: self.models[name] for name in names}
        groups, labels = (
            {k: v for k, v in each.items() if k in models or k == self.reference_name}
            for each in (self.groups, self.labels)
        )
        return replace(self, models=models, groups=groups, labels=labels)

    def take(self: "Samples", rows: Mapping[str, np.ndarray]) -> "Samples":
        """Some rows of some sets, with their groups and labels. Paired sets must be given the same rows."""

        def of(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {name: each[rows[name]] if name in rows else each for name, each in columns.items()}

        return replace(self.holding(of(self.named)), groups=of(self.groups), labels=of(self.labels))

    def units(self: "Samples", name: str) -> Units:
        return "pairs" if name in self.paired_names else self.groups_of(name)

    def groups_of(self: "Samples", name: str) -> Tensor | None:
        return torch.from_numpy(self.groups[name]).to(self.named[name].device) if name in self.groups else None


Samples = Sets[Tensor]


def check_models(models: object, least: int = 2) -> None:
    if not isinstance(models, Mapping) or len(models) < least:
        got = f"{len(models)}" if isinstance(models, Mapping) else f"a {type(models).__name__}"
        raise InputError(f'Give a dict of at least {least} named models, as in {{"a": …, "b": …}}; got {got}.')
