"""Moving locations and bandwidths uphill on a power criterion."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from relfit.core.outcomes import Alternative
from relfit.kernels import RadialKernel

# From locations (J, d) and kernels to a number that grows with the test's power.
Criterion = Callable[[Tensor, Sequence[RadialKernel]], Tensor]

SIGNS = {"greater": [1], "less": [-1], "two-sided": [1, -1]}  # of the differences that each alternative looks for

_ITERATIONS = 30
_BANDWIDTH_FREEDOM = np.log(2.0)  # each way, from a start on a grid with this spacing
_SCREENED = 40


class Setting(NamedTuple):
    locations: Tensor
    kernels: Sequence[RadialKernel]


def towards(alternative: Alternative, criterion: Tensor) -> Tensor:
    """A criterion that is positive where Q fits better, turned to grow with this test's power."""
    return torch.stack([sign * criterion for sign in SIGNS[alternative]]).max()


def bandwidth_grid(kernel: RadialKernel, samples: Sequence[Tensor], factors: Sequence[float]) -> list[RadialKernel]:
    """Multiples of the median distance, unless the user has fixed the bandwidth."""
    if kernel.bandwidth is not None:
        return [kernel]
    median = kernel.fitted(*samples)
    return [median.scaled(factor) for factor in factors]


def screened_starts(criterion: Criterion, data: Tensor, count: int, *grids: Sequence[RadialKernel]) -> list[Setting]:
    """For each choice of one kernel from each grid, the `count` of some shuffled rows that are strongest alone."""
    candidates = data[torch.arange(max(_SCREENED, count)) % len(data)]
    starts = []
    for kernels in product(*grids):
        strengths = torch.stack([criterion(candidate[None], kernels) for candidate in candidates])
        starts.append(Setting(candidates[strengths.topk(count).indices], kernels))
    return starts


def climb(criterion: Criterion, starts: Iterable[Setting], data: Tensor, *given: RadialKernel) -> Setting:
    """L-BFGS from the best start. A bandwidth moves too, unless it was fixed in the kernels as they were `given`."""
    tunable = [kernel.bandwidth is None for kernel in given]
    start = max(starts, key=lambda setting: float(criterion(*setting)))
    start_value = float(criterion(*start))
    # In units of the bandwidth and of the start's value, so that the data's scale does not matter.
    step = float(np.mean(start.kernels[0].bandwidth))
    margin = 0.1 * (data.amax(0) - data.amin(0))
    reach = [
        ((edge - start.locations) / step).flatten().tolist() for edge in (data.amin(0) - margin, data.amax(0) + margin)
    ]
    bounds = [*zip(*reach, strict=True), *[(-_BANDWIDTH_FREEDOM, _BANDWIDTH_FREEDOM)] * len(tunable)]

    def setting_at(parameters: Tensor) -> Setting:
        moves, log_factors = parameters.split([start.locations.numel(), len(tunable)])
        factors = log_factors.exp() if parameters.requires_grad else log_factors.exp().tolist()
        kernels = [k.scaled(f) if free else k for k, f, free in zip(start.kernels, factors, tunable, strict=True)]
        return Setting(start.locations + step * moves.view_as(start.locations).to(data.dtype), kernels)

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            parameters = torch.tensor(point, device=data.device, requires_grad=True)
            loss = -criterion(*setting_at(parameters)) / (abs(start_value) or 1)
            (gradient,) = torch.autograd.grad(loss, parameters)
        return loss.item(), gradient.nan_to_num(0, 0, 0).numpy(force=True)

    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-4}
    optimum = scipy.optimize.minimize(
        loss_and_gradient, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    end = setting_at(torch.tensor(optimum.x, device=data.device))
    return end if float(criterion(*end)) > start_value else start
