"""The entrance: checking samples and options, and drawing splits."""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from feature_extractors.errors import InputError, InputWarning
from feature_extractors.feature_set import check_count, check_features, check_same_width
from feature_extractors.runtime.torch_state import full_precision

Features = Any  # a NumPy array or a tensor of shape (n, d)
Rng = int | np.random.Generator | np.random.RandomState | torch.Generator | None
Paired = Literal["models", "all"] | None

MIN_SAMPLES = 20  # the smallest n at which scripts/calibration.py checks the tests' levels


@contextmanager
def isolated() -> Iterator[None]:
    """Decorates public functions, which may be called inside autocast or inference mode."""
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        yield


def as_tensor(values: Any, name: str) -> Tensor:
    """Checked features in float32, or in float64 if they came with that much precision."""
    if not isinstance(values, Tensor):
        try:
            values = np.asarray(values)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name}: cannot be read as an array of shape (n, d): {error}") from error
    check_features(values, name)
    if isinstance(values, np.ndarray):
        narrow = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
        return torch.from_numpy(np.require(values, np.float32 if narrow else np.float64, ["C", "W"]))
    tensor = values.detach().clone() if values.is_inference() else values.detach()
    if tensor.device.type == "mps":  # it has no float64, which every sum here needs
        tensor = tensor.cpu()
    narrow = tensor.element_size() <= (4 if tensor.is_floating_point() else 2)
    return tensor.to(torch.float32 if narrow else torch.float64)


def as_samples(named: Mapping[str, Any], *, min_count: int = MIN_SAMPLES) -> list[Tensor]:
    """Samples of one width, brought to one float type and one device: a GPU, if any is on one."""
    samples = {name: as_tensor(values, name) for name, values in named.items()}
    check_same_width({name: sample.shape[1] for name, sample in samples.items()})
    for name, sample in samples.items():
        check_count(name, len(sample), min_count)
    dtype = torch.float64 if any(sample.dtype == torch.float64 for sample in samples.values()) else torch.float32
    device = max((sample.device for sample in samples.values()), key=lambda device: device.type != "cpu")
    return [sample.to(device, dtype) for sample in samples.values()]


def as_locations(values: Any, like: Tensor, name: str = "locations") -> Tensor:
    locations = as_tensor(values, name)
    check_same_width({name: locations.shape[1], "the data": like.shape[1]})
    return locations.to(like)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_alpha(alpha: object) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")


def check_positive_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {value!r}.")


def check_resampling(n_resamples: int, alpha: float) -> None:
    check_alpha(alpha)
    check_positive_integer("n_resamples", n_resamples)
    if alpha < 1 / (1 + n_resamples):
        warn([f"With {n_resamples} resamples no p-value can reach alpha = {alpha:g}. Raise n_resamples."])


def check_pairing(paired: Paired, model_counts: Mapping[str, int], reference_count: int) -> None:
    check_choice("paired", paired, (None, "models", "all"))
    counts = {**model_counts, "the reference": reference_count} if paired == "all" else model_counts
    if paired and len(set(counts.values())) > 1:
        listing = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
        raise InputError(f"Paired sets must have one row for each latent or prompt, but {listing}.")


def warn(messages: Sequence[str]) -> None:
    """Blame the user's line, however deep in the package the trouble was found."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("relfit", "contextlib"):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=level)


def as_generator(rng: Rng) -> np.random.Generator:
    if isinstance(rng, torch.Generator):
        rng = int(torch.randint(2**62, (), generator=rng, device=rng.device))
    elif isinstance(rng, np.random.RandomState):
        rng = int(rng.randint(2**31))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"The seed must be a non-negative integer or a generator; got {rng!r}.") from error


def as_seed(rng: Rng) -> int:
    """A number that can be recorded, and that gives the same results when it is passed as `rng`."""
    generator = as_generator(rng)
    return int(rng) if isinstance(rng, Integral) else int(generator.integers(2**31))


class Shuffle:
    """A random order for each sample size. Sets of one size get one order, so paired rows stay paired."""

    def __init__(self, rng: Rng) -> None:
        self._seed = int(as_generator(rng).integers(2**62))

    def order(self, count: int) -> np.ndarray:
        return np.random.default_rng([self._seed, count]).permutation(count)

    def split(self, count: int, fraction: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Training rows and test rows. Training gains little past `most`, so the rest goes to the test."""
        training, test = np.split(self.order(count), [min(round(fraction * count), most)])
        return training, test
