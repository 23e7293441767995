"""Checks on what a caller passes: options, and features, which become tensors."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import (
    FeatureSet,
    InputError,
    as_array,
    check_count,
    check_features,
    check_positive_integer,
    check_same_width,
    choose_device,
    columns_of,
    in_column_order,
    plain_part,
    scale_warnings,
)
from relfit.core.caller import warn

MIN_SAMPLES = 20  # the smallest n at which scripts.calibration checks the tests' levels
Features = Any  # an array, a tensor or a table, of shape (n, d)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_alpha(alpha: object, smallest: float = 1e-100) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")
    if float(alpha) < smallest:
        raise InputError(f"alpha is below the limit of {smallest:g}; got {alpha!r}.")


def check_resampling(n_resamples: int, alpha: float) -> None:
    check_alpha(alpha)
    check_positive_integer("n_resamples", n_resamples)
    if alpha < 1 / (1 + n_resamples):
        warn([f"With {n_resamples} resamples no p-value can reach alpha = {alpha:g}. Raise n_resamples."])


def no_effect(option: str, is_given: bool, reason: str) -> tuple[str, ...]:
    """The warning, if the option was given where nothing would read it."""
    return (f"{option} has no effect here, because {reason}.",) if is_given else ()


def unused_fraction(is_given: bool, locations: object, optimize: bool) -> tuple[str, ...]:
    is_split = optimize and isinstance(locations, Integral)
    return no_effect("train_fraction", is_given and not is_split, "no locations are optimised")


def as_tensor(values: Any, name: str, *, keep_layers: bool = False) -> Tensor:
    """Checked features in float32, or in float64 if they came with that much precision.

    Only the whitened kernel has a use for the layers of `dinov2-layers`. All else gets the plain part.
    """
    values = in_column_order(values, None, name)
    if not isinstance(values, Tensor):
        try:
            values = as_array(values)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name}: cannot be read as an array of shape (n, d): {error}") from error
    check_features(values, name)
    values = values if keep_layers else plain_part(values)
    if isinstance(values, np.ndarray):
        narrow = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
        return torch.from_numpy(np.require(values, np.float32 if narrow else np.float64, ["C", "W"]))
    tensor = values.detach().clone() if values.is_inference() else values.detach()
    if tensor.device.type == "mps":  # it has no float64, which every sum here needs
        tensor = tensor.cpu()
    narrow = tensor.element_size() <= (4 if tensor.is_floating_point() else 2)
    return tensor.to(torch.float32 if narrow else torch.float64)


def as_samples(named: Mapping[str, Any], *, min_count: int = MIN_SAMPLES, keep_layers: bool = False) -> list[Tensor]:
    """Samples of one width, brought to one float type and one device: a GPU, if any is on one."""
    leader = _leading_table(named)
    columns = None if leader is None else columns_of(named[leader])
    samples = {
        name: as_tensor(in_column_order(values, columns, name, str(leader)), name, keep_layers=keep_layers)
        for name, values in named.items()
    }
    warn(table_warnings(named))
    check_same_width({name: sample.shape[1] for name, sample in samples.items()})
    for name, sample in samples.items():
        check_count(name, len(sample), min_count)
    dtype = torch.float64 if any(sample.dtype == torch.float64 for sample in samples.values()) else torch.float32
    device = max((sample.device for sample in samples.values()), key=lambda device: device.type != "cpu")
    return [sample.to(device, dtype) for sample in samples.values()]


def on_device(sets: Mapping[str, FeatureSet], device: Any, min_count: int = MIN_SAMPLES) -> dict[str, Tensor]:
    """The plain features on `device`. With none named, tensors stay put and arrays go to a GPU, if any."""
    samples = as_samples({name: feature_set.features for name, feature_set in sets.items()}, min_count=min_count)
    if device is not None or not any(isinstance(feature_set.features, Tensor) for feature_set in sets.values()):
        target = choose_device(device)
        samples = [sample.to("cpu" if target.type == "mps" else target) for sample in samples]
    return dict(zip(sets, samples, strict=True))


def with_layers(sets: Mapping[str, FeatureSet], plain: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """All the features, of the type and on the device of their `plain` parts."""
    if all(sets[name].features.shape[1] == part.shape[1] for name, part in plain.items()):
        return dict(plain)
    return {name: as_tensor(sets[name].features, name, keep_layers=True).to(part) for name, part in plain.items()}


def table_warnings(named: Mapping[str, Any]) -> tuple[str, ...]:
    name = _leading_table(named)
    if name is None:
        return ()
    return tuple(scale_warnings(in_column_order(named[name], None, name), columns_of(named[name]) or ()))


def like_the_data(locations: Any, *data: Any) -> Any:
    """A table of locations with its columns in the order that the samples have been given."""
    return in_column_order(locations, next(filter(None, map(columns_of, reversed(data))), None), "locations")


def _leading_table(named: Mapping[str, Any]) -> str | None:
    """The last, which is the reference if that is a table."""
    return next((name for name in reversed(list(named)) if columns_of(named[name]) is not None), None)


def as_locations(values: Any, like: Tensor, name: str = "locations") -> Tensor:
    locations = as_tensor(values, name)
    check_same_width({name: locations.shape[1], "the data": like.shape[1]})
    return locations.to(like)
