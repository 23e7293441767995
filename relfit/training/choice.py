"""Which checkpoint to keep, and when to stop.

Choosing needs no significance: the lowest distance is the best guess. Stopping does, and the other way round: a run
goes on until its gain is shown to be small.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from feature_extractors import Caveat
from relfit.core.inference import quantile
from relfit.core.outcomes import Interval, RelativeResult
from relfit.training.history import Update

_LEAST_FOLLOWING = 0.1  # any less is as bad
_WARINESS = 2  # standard errors
_SMALL_GAIN = 0.1  # of the distance, over the later half of the run
_SMALL_GAIN_IN_FOLLOWING = 0.05
# The chance, at each update, of taking a gain for smaller than it is. Early on, even a steady gain has had little room.
_EARLY_RISK, _LATE_RISK, _MANY_POINTS = 0.01, 0.05, 10
_FEWEST_POINTS = 3  # two leave no scatter about their line
_USUAL_WAIT, _LONG_WAIT = 5, 20  # as multiples of the patience


def score_of(update: Update) -> float:
    """Its distance, made larger by what a distance hardly sees. Lower is better."""
    distance, stderr = update.figures["distance"]
    if not update.flaws and update.following is None:
        return distance
    following = 1 if update.following is None else min(1, max(_LEAST_FOLLOWING, update.following))
    return (max(distance, 0) + stderr) * (2 if update.flaws else 1) / following  # a distance alone may be zero


def with_choice(update: Update, earlier: Sequence[Update], alpha: float, test: RelativeResult | None = None) -> Update:
    """The `test` is that of the kept checkpoint against this one."""
    score = np.float32(score_of(update))  # as loggers hold it, so that it falls for them when it does here
    kept = next((past for past in reversed(earlier) if past.keep), None)
    if kept is not None and kept.keep_score is not None:
        if not _replaces(update, kept, alpha, test):
            return replace(update, keep_step=kept.step, keep_name=kept.name, keep_score=kept.keep_score)
        score = min(score, np.nextafter(np.float32(kept.keep_score), np.float32(-np.inf)))  # a copier's may be lower
    return replace(update, keep=True, keep_step=update.step, keep_name=update.name, keep_score=float(score))


def _replaces(update: Update, kept: Update, alpha: float, test: RelativeResult | None) -> bool:
    """The sounder of the two is kept, unless it is far worse. Between alike ones the score decides."""
    for sounder, flawed in ((update, kept), (kept, update)):
        ours, theirs = sounder.conduct, flawed.conduct
        if theirs.flaws and (not ours.flaws or ours.is_sounder_than(theirs, alpha)):
            return (flawed if ours.is_far_worse_than(theirs) else sounder) is update
    if test and test.is_trade_off:  # the subject decides, and it opposes the whole
        return test.difference < 0
    if not kept.figures:
        return bool(np.float32(score_of(update)) < np.float32(kept.keep_score))
    return bool(np.float32(_wary_score(update, kept)) < np.float32(_wary_score(kept, update)))


def _wary_score(update: Update, other: Update) -> float:
    """A checkpoint with fewer samples would often win by its noise, so the error that it has more counts against it."""
    surplus = 1 - math.sqrt(min(1, update.count / other.count))
    return score_of(update) + _WARINESS * surplus * update.figures["distance"].stderr


def weights_of_a_fall(count: int) -> np.ndarray:
    """With which values add up to the fall of the line through them, from its first point to its last."""
    places = np.linspace(0.5, -0.5, count)
    return places / (places @ places)


def gain_along(values: Sequence[float], risk: float) -> Interval:
    """The fall of the line through them, within the noise of their scatter about it. Each end has that `risk`."""
    count = len(values)
    if count < _FEWEST_POINTS:
        return Interval(-math.inf, math.inf)
    weights = weights_of_a_fall(count)
    fall = float(weights @ values)
    residuals = np.subtract(values, np.mean(values)) - fall * np.linspace(0.5, -0.5, count)
    stderr = math.sqrt(residuals @ residuals / (count - 2) * (weights @ weights))
    reach = quantile(risk, count - 2) * stderr
    return Interval(fall - reach, fall + reach)


@dataclass(frozen=True)
class Trend:
    """A line through a figure that should fall. Checkpoints differ by more than their sampling errors, so the noise is
    the scatter about that line."""

    values: Sequence[float]
    small: float  # the gain that would not be worth more training

    @cached_property
    def gain(self) -> Interval:
        return gain_along(self.values, _EARLY_RISK if len(self.values) < _MANY_POINTS else _LATE_RISK)

    @property
    def updates_needed(self) -> float:
        """For a flat run to show a small gain, with the least scatter that these points allow.

        Here that is taken from step to step, so that a bend in the run does not pass for noise.
        """
        freedom = len(self.values) - 2
        variance = np.diff(self.values).var(ddof=1) / 2 * freedom / chdtri(freedom, _EARLY_RISK)
        points = 12 * variance * (quantile(_LATE_RISK, math.inf) / self.small) ** 2
        return float(2 * points)


class Outlook(NamedTuple):
    should_stop: bool
    warning: str | None = None  # if the run cannot be judged


def outlook_of(updates: Sequence[Update], patience: int) -> Outlook:
    recent = updates[-patience:]
    if len(recent) < patience or any(update.keep for update in recent):
        return Outlook(False)
    names = dict.fromkeys(update.name for update in recent if update.status != "failed")
    judged = [[update for update in updates if update.name == name and update.status != "failed"] for name in names]
    unsettled = [(series[-1], trend) for series in judged for trend in trends(series) if trend.gain.high > trend.small]
    for last, trend in unsettled:
        is_unclear = len(trend.values) > _FEWEST_POINTS and trend.gain.low < 0
        if is_unclear and trend.updates_needed > max(_LONG_WAIT * patience, 2 * len(updates)):
            return Outlook(False, _too_noisy(last, trend, _USUAL_WAIT * patience))
    return Outlook(not unsettled)


def trends(updates: Sequence[Update]) -> Iterator[Trend]:
    """Of the distance and the following, over the later half of these updates."""
    later = updates[-max(_FEWEST_POINTS, math.ceil(len(updates) / 2)) :]
    distances = [update.distance for update in later if update.distance is not None]
    noise = later[-1].figures["distance"].stderr if later[-1].figures else 0  # a distance may be about zero
    yield Trend(distances, _SMALL_GAIN * max(float(np.mean(distances)), noise, 1e-30))
    if later[-1].following is not None:
        yield Trend([-update.following for update in later if update.following is not None], _SMALL_GAIN_IN_FOLLOWING)


def _too_noisy(last: Update, trend: Trend, wanted_updates: float) -> Caveat:
    samples = float(f"{last.count * trend.updates_needed / wanted_updates:.1g}")
    latents = "" if last.paired else " Fixed latents would help most."
    text = (
        f"At {last.label}, should_stop cannot tell whether the run is still gaining, and so may never stop it. The "
        f"checkpoints' figures scatter so much that it would take over {float(f'{trend.updates_needed:.1g}'):,.0f} "
        f"updates. If that is because {last.count:,} samples are too few, try {samples:,.0f} or more.{latents} "
        "If training itself is that noisy, judge averaged weights."
    )
    return Caveat(text, "cannot tell when to stop")
