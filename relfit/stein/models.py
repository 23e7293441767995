"""From a density model and data to scores: the gradients of the log density at the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from feature_extractors import (
    InputError,
    Placement,
    as_array,
    check_count,
    evaluating,
    first_that_fits,
    is_mismatch,
    placements_of,
    run_network,
)
from relfit.core.arrays import MIN_SAMPLES, Features, as_tensor

DensityModel = Any  # a Distribution, a log-density function, an object with `log_prob`, or a Score

_NEAR_THE_BOUND = 1e-3  # of the data's mean distance from it


@dataclass(frozen=True, eq=False)
class Score:
    """A model given by the gradient of its log density.

    `gradient` is a function from points (n, d) to gradients (n, d), or those gradients at the data. For a
    conditional model it is a function of (x, y), and the gradient is with respect to y.
    """

    gradient: Any


@dataclass(frozen=True, eq=False)
class Scored:
    """Points with a model's scores at them, both (n, d) in float64."""

    points: Tensor
    scores: Tensor
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Scored":
        return Scored(self.points[rows], self.scores[rows], self.warnings)


def is_density_model(model: object) -> bool:
    return isinstance(model, Score) or callable(model) or hasattr(model, "log_prob")


def as_data(values: Features, name: str) -> Tensor:
    """Rows (n, d). A vector is n points in one dimension, and several chains go one after another."""
    if getattr(values, "ndim", None) == 3:
        values = as_array(values).reshape(-1, values.shape[2])
    data = as_tensor(as_array(values)[:, None] if getattr(values, "ndim", None) == 1 else values, name)
    check_count(name, len(data), MIN_SAMPLES)
    return data.to(values.device) if isinstance(values, Tensor) else data  # back on MPS, where the model may be


def score_conditional(x: Features, y: Features, **models: DensityModel) -> tuple[Tensor, list[Scored]]:
    """The conditions in float64, and each model's scores at y."""
    x, y = as_data(x, "x"), as_data(y, "y")
    if len(x) != len(y):
        raise InputError(f"x and y must have one row for each observation, but x has {len(x)} and y has {len(y)}.")
    both = Placement(y.device, y.dtype if y.device.type == "mps" else torch.promote_types(x.dtype, y.dtype))
    x, y = both.put(x), both.put(y)
    return in_float64(x), [score(model, y, name, x) for name, model in models.items()]


def in_float64(values: Tensor) -> Tensor:
    return (values.cpu() if values.device.type == "mps" else values).double()


def score(model: DensityModel, points: Tensor, name: str, given: Tensor | None = None) -> Scored:
    """The model's scores at `points`, conditional on the rows of `given` if there are any."""
    if not is_density_model(model):
        raise InputError(
            f"{name} must be a torch distribution, a log-density function or relfit.Score(gradients); "
            f"got {type(model).__name__}."
        )

    def scored_at(placement: Placement) -> Scored:
        at, conditions = placement.put(points), () if given is None else (placement.put(given).clone(),)
        if isinstance(model, Score):
            gradient = model.gradient
            scores = _call(gradient, name, *conditions, at.clone()) if callable(gradient) else gradient
        elif isinstance(model, Distribution):
            _check_distribution(model, at, name, conditional=given is not None)
            scores = _distribution_scores(model, at, name)
        else:
            function: Any = model if given is not None and callable(model) else getattr(model, "log_prob", model)
            scores = _differentiate(lambda x: _call(function, name, *conditions, x), at, name)
        exact = in_float64(points)
        return Scored(exact, _checked_scores(scores, exact, name))

    # The data's own type comes first, since a model that takes it loses nothing.
    of_model = placements_of(model.gradient if isinstance(model, Score) else model, points.dtype, points.device)
    placements = list(dict.fromkeys([Placement(points.device, points.dtype), *of_model]))
    advice = "Give the data on the model's device, and in its float type."
    return run_network(lambda: first_that_fits(placements, scored_at, name, advice))


def _call(function: Callable[..., Any], name: str, *arguments: Tensor) -> Any:
    with evaluating(function), torch.enable_grad():
        try:
            return function(*arguments)
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            if is_mismatch(error):
                raise
            shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
            raise InputError(f"{name} failed on {arguments[-1].dtype} tensors of shape {shapes}: {error}") from error


def _differentiate(
    log_density: Callable[[Tensor], Any], points: Tensor, name: str, *, may_be_flat: bool = False
) -> Tensor:
    at = points.clone().requires_grad_()
    with torch.enable_grad():
        values = log_density(at)
        if not isinstance(values, Tensor) or values.shape not in ((len(at),), (len(at), 1)):
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"{name} must return a tensor of shape ({len(at)},), one log density a row; got {got}.")
        _require_rows(values.isfinite(), f"{name}: the log density is not finite", "Are they outside its support?")
        # Unlike backward(), this leaves no gradient on the model's parameters.
        (gradient,) = torch.autograd.grad(values.sum(), at, allow_unused=True) if values.requires_grad else (None,)
    if gradient is None and not may_be_flat:
        raise InputError(
            f"{name}: its log density has no gradient with respect to the data. Write it with torch operations, "
            "without detach() or no_grad(), or give the gradient with relfit.Score."
        )
    return torch.zeros_like(points) if gradient is None else gradient


def _distribution_scores(model: Distribution, points: Tensor, name: str) -> Tensor:
    def log_density(at: Tensor) -> Tensor:
        values = _call(model.log_prob, name, at)
        return values.reshape(len(at), -1).sum(1)

    return _differentiate(log_density, points, name, may_be_flat=True)


def _check_distribution(model: Distribution, points: Tensor, name: str, *, conditional: bool) -> None:
    try:
        support = model.support or constraints.real
    except NotImplementedError:
        support = constraints.real
    if support.is_discrete:
        raise InputError(f"{name} is a discrete distribution. Stein tests need a density that can be differentiated.")
    shape, (count, width) = (*model.batch_shape, *model.event_shape), points.shape
    allowed: list[tuple[int, ...]] = [(width,), (1, width), *([()] if width == 1 else [])]
    if shape not in allowed + ([(count, width)] if conditional else []):
        raise InputError(f"{name} is a distribution over values of shape {shape}, but the data have {width} columns.")
    inside = support.check(points[:, 0] if shape == () else points)
    _require_rows(
        inside, f"{name}: the data are outside the distribution's support", "The model cannot have made them."
    )
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if not (isinstance(support, type(constraints.real)) or _vanishes_at_its_bounds(model, support, points)):
        raise InputError(
            f"{name} has a bounded support, and its density does not fall to zero fast enough at the boundary. A Stein "
            "test would then reject a right model. Transform model and data to an unbounded space, as by a logarithm."
        )


def _vanishes_at_its_bounds(model: Distribution, support: Any, points: Tensor) -> bool:
    """At least in proportion to the distance from them. Any slower, and the scores' tail is too heavy."""
    bounds = [getattr(support, side) for side in ("lower_bound", "upper_bound") if hasattr(support, side)]
    for bound, column in product(bounds, range(points.shape[1])):
        edge = torch.as_tensor(bound).to(points).expand_as(points)[:, column]
        inwards = (points[:, column] - edge).mean()
        near, nearer = points.clone(), points.clone()
        near[:, column] = edge + _NEAR_THE_BOUND * inwards
        nearer[:, column] = edge + _NEAR_THE_BOUND * inwards / 10
        falls = (model.log_prob(near) - model.log_prob(nearer)).reshape(len(points), -1).sum(1)
        if not (falls > 0.95 * math.log(10)).all():
            return False
    return bool(bounds)


def _checked_scores(scores: Any, points: Tensor, name: str) -> Tensor:
    if isinstance(scores, np.ndarray):
        scores = torch.from_numpy(scores.astype(np.float64))
    if isinstance(scores, Tensor) and scores.ndim == 1:
        scores = scores[:, None]
    if isinstance(scores, Tensor) and scores.ndim == 3:
        scores = scores.flatten(0, 1)
    if not isinstance(scores, Tensor) or scores.shape != points.shape:
        got = f"shape {tuple(scores.shape)}" if isinstance(scores, Tensor) else type(scores).__name__
        raise InputError(f"{name}: the score must have the data's shape, {tuple(points.shape)}; got {got}.")
    _require_rows(scores.isfinite(), f"{name}: the score is not finite", "Check the model there.")
    return scores.detach().to(points.device, copy=True).double()


def _require_rows(fine: Tensor, fault: str, advice: str) -> None:
    bad = (~fine.reshape(len(fine), -1).all(1)).nonzero()
    if len(bad):
        raise InputError(f"{fault} at {len(bad):,} of {len(fine):,} rows; the first is row {int(bad[0])}. {advice}")
