"""Drawing samples from a user's model, without leaving a trace on it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from feature_extractors.errors import InputError, check_positive_integer
from feature_extractors.runtime.placement import Placement, evaluating, first_that_fits, placements_of
from feature_extractors.runtime.torch_state import own_random_state
from feature_extractors.sources.datasets import batch_rows

Conditions = torch.Tensor | list[Any]  # one label or prompt for each sample

_ADVICE = "Say where its model is with device=, and have the function convert its input to the type it needs."


@dataclass(frozen=True, eq=False)
class Sampler:
    """A source whose samples are drawn only as far as they are needed, which `stop_early=True` makes use of.

    The function runs without gradients, with the modules that it calls in eval mode, and with the global random
    generators seeded from the `rng` of `compare`, `diagnose` or `score`. Modes and random state are put back.
    Every sample must be an independent draw, because the first few stand for all: a function that works through
    sorted prompts will not do. Models whose samplers have the same `count`, `latent_shape` and `batch_size` get the
    same latents, and are compared as pairs.

    Args:
        function: Returns a batch of images or of features. It may be a module.
        count: The most samples to draw.
        latent_shape: If given, the function gets standard normal latents (batch, *latent_shape). Otherwise it gets the
            batch size.
        batch_size: How many to draw at a time.

    Example:
        >>> import torch, relfit
        >>> data = torch.randn(5000, 4, generator=torch.Generator().manual_seed(0))
        >>> early = relfit.Sampler(lambda latents: latents + 1, 5000, latent_shape=4)
        >>> late = relfit.Sampler(lambda latents: latents, 5000, latent_shape=4)
        >>> comparison = relfit.compare({"early": early, "late": late}, data, stop_early=True, progress=False)
        >>> comparison.better, comparison.paired, comparison.models[0].used
        ('late', 'models', 100)
    """

    function: Callable[[Any], Any]
    count: int
    _: KW_ONLY
    latent_shape: int | Sequence[int] | None = None
    batch_size: int = 100

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A Sampler needs a function or a module; got {type(self.function).__name__}.")
        for name in ("count", "batch_size"):
            check_positive_integer(name, getattr(self, name))
        object.__setattr__(self, "latent_shape", as_latent_shape(self.latent_shape))
        _check_input_is_known(self.function, self.latent_shape)

    def sampling(self, seed: int) -> "FixedSampling":
        return FixedSampling(int(self.count), int(self.batch_size), as_latent_shape(self.latent_shape), seed)


def as_latent_shape(given: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if given is None:
        return None
    shape = tuple(np.atleast_1d(given).tolist())
    for length in shape:
        check_positive_integer("each length in latent_shape", length)
    return shape


def _check_input_is_known(sample: object, latent_shape: object) -> None:
    if latent_shape is None and isinstance(sample, torch.nn.Module):
        raise InputError("To sample from a module, give the shape of its input, as in latent_shape=(128,).")


@dataclass(frozen=True)
class FixedSampling:
    """Calls any sampling function with the same randomness, which pairs the samples of several."""

    count: int
    batch_size: int
    latent_shape: Sequence[int] | None
    seed: int

    @property
    def batch_count(self) -> int:
        return -(-self.count // self.batch_size)

    def batches(
        self, sample: Callable[..., Any], device: Any, indices: Iterable[int], conditions: Conditions | None = None
    ) -> Iterator[list[np.ndarray]]:
        """Those with these numbers, each with one array for each image or feature vector."""
        if conditions is None:
            _check_input_is_known(sample, self.latent_shape)
        placements = placements_of(sample, device=device)
        for index in indices:
            start, stop = index * self.batch_size, min(self.count, (index + 1) * self.batch_size)
            given = None if conditions is None else conditions[start:stop]
            draw = partial(self._draw, sample, index, stop - start, given)
            if self.latent_shape is None and not isinstance(given, torch.Tensor):
                batch = draw(placements[0])  # nothing is handed over that could be misplaced
            else:
                batch = first_that_fits(placements, draw, "The sampling function", _ADVICE)
            rows = batch_rows(batch, "the sampling function")
            if len(rows) != stop - start:
                raise InputError(
                    f"The sampling function was asked for {stop - start} samples and returned {len(rows)}."
                )
            yield [row.copy() for row in rows]  # the function may reuse its buffer

    def _draw(self, sample: Callable[..., Any], index: int, size: int, given: Conditions | None, at: Placement) -> Any:
        seed = int(np.random.default_rng([self.seed, index]).integers(2**32))
        with own_random_state(seed), torch.no_grad(), evaluating(sample):
            arguments: list[Any] = (
                [] if given is None else [at.put(given).clone() if isinstance(given, torch.Tensor) else given]
            )
            if self.latent_shape is not None:
                arguments.insert(0, at.put(torch.randn(size, *self.latent_shape, device="cpu", dtype=torch.float32)))
            return sample(*arguments or [size])
