"""What all the plots share. They are SVG, and are drawn small, so that their text stays readable on a phone."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from relfit.report.blocks import INK, MODEL_COLOURS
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
