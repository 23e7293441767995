"""What every measure returns. Differences, margins and averages are sums of multiples of it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, TypeVar

import torch
from torch import Tensor

from relfit.core.sets import Samples, Units

MODEL, REFERENCE = "model", "reference"  # what a distance calls its sets until it is told their names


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
    is_mean: bool = False  # the rows are the very values whose mean is taken, so Student's t applies
    run_spread: float = 0.0  # if the rows are training runs: their standard deviation, with the noise of sampling
    weight: float = 1.0  # the multiple of its own distance that is in the estimate
    # Of a reference: how much a tail that it has missed would add. This is for a distance that grows as the square of
    # a rare kind's share, as under any kernel.
    tail_factor: float = 0.5**0.5

    @property
    def groups(self) -> Tensor | None:
        return self.units if isinstance(self.units, Tensor) else None

    def shares_units_with(self, other: "Influence") -> bool:
        if self.groups is not None and other.groups is not None:
            return bool(torch.isin(self.groups, other.groups).any())
        return isinstance(self.units, str) and isinstance(other.units, str) and self.units == other.units

    def __add__(self, other: "Influence") -> "Influence":
        return replace(self, **{key: getattr(self, key) + getattr(other, key) for key in _LINEAR})

    def __rmul__(self, factor: float) -> "Influence":
        return replace(self, **{key: factor * getattr(self, key) for key in _LINEAR})


_LINEAR = ("rows", "second_order", "variance_slope", "run_spread", "weight")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, with the influence of each set that it was computed from."""

    value: Tensor
    influences: Mapping[Hashable, Influence]  # by the sets' names
    rounding_error: Tensor | float = 0.0  # how far floating-point error alone may move the value
    bias_doubt: Tensor | float = 0.0  # the bias that a correction may have left; alike models' doubts cancel
    doubt_warning: str = ""  # what to say if only that doubt keeps a test from naming a winner
    # Of a rating: the step between its possible values. Its zero is arbitrary, so margins are in its own units.
    resolution: float | None = None
    least_variance: float = 0.0  # that the null hypothesis implies, however alike the rows happen to be

    @classmethod
    def of_distance(
        cls, value: Tensor, model: Influence | None, reference: Influence | None, **more: Any
    ) -> "Estimate":
        """A density model has no rows, and nor has a reference of moments."""
        sets = {MODEL: model, REFERENCE: reference and replace(reference, is_reference=True)}
        return cls(value, {role: each for role, each in sets.items() if each}, **more)

    @classmethod
    def of_mean(cls, name: Hashable, values: Tensor, units: Units = None, resolution: float = 0.0) -> "Estimate":
        """Of ratings, of which lower ones are better, as lower distances are."""
        rounding_error = 16 * torch.finfo(values.dtype).eps * float(values.abs().max())
        influences = {name: Influence(values, units, is_mean=True)}
        return cls(values.mean(), influences, rounding_error, resolution=resolution)

    def of_model(self, name: str, samples: Samples) -> "Estimate":
        """A distance's sets under their names among the `samples`, and with their units."""
        names: dict[Hashable, str] = {MODEL: name, REFERENCE: samples.reference_name}
        named = {names[role]: each for role, each in self.influences.items()}
        return replace(self, influences={key: replace(each, units=samples.units(key)) for key, each in named.items()})

    def shifted(self, amount: float) -> "Estimate":
        return replace(self, value=self.value + amount)

    def __add__(self, other: "Estimate") -> "Estimate":
        own, theirs = self.influences, other.influences
        return Estimate(
            self.value + other.value,
            {**own, **theirs, **{name: own[name] + each for name, each in theirs.items() if name in own}},
            self.rounding_error + other.rounding_error,
            self.bias_doubt + other.bias_doubt,
            self.doubt_warning or other.doubt_warning,
            self.resolution,
            self.least_variance + other.least_variance,
        )

    def __rmul__(self, factor: float) -> "Estimate":
        influences = {name: factor * each for name, each in self.influences.items()}
        errors = abs(factor) * self.rounding_error, factor * self.bias_doubt
        return Estimate(
            factor * self.value,
            influences,
            *errors,
            self.doubt_warning,
            self.resolution,
            factor**2 * self.least_variance,
        )

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -1 * other

    @property
    def models(self) -> list[Influence]:
        return [each for each in self.influences.values() if not (each.is_reference or each.run_spread)]

    @property
    def runs(self) -> list[Influence]:
        return [each for each in self.influences.values() if each.run_spread]

    @property
    def count(self) -> int:
        """The reference's rows or, without one, those of the largest set."""
        return max((each.is_reference, len(each.rows)) for each in self.influences.values())[1]

    @property
    def is_rating(self) -> bool:
        return self.resolution is not None

    @property
    def is_grouped(self) -> bool:
        return any(each.groups is not None for each in self.influences.values())

    @property
    def is_linked(self) -> bool:
        """Whether models share latents or prompts. An unknown part of their second-order terms then cancels."""
        return any(first.shares_units_with(second) for first, second in combinations(self.models, 2))

    def on_cpu(self) -> "Estimate":
        return replace(_on_cpu(self), influences={name: _on_cpu(each) for name, each in self.influences.items()})


_Part = TypeVar("_Part", Estimate, Influence)


def _on_cpu(part: _Part) -> _Part:
    tensors: dict[str, Any] = {key: value.cpu() for key, value in vars(part).items() if isinstance(value, Tensor)}
    return replace(part, **tensors)


def as_root(variance: Tensor) -> Tensor:
    """A second-order variance as `Influence` takes it. The root of exactly zero would have no gradient."""
    return (variance + 1e-300).sqrt()[None]
