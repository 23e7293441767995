"""How far each output is from its own target, and what share of the outputs can be shown to be near."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from feature_extractors import InputError
from relfit.core.outcomes import Interval

HIGHEST_PSNR = 100.0  # decibels, which equal images get in place of infinity
_SCALE_ROWS = 1000
_MOST_TRIALS = 2**40


def scaled_distances(outputs: Tensor, targets: Tensor, scale: float) -> np.ndarray:
    return (outputs - targets).norm(dim=1).cpu().double().numpy() / scale


def unrelated_distance(targets: Tensor, title: str) -> float:
    """The median distance between two different targets."""
    rows = torch.from_numpy(np.random.default_rng(0).permutation(len(targets))[:_SCALE_ROWS])
    distances = torch.pdist(targets[rows.to(targets.device)].cpu().double()).numpy()
    if not distances.any():
        raise InputError(f"{title}: needs two different images, whose distance sets the scale. Or use --by psnr.")
    return float(np.median(distances[distances > 0]))


def psnr(output: np.ndarray, target: np.ndarray) -> float:
    """Of two pictures in bytes, over all their channels."""
    error = np.square(output.astype(np.int32) - target).mean()
    return min(HIGHEST_PSNR, 10 * math.log10(255**2 / error)) if error else HIGHEST_PSNR


@dataclass(frozen=True)
class Share:
    """With Clopper and Pearson's bounds. A group is one trial, since at worst all its rows are hits together.

    Uneven groups are worth a fraction of a trial, which `scipy.stats.binomtest` would not take.
    """

    value: float
    trials: float

    def interval(self, alpha: float) -> Interval:
        hits = self.value * self.trials
        low = float(betaincinv(hits, self.trials - hits + 1, alpha / 2)) if hits else 0.0
        return Interval(low, self.upper_bound(alpha / 2))

    def upper_bound(self, alpha: float) -> float:
        hits = self.value * self.trials
        return 1.0 if self.value == 1 else float(betaincinv(hits + 1, self.trials - hits, 1 - alpha))

    def trials_to_show(self, limit: float, alpha: float) -> int | None:
        """How many would show that it is under the limit, if it stayed as it is."""
        if self.value >= limit:
            return None
        return bisect_left(range(_MOST_TRIALS), True, 1, key=lambda n: Share(self.value, n).upper_bound(alpha) < limit)
