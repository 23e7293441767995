"""The samples in two dimensions, coloured by the model that fits better around each."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from relfit.core.sets import Samples
from relfit.kernels import Kernel
from relfit.locations.greedy import Candidates


@dataclass(frozen=True, eq=False)
class SampleMap:
    coordinates: np.ndarray  # (points, 2): the first two principal components
    set_names: list[str]
    statistics: np.ndarray  # positive where Q fits better
    variance_shown: float


def map_samples(pool: Tensor, set_names: list[str], samples: Samples, kernel: Kernel) -> SampleMap:
    statistics = Candidates.of(samples.map(lambda sample: kernel.columns(sample, pool))).strengths(1e-12)
    centred = (pool - pool.mean(0)).double()
    variances, axes = torch.linalg.eigh(centred.T @ centred)
    coordinates = centred @ axes[:, -2:].flip(1)
    shown = float(variances[-2:].clamp_min(0).sum() / variances.sum().clamp_min(1e-300))
    return SampleMap(coordinates.numpy(force=True), set_names, statistics.numpy(force=True), shown)
