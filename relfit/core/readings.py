"""Whole distances that do not reward a model for ignoring its prompts.

Kernel means leave out the pairs of rows that share a prompt, which is right if the prompts are a sample of many. If
they are a fixed list, a model that ignores them then keeps the similar pairs that the others lose, and its distance is
too low. The data cannot tell which it is, so every estimate carries the other reading.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from relfit.core.estimate import DistanceReading, Estimate
from relfit.core.sets import Samples


def _shares_groups(samples: Samples, name: str) -> bool:
    """Whether a model has the prompts of real rows. With pairs alone, no reading gives a clearly larger value."""
    made, real = samples.groups.get(name), samples.groups.get(samples.reference_name)
    return made is not None and real is not None and bool(np.isin(made, real).any())


def needs_whole_distances(samples: Samples) -> bool:
    """It does not depend on the models' groups, so that all the checkpoints of a run are measured alike."""
    return samples.paired == "all" or samples.reference_name in samples.groups


def mended(distances: Mapping[str, Estimate], samples: Samples) -> dict[str, Estimate]:
    """For whole distances, by model."""
    return {
        name: counted_from_zero(_larger_reading(distance) if _shares_groups(samples, name) else distance)
        for name, distance in distances.items()
    }


def counted_from_zero(distance: Estimate) -> Estimate:
    """A squared distance cannot be negative. One that clearly is shows a bias, which must not earn a win."""
    if distance.value >= 0 or not (-1 * distance).is_clearly_positive():
        return distance
    return replace(distance, readings={**distance.readings, DistanceReading.FROM_ZERO: -distance.value})


def _larger_reading(distance: Estimate) -> Estimate:
    """Each reading errs downwards where it is the wrong one: that of a sample for a model that ignores a fixed list,
    and that of a fixed list for a model that follows each real image's own prompt."""
    gain = distance.readings.get(DistanceReading.FIXED_LIST)
    if gain is None or gain <= 0:
        return distance
    return replace(distance, value=distance.value + gain, readings={DistanceReading.SAMPLED: -gain})
