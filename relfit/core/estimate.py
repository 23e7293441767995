"""What every measure returns. Differences, margins and averages are sums of multiples of it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import combinations
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from relfit.core.sets import Samples, Units
from relfit.core.variance import degrees_of_freedom, standard_error, variance_at_null

MODEL, REFERENCE = "model", "reference"  # what a distance calls its sets until it is told their names
_CLEARLY_POSITIVE = 3  # standard errors
_ADDED = ("value", "rounding_error", "bias_doubt", "least_variance")


class Reading(Enum):
    """A way to read a distance that the data cannot rule out, with what to say if it alone stops a claim."""

    SAMPLED = (
        "No winner is named, because the lead comes only from matching the reference pair by pair, or prompt by "
        "prompt. That says which model follows them, and not which has the better images."
    )
    FIXED_LIST = (
        "No winner is named, because the lead holds only if the prompts, groups or pairs are a sample of many, and "
        "not if they are a fixed list. If they are classes, give them as labels."
    )
    FROM_ZERO = (
        "No winner is named, because the lead comes from a distance that is clearly below zero. That happens only if a "
        "model's rows are tied to the reference's, as copies of its images are."
    )


@dataclass(frozen=True, eq=False)
class Influence:
    """How one set moves an estimate. Tensors may have trailing axes, for many estimates at once."""

    rows: Tensor  # (n, ...): how much each row moves the value, times n
    units: Units = None
    # (k, ...): its squared length is the variance that pairs of rows add. Where two estimates share them, it cancels.
    second_order: Tensor | float = 0.0
    # A squared distance is estimated more precisely when it is small. This is d(variance) / d(value).
    variance_slope: Tensor | float = 0.0
    is_reference: bool = False
    weight: float = 1.0  # the multiple of its own distance that is in the estimate
    # Of a reference: how much a tail that it has missed would add. This is for a distance that grows as the square of
    # a rare kind's share, as under any kernel.
    tail_factor: float = 0.5**0.5

    LINEAR: ClassVar[tuple[str, ...]] = ("rows", "second_order", "variance_slope", "weight")

    @property
    def groups(self) -> Tensor | None:
        return self.units if isinstance(self.units, Tensor) else None

    def shares_units_with(self, other: "Influence") -> bool:
        if self.groups is not None and other.groups is not None:
            return bool(torch.isin(self.groups, other.groups).any())
        return isinstance(self.units, str) and isinstance(other.units, str) and self.units == other.units

    def __add__(self, other: "Influence") -> "Influence":
        return replace(self, **{key: getattr(self, key) + getattr(other, key) for key in self.LINEAR})

    def __rmul__(self, factor: float) -> "Influence":
        return replace(self, **{key: factor * getattr(self, key) for key in self.LINEAR})


@dataclass(frozen=True, eq=False, kw_only=True)
class Luck(Influence):
    """The luck of training. Its rows are a method's runs."""

    spread: float  # their standard deviation, with the noise of sampling

    LINEAR = (*Influence.LINEAR, "spread")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A squared distance, or a sum of multiples of some, with the influence of each set that it was computed from.

    A test asks it for its variance, its freedom and its margin. A `Mean` has other answers.
    """

    value: Tensor
    influences: Mapping[Hashable, Influence]  # by the sets' names
    rounding_error: Tensor | float = 0.0  # how far floating-point error alone may move the value
    bias_doubt: Tensor | float = 0.0  # the bias that a correction may have left; alike models' doubts cancel
    doubt_warning: str = ""  # what to say if only that doubt keeps a test from naming a winner
    least_variance: float = 0.0  # that the null hypothesis implies, however alike the rows happen to be
    # What the value would gain under each other reading of the data. A claim must hold under all of them.
    readings: Mapping[Reading, Tensor] = field(default_factory=dict)

    @classmethod
    def of_distance(
        cls, value: Tensor, model: Influence | None, reference: Influence | None, **more: Any
    ) -> "Estimate":
        """A density model has no rows, and nor has a reference of moments."""
        sets = {MODEL: model, REFERENCE: reference and replace(reference, is_reference=True)}
        return cls(value, {role: each for role, each in sets.items() if each}, **more)

    def of_model(self, name: str, samples: Samples) -> "Estimate":
        """A distance's sets under their names among the `samples`, and with their units."""
        names: dict[Hashable, str] = {MODEL: name, REFERENCE: samples.reference_name}
        named = {names[role]: each for role, each in self.influences.items()}
        return replace(self, influences={key: replace(each, units=samples.units(key)) for key, each in named.items()})

    def shifted(self, amount: float) -> Self:
        return replace(self, value=self.value + amount)

    def __add__(self, other: "Estimate") -> Self:
        return replace(
            self,
            influences=_added(self.influences, other.influences),
            doubt_warning=self.doubt_warning or other.doubt_warning,
            readings=_added(self.readings, other.readings),
            **{key: getattr(self, key) + getattr(other, key) for key in _ADDED},
        )

    def __rmul__(self, factor: float) -> Self:
        return replace(
            self,
            value=factor * self.value,
            influences={name: factor * each for name, each in self.influences.items()},
            rounding_error=abs(factor) * self.rounding_error,
            bias_doubt=factor * self.bias_doubt,
            least_variance=factor**2 * self.least_variance,
            readings={reading: factor * gain for reading, gain in self.readings.items()},
        )

    def __sub__(self, other: "Estimate") -> Self:
        return self + -1 * other

    def null_variance(self) -> float:
        """The variance of a difference, if the true one is zero."""
        return variance_at_null(self)

    def error_if_constant(self) -> float:
        """The standard error of a difference whose rows vary by no more than rounding."""
        return max(float(self.rounding_error), 1e-150)

    def freedom(self) -> float:
        return degrees_of_freedom(self)

    def with_margin(self, margin: float | None) -> Self:
        """The largest distance that is within the margin of this one."""
        return (1 + margin) * self if margin else self

    def allows_margin(self) -> bool:
        """A share of a distance that may be zero is no margin at all."""
        return self.is_clearly_positive()

    def gap_to_seek(self, other: "Estimate", margin: float | None, share: float) -> tuple[float, float | None]:
        """The difference that advice on sample sizes should be for, and the distance of which it is that `share`."""
        distance = float(self.value + other.value) / 2
        return (share * distance, distance) if self.is_clearly_positive() and other.is_clearly_positive() else (0, None)

    def is_clearly_positive(self) -> bool:
        noise = _CLEARLY_POSITIVE * standard_error(self) + abs(float(self.bias_doubt)) + float(self.rounding_error)
        return bool(self.value > noise)

    @property
    def models(self) -> list[Influence]:
        return [each for each in self.influences.values() if not (each.is_reference or isinstance(each, Luck))]

    @property
    def runs(self) -> list[Luck]:
        return [each for each in self.influences.values() if isinstance(each, Luck)]

    @property
    def count(self) -> int:
        """The reference's rows or, without one, those of the largest set."""
        return max((each.is_reference, len(each.rows)) for each in self.influences.values())[1]

    @property
    def is_grouped(self) -> bool:
        return any(each.groups is not None for each in self.influences.values())

    @property
    def is_linked(self) -> bool:
        """Whether models share latents or prompts. An unknown part of their second-order terms then cancels."""
        return any(first.shares_units_with(second) for first, second in combinations(self.models, 2))

    def on_cpu(self) -> "Estimate":
        influences = {name: _on_cpu(each) for name, each in self.influences.items()}
        readings = {reading: gain.cpu() for reading, gain in self.readings.items()}
        return replace(_on_cpu(self), influences=influences, readings=readings)


def _added(own: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {**own, **theirs, **{key: own[key] + each for key, each in theirs.items() if key in own}}


_Part = TypeVar("_Part", Estimate, Influence)


def _on_cpu(part: _Part) -> _Part:
    tensors: dict[str, Any] = {key: value.cpu() for key, value in vars(part).items() if isinstance(value, Tensor)}
    return replace(part, **tensors)


def as_root(variance: Tensor) -> Tensor:
    """A second-order variance as `Influence` takes it. The root of exactly zero would have no gradient."""
    return (variance + 1e-300).sqrt()[None]
