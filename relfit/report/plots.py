"""The plots of the reports, in one style."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.verdict import Verdict
from relfit.exhibits.shares import Shares
from relfit.report.blocks import INK, MODEL_COLOURS, Names
from relfit.report.layout import folded

Arguments = ParamSpec("Arguments")

Q_COLOUR, P_COLOUR = MODEL_COLOURS[:2]
NEUTRAL = "#7c8591"
P_TO_Q = LinearSegmentedColormap.from_list("p_to_q", [P_COLOUR, "#e2e4e8", Q_COLOUR])
_WIDTH = 5.4
_STYLE = {
    "font.size": 11,
    "text.parse_math": False,  # names may hold dollar signs
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.hashsalt": "relfit",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b8bec7",
    "legend.frameon": False,
    "legend.fontsize": 10,
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], "#b8bec7"),
}
_MOST_DOTS = 400


class Plot(str):
    """A data URI, with the axes that it shows."""

    axes: Axes

    def place_of(self, x: float) -> float:
        """As a share of the picture's width."""
        return float((self.axes.transData - self.axes.figure.transSubfigure).transform((float(x), 1))[0])


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        yield


def as_data_uri(draw: Callable[Arguments, Axes]) -> Callable[Arguments, Plot]:
    @wraps(draw)
    def render(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Plot:
        svg = io.BytesIO()
        with styled():
            axes = draw(*arguments, **keywords)
            assert isinstance(axes.figure, Figure)
            axes.figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
        plot = Plot("data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())
        plot.axes = axes
        return plot

    return render


def new_axes(height: float) -> Axes:
    return Figure(figsize=(_WIDTH, height), layout="constrained").subplots()


def in_lines(name: str, width: int) -> str:
    return "\n".join(folded(name, width))


@as_data_uri
def intervals(
    results: Mapping[str, RelativeResult],
    pair: Sequence[str],
    short: Names,
    emphasised: str | None = None,
) -> Axes:
    """Each difference in its own standard errors, because the tests' units differ."""
    titles = in_lines(f"← {short(pair[0])} closer", 20), in_lines(f"{short(pair[1])} closer →", 20)
    axes = _rows(list(results), 0.9 + 0.2 * max(map(_line_count, titles)), emphasised)
    reach = 1.0
    for row, result in enumerate(results.values()):
        if result.withheld:
            axes.text(0, row, " no verdict", color=NEUTRAL, va="center")
            continue
        low, high = (bound / result.stderr for bound in result.confidence_interval)
        _interval(
            axes,
            row,
            result.statistic,
            low,
            high,
            short.colour(pair[result.better == "q"]) if result.better else NEUTRAL,
        )
        reach = max(reach, -low, high)
    axes.set(xlim=(-1.08 * reach, 1.08 * reach), xlabel="difference, in standard errors")
    axes.set_title(titles[0], loc="left", color=short.colour(pair[0]), fontsize=11)
    axes.set_title(titles[1], loc="right", color=short.colour(pair[1]), fontsize=11)
    return axes


@as_data_uri
def gaps(ranking: Ranking, order: Sequence[str], short: Names, what: str = "distance") -> Axes:
    axes = _rows(list(map(short, order)), 0.9, short(ranking.order[0]))
    for row, name in enumerate(order):
        gap = ranking.gaps.get(name)
        centre, (low, high) = (gap.difference, gap.confidence_interval) if gap and not gap.withheld else (0, (0, 0))
        _interval(axes, row, centre, low, high, short.colour(name))
    axes.set_xlabel(f"{what} behind the best")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return axes


@as_data_uri
def traits(realism: Verdict, variety: Verdict, order: Sequence[str], short: Names) -> Axes:
    """The models are numbered in their `order`, since names would cover each other where the points crowd."""
    axes = new_axes(4.2 + 0.22 * math.ceil((len(order) + 1) / 2))
    marks = []
    for number, name in enumerate(order, 1):
        x, y = variety.values[name], realism.values[name]
        axes.plot(variety.intervals[name], [y, y], [x, x], realism.intervals[name], color=short.colour(name), lw=1.5)
        axes.plot(x, y, "o", color=short.colour(name), markersize=5)
        axes.annotate(str(number), (x, y), xytext=(-4, 4), textcoords="offset points", ha="right", fontweight="bold")
        marks += axes.plot(
            [], [], "o", color=short.colour(name), markersize=5, label=f"{number}  {in_lines(short(name), 22)}"
        )
    target = axes.plot(1, 1, "*", color=INK, markersize=15, zorder=1, label="real images")
    axes.update_datalim([(0, 0), (1.05, 1.05)])
    axes.set(xlabel="variety", ylabel="realism", xlim=(0, None), ylim=(0, None))
    axes.figure.legend(handles=[*target, *marks], loc="outside lower center", ncols=2, handletextpad=0.2)
    return axes


@as_data_uri
def leads(differences: np.ndarray, pair: Sequence[str], short: Names) -> Axes:
    """How many prompts have each difference. Positive ones favour the second of the pair."""
    axes = new_axes(3.2)
    distinct = np.unique(differences.round(9))
    reach = float(np.abs(distinct).max()) or 1.0
    # Marks on a scale get a bar each. Otherwise zero is an edge, so that no bar holds both sides.
    step = float(np.diff(np.union1d(distinct, [0])).min(initial=reach))
    is_scale = reach / step <= 20
    edges = np.arange(-reach - step / 2, reach + step, step) if is_scale else np.linspace(-reach, reach, 31)
    centres = (edges[1:] + edges[:-1]) / 2
    colours = [NEUTRAL if abs(centre) < 1e-9 * reach else short.colour(pair[int(centre > 0)]) for centre in centres]
    axes.bar(
        centres, np.histogram(differences.clip(-reach, reach), edges)[0], 0.9 * (edges[1] - edges[0]), color=colours
    )
    axes.axvline(differences.mean(), color=INK, lw=1.2, ls="--")
    axes.set(xlabel="difference on a prompt; the line is the mean", ylabel="prompts")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_title(in_lines(f"← {short(pair[0])} better", 20), loc="left", color=short.colour(pair[0]), fontsize=11)
    axes.set_title(in_lines(f"{short(pair[1])} better →", 20), loc="right", color=short.colour(pair[1]), fontsize=11)
    return axes


@as_data_uri
def spread(values: Mapping[str, np.ndarray], short: Names, limit: float, title: str) -> Axes:
    """A dot for each image, or for as many as can be told apart, with the extremes among them."""
    axes = _rows(list(map(short, values)), 1.0 + 0.3 * len(values))
    rng = np.random.default_rng(0)
    for row, (name, by_run) in enumerate(values.items()):
        dots = np.sort(by_run)[np.linspace(0, len(by_run) - 1, min(len(by_run), _MOST_DOTS)).round().astype(int)]
        axes.plot(
            dots, row + rng.uniform(-0.3, 0.3, len(dots)), ".", color=short.colour(name), alpha=0.55, markeredgewidth=0
        )
    axes.axvline(limit, color=INK, lw=1.2, ls="--")
    axes.set_xlabel(f"{title}; the line is the tolerance")
    return axes


@as_data_uri
def figures(by_model: Mapping[str, tuple[float, float, float]], title: str) -> Axes:
    """Each with the ends of its interval."""
    axes = _rows(list(by_model), 0.9)
    for row, (value, low, high) in enumerate(by_model.values()):
        _interval(axes, row, value, low, high, Q_COLOUR)
    axes.set_xlabel(title)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return axes


@as_data_uri
def shares(by_class: Mapping[str, Shares], model: str) -> Axes:
    return draw_shares(_rows(list(by_class), 1.2), by_class, model)


def draw_shares(axes: Axes, by_class: Mapping[str, Shares], model: str) -> Axes:
    """The model's share beside the real one, in colour where the difference is confirmed."""
    for row, counted in enumerate(by_class.values()):
        _interval(axes, row - 0.17, counted.reference_share, *counted.reference_interval, INK)
        _interval(
            axes, row + 0.17, counted.model_share, *counted.model_interval, Q_COLOUR if counted.confirmed else "#b8bec7"
        )
    for colour, label in ((INK, "real"), (Q_COLOUR, f" {in_lines(model, 20)}")):
        axes.plot([], [], "o", color=colour, label=label)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, handletextpad=0)
    axes.set_xlabel("share of the samples")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes


def _interval(axes: Axes, row: float, centre: float, low: float, high: float, colour: str) -> None:
    axes.plot([low, high], [row, row], color=colour, lw=3, alpha=0.55, solid_capstyle="round")
    axes.plot(centre, row, "o", color=colour, markersize=6)


def _rows(names: Sequence[str], margin: float, emphasised: str | None = None) -> Axes:
    """Axes with a labelled row for each name, as tall as the labels need."""
    labels = [in_lines(name, 22) for name in names]
    axes = new_axes(margin + len(names) * (0.14 + 0.18 * max(map(_line_count, labels))))
    return label_rows(axes, labels, [name == emphasised for name in names])


def label_rows(axes: Axes, labels: Sequence[str], bold: Sequence[bool] = ()) -> Axes:
    axes.axvline(0, color=INK, lw=0.8, zorder=0)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.spines.left.set_visible(False)
    axes.tick_params(axis="y", length=0)
    for is_bold, text in zip(bold, axes.get_yticklabels(), strict=False):
        text.set_fontweight("bold" if is_bold else "normal")
    return axes


def _line_count(text: str) -> int:
    return text.count("\n") + 1
