"""A power criterion over one or two dimensions, with the data behind it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from feature_extractors import InputError
from relfit.report.plots import INK, NEUTRAL, P_COLOUR, P_TO_Q, Q_COLOUR
from relfit.stats.power_criteria import PowerCriterion

_MOST_DOTS = 1000


def plot_criterion(criterion: PowerCriterion, *, ax: Axes | None = None) -> Axes:
    """Show where a model fails, or where each of two fits better, over data in one or two dimensions.

    Args:
        criterion: From `rel_ume_criterion`, `rel_fssd_criterion` or `fscd_criterion`.
        ax: The matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> from matplotlib.figure import Figure
        >>> criterion = relfit.rel_ume_criterion(p[:, :1] + 1, q[:, :1], data[:, :1])
        >>> relfit.plot_criterion(criterion, ax=Figure().subplots()).get_xlabel()
        'location'
    """
    samples = {name: sample.numpy(force=True) for name, sample in criterion.samples.items()}
    pooled = np.concatenate(list(samples.values()))
    if pooled.shape[1] > 2:
        raise InputError(
            f"A criterion can be plotted in one or two dimensions, and this one has {pooled.shape[1]}. "
            "Call it on locations of your choice instead."
        )
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").subplots()
    low, high = np.quantile(pooled, [0.001, 0.999], axis=0)
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    reading = "positive where Q fits better" if criterion.relative else "high where the model fails"
    ax.set_title(f"{criterion.name} power criterion: {reading}", fontsize="medium")
    (_curve if pooled.shape[1] == 1 else _contours)(ax, criterion, samples, low, high)
    return ax


def _curve(ax: Axes, criterion: PowerCriterion, samples: dict[str, np.ndarray], low: Any, high: Any) -> None:
    grid = np.linspace(low[0], high[0], 200)
    behind = ax.twinx()
    for name, sample in samples.items():
        colour = {"P": P_COLOUR, "Q": Q_COLOUR}.get(name, NEUTRAL)
        behind.hist(sample[:, 0], 50, range=(low[0], high[0]), density=True, color=colour, alpha=0.25, label=name)
    behind.set_yticks([])
    behind.legend(frameon=False)
    ax.plot(grid, criterion(grid), color=INK)
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    ax.set(xlabel="location", ylabel="criterion")


def _contours(ax: Axes, criterion: PowerCriterion, samples: dict[str, np.ndarray], low: Any, high: Any) -> None:
    across, up = np.meshgrid(*np.linspace(low, high, 40).T)
    values = criterion(np.stack([across.ravel(), up.ravel()], 1)).reshape(across.shape)
    reach = max(np.abs(values).max(), 1e-12)
    colours = P_TO_Q if criterion.relative else P_TO_Q.reversed()
    ax.figure.colorbar(ax.contourf(across, up, values, np.linspace(-reach, reach, 20), cmap=colours), format="%.2g")
    data = list(samples.values())[-1]
    dots = data[:: -(-len(data) // _MOST_DOTS)]
    ax.scatter(dots[:, 0], dots[:, 1], s=3, color=INK, alpha=0.4, lw=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
