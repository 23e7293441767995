"""The plots of a training run."""

import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage
from matplotlib.ticker import MaxNLocator

from feature_extractors import printable, to_pillow
from relfit.core.inference import quantile
from relfit.report.plots import INK, NEUTRAL, P_COLOUR, Q_COLOUR, as_data_uri, in_lines, new_axes, styled
from relfit.training.history import Update

_LINES = {"realism": INK, "variety": "#2a8f7c", "following": "#8a5bb8"}
_AMOUNTS = LinearSegmentedColormap.from_list("amounts", ["#ffffff", Q_COLOUR, "#0b2c4d"])
_MOST_MARKED = 60  # updates; any more markers would hide their line
_PICTURE_POINTS = 17
_MOST_TICKS = 8
_WIDE_RANGE = 30  # which gets a logarithmic axis


@as_data_uri
def distances(updates: Sequence[Update], alpha: float, is_sweep: bool = False) -> Axes:
    return _distances(new_axes(3.8), updates, alpha, is_sweep)


@as_data_uri
def traits(updates: Sequence[Update], alpha: float, is_sweep: bool = False) -> Axes:
    return _traits(new_axes(3.8), updates, alpha, is_sweep)


def for_a_paper(updates: Sequence[Update], alpha: float, is_sweep: bool, format: str) -> bytes:
    """Both, side by side. `outputs.PLOT` knows such a file by its size."""
    with styled():
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        file = io.BytesIO()
        for draw, part in zip((_distances, _traits), figure.subfigures(1, 2, squeeze=False)[0], strict=True):
            draw(part.subplots(), updates, alpha, is_sweep)
        figure.savefig(file, format=format, dpi=300)
    return file.getvalue()


def _distances(axes: Axes, updates: Sequence[Update], alpha: float, is_sweep: bool) -> Axes:
    judged = [update for update in updates if update.distance is not None]
    _curves(axes, judged, "distance", NEUTRAL, alpha, "")
    for chosen, style in (
        ([update for update in judged if update.flaws], {"marker": "o", "color": P_COLOUR, "ms": 4, "label": "flawed"}),
        (
            [update for update in judged if update.keep][-1:],
            {"marker": "*", "color": Q_COLOUR, "ms": 15, "label": _kept(is_sweep)},
        ),
    ):
        if chosen:
            axes.plot(_steps(chosen), [update.distance or 0 for update in chosen], " ", **style)  # type: ignore[arg-type]
    failed = _steps(update for update in updates if update.distance is None)
    if failed:
        heights = [0.97] * len(failed)
        axes.plot(failed, heights, "x", color=P_COLOUR, transform=axes.get_xaxis_transform(), label="failed")
    values = [update.distance or 0 for update in judged]
    if 0 < _WIDE_RANGE * min(values) < max(values):
        axes.set_yscale("log")
        axes.set_ylim(min(values) / 2, max(values) * 1.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    return _finished(axes, "distance from the reference", updates, is_sweep)


def _traits(axes: Axes, updates: Sequence[Update], alpha: float, is_sweep: bool) -> Axes:
    judged = [update for update in updates if update.figures]
    for key, colour in _LINES.items():
        _curves(axes, [update for update in judged if key in update.figures], key, colour, alpha, key)
    if max(update.repeats or 0 for update in judged) > 0.1:
        steps = _steps(judged)
        shares = [update.repeats or 0 for update in judged]
        axes.plot(steps, shares, ".", ms=3, color=P_COLOUR, label="near twins")
    axes.axvline(float(updates[-1].keep_step or 0), color=Q_COLOUR, lw=1, ls=":", label=_kept(is_sweep))
    axes.set_ylim(0, max(1.05, axes.get_ylim()[1]))
    return _finished(axes, "real images have 1", updates, is_sweep)


@as_data_uri
def kinds(updates: Sequence[Update], pictures: Mapping[str, np.ndarray]) -> Axes:
    """A row for each kind, with its picture, and a column for each of these updates."""
    names = list(updates[-1].amounts)
    axes = new_axes(1.3 + 0.27 * len(names))
    amounts = [
        [update.amounts[name].value if name in update.amounts else np.nan for update in updates] for name in names
    ]
    cells = axes.imshow(amounts, _AMOUNTS, vmin=0, vmax=2, aspect="auto", interpolation="none")
    for row, name in enumerate(names):
        lost = np.flatnonzero([name in update.lost for update in updates])
        for run in np.split(lost, np.flatnonzero(np.diff(lost) > 1) + 1) if len(lost) else ():
            axes.plot([run[0] - 0.5, run[-1] + 0.5], [row, row], color=P_COLOUR, lw=3, solid_capstyle="butt")
        if name in pictures:
            picture = np.asarray(to_pillow(pictures[name]).convert("RGB"))
            image = OffsetImage(picture, zoom=_PICTURE_POINTS / max(picture.shape), interpolation="none")
            place = AnnotationBbox(image, (-0.5, row), (-12, 0), boxcoords="offset points", frameon=False)
            axes.add_artist(place)
    axes.set_yticks(
        range(len(names)), [name if len(name) <= 20 else f"{name[:19]}…" for name in map(printable, names)], fontsize=9
    )
    axes.tick_params(axis="y", length=0, pad=26 if pictures else 4)
    ticks = np.unique(np.linspace(0, len(updates) - 1, 6).round().astype(int))
    axes.set_xticks(ticks, [str(updates[place].step) for place in ticks])
    axes.set(xlabel=updates[0].axis)
    axes.figure.colorbar(cells, location="top", shrink=0.5, ticks=[0, 1, 2], label="amount", fraction=0.04, pad=0.02)
    return axes


def _curves(axes: Axes, updates: Sequence[Update], key: str, colour: str, alpha: float, label: str) -> None:
    """One for each name of checkpoints, in the band of its intervals."""
    for name, style in zip(dict.fromkeys(update.name for update in updates), cycle(["-", "--", "-."]), strict=False):
        series = [update for update in updates if update.name == name]
        steps = _steps(series)
        values = np.array([getattr(update, key) for update in series])
        errors = np.array([update.figures[key].stderr if key in update.figures else np.nan for update in series])
        reach = quantile(alpha / 2, np.inf) * errors
        marker = "." if len(series) <= _MOST_MARKED else ""
        title = " ".join(filter(None, [label, name and in_lines(name, 16)]))
        axes.plot(steps, values, ls=style, marker=marker, color=colour, lw=1.3, label=title and f" {title}")
        axes.fill_between(steps, values - reach, values + reach, color=colour, alpha=0.15, lw=0)


def _steps(updates: Iterable[Update]) -> list[float]:
    """A time stamp is too large for NumPy's whole numbers."""
    return [float(update.step) for update in updates]


def _kept(is_sweep: bool) -> str:
    return "best" if is_sweep else "keep"


def _finished(axes: Axes, quantity: str, updates: Sequence[Update], is_sweep: bool) -> Axes:
    axes.set(xlabel=updates[0].axis, ylabel=quantity)
    steps = _steps(updates)
    if is_sweep and 0 < _WIDE_RANGE * min(steps) < max(steps):
        axes.set_xscale("log")
    elif is_sweep and len(steps) <= _MOST_TICKS:
        axes.set_xticks(steps, [f"{step:g}" for step in steps])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=not is_sweep, steps=[1, 2, 5, 10]))
    axes.figure.legend(loc="outside upper center", ncols=3)  # among the points, its markers would pass for points
    return axes
