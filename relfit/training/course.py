"""Whether training longer would help, from the last third of a run.

Two kinds of luck can tilt a line through the distances. The same latents are lucky at many steps in a row, which only
the rows' influences show. And training makes checkpoints differ, which only their scatter shows. The two variances
are added.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from relfit.core.estimate import Estimate, standard_error
from relfit.core.inference import interval_of
from relfit.core.outcomes import Interval
from relfit.training.choice import gain_along, weights_of_a_fall

Course = Literal["gaining", "levelled off", "worsening", "unclear"]

_FEWEST_POINTS = 4
_SMALL_GAIN = 0.05  # of the distance


def last_third(count: int) -> int:
    return min(count, max(_FEWEST_POINTS, math.ceil(count / 3)))


def course_of(distances: Sequence[Estimate], kept_place: int, alpha: float) -> Course:
    """A run that has not passed its earlier best is not gaining, and nor is one whose gain has since ended."""
    count = last_third(len(distances))
    course = _course_along(distances[-count:], alpha)
    if course != "gaining":
        return course
    lately = _course_along(distances[-max(_FEWEST_POINTS, count // 2) :], alpha)
    if lately in ("levelled off", "worsening"):
        return lately
    return "gaining" if kept_place >= len(distances) - count else "unclear"


def _course_along(distances: Sequence[Estimate], alpha: float) -> Course:
    gain, values = shown_gain(distances, alpha), [float(distance.value) for distance in distances]
    if gain.high < 0:
        return "worsening"
    if gain.high <= _SMALL_GAIN * max(
        sum(values) / len(values), standard_error(distances[-1])
    ):  # a distance may be about zero
        return "levelled off"
    return "gaining" if gain.low > 0 else "unclear"


def shown_gain(distances: Sequence[Estimate], alpha: float) -> Interval:
    """The fall of the line through them."""
    low, high = gain_along([float(distance.value) for distance in distances], alpha / 2)
    if math.isinf(high):
        return Interval(low, high)
    weights = weights_of_a_fall(len(distances))
    # Weights that alternate in sign pick up only the sampling noise that changes at each step, as the scatter does.
    alternating = weights * (-1) ** np.arange(len(weights))
    of_sampling, in_the_scatter = (_reach(distances, own, alpha) for own in (weights, alternating - alternating.mean()))
    fall, of_scatter = (low + high) / 2, (high - low) / 2
    reach = math.sqrt(of_sampling**2 + max(0, of_scatter**2 - in_the_scatter**2))
    return Interval(fall - reach, fall + reach)


def _reach(distances: Sequence[Estimate], weights: np.ndarray, alpha: float) -> float:
    """Half the width of the interval that sampling gives their weighted sum."""
    pairs = zip(weights.tolist(), distances, strict=True)
    first, *others = (weight * _by_place(distance) for weight, distance in pairs)
    low, high = interval_of(sum(others, first), alpha)
    return (high - low) / 2


def _by_place(distance: Estimate) -> Estimate:
    """Rows at one place count as one unit. That is sound for fresh latents too, so no drift need be detected."""
    influences = {
        key: influence
        if influence.is_reference or influence.groups is not None
        else replace(influence, units=f"{len(influence.rows)} places")
        for key, influence in distance.influences.items()
    }
    return replace(distance, influences=influences)
