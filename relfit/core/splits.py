"""Seeds, and the random orders and splits that are drawn from them."""

from numbers import Integral

import numpy as np
import torch

from feature_extractors import InputError, check_count
from relfit.core.sets import Samples
from relfit.core.validation import MIN_SAMPLES

Rng = int | np.random.Generator | np.random.RandomState | torch.Generator | None

_MIN_TRAINING_ROWS = 10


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

    def generator(self) -> np.random.Generator:
        """For draws that are not the order of one set. Each call starts the same stream again."""
        return np.random.default_rng([self._seed, 0, 1])

    def split(self, count: int, fraction: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Training rows and test rows. Training gains little past `most`, so the rest goes to the test."""
        training, test = np.split(self.order(count), [min(round(fraction * count), most)])
        return training, test


def training_split(
    name: str, count: int, fraction: float, shuffle: Shuffle, *, most: int = 5000
) -> tuple[np.ndarray, np.ndarray]:
    if not 0 < fraction < 1:
        raise InputError(f"train_fraction must lie between 0 and 1; got {fraction!r}.")
    least = int(np.ceil(max(_MIN_TRAINING_ROWS / fraction, MIN_SAMPLES / (1 - fraction))))
    check_count(name, count, least, " to choose locations on one part and test on the other")
    return shuffle.split(count, fraction, most)


def split_samples(samples: Samples, fraction: float, shuffle: Shuffle, *, most: int = 5000) -> tuple[Samples, Samples]:
    """Shuffled rows of each set to choose on, and the others to test on."""
    rows = {name: training_split(name, len(each), fraction, shuffle, most=most) for name, each in samples.named.items()}
    training, test = ({name: each[rows[name][part]] for name, each in samples.named.items()} for part in (0, 1))
    return samples.holding(training), samples.holding(test)
