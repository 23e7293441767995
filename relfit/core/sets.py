"""The models, the reference and how they were sampled, as one value."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from torch import Tensor

from feature_extractors import InputError, check_pair_counts
from relfit.core.arrays import as_samples, table_warnings
from relfit.core.validation import MIN_SAMPLES, check_choice

Paired = Literal["models", "all"] | None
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
        return replace(self, models={name: self.models[name] for name in names})

    def without_reference_rows(self: "Samples", rows: np.ndarray) -> "Samples":
        """Less these rows of the reference, and of any set that is paired with it."""
        kept = np.delete(np.arange(len(self.reference)), rows)
        if self.paired == "all":
            return self.map(lambda sample: sample[kept])
        return replace(self, reference=self.reference[kept])


Samples = Sets[Tensor]


def checked_samples(features: Sets[Any], *, min_count: int = MIN_SAMPLES) -> Samples:
    named = dict(zip(features.named, as_samples(features.named, min_count=min_count), strict=True))
    check_pair_counts({name: len(named[name]) for name in features.paired_names}, features.reference_name)
    return replace(features.holding(named), warnings=table_warnings(features.named))


def two_models(p: Any, q: Any, reference: Any, paired: Paired) -> Samples:
    return checked_samples(Sets({"p": p, "q": q}, reference, paired))


def check_models(models: object, least: int = 2) -> None:
    if not isinstance(models, Mapping) or len(models) < least:
        got = f"{len(models)}" if isinstance(models, Mapping) else f"a {type(models).__name__}"
        raise InputError(f'Give a dict of at least {least} named models, as in {{"a": …, "b": …}}; got {got}.')
