"""What the workflows' results have in common: they show themselves, and begin their JSON alike."""

from html import escape
from pathlib import Path
from typing import Any

import relfit
from feature_extractors import PathLike, atomic_write
from relfit.core.validation import check_choice

FORMAT = 1


class Reported:
    def summary(self) -> str:
        """The verdict and its main evidence, as short text. Printing the result gives any further details."""
        return _render(self, "summary")

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, also written to `path` if that is given."""
        return published(_render(self, "page"), path)

    def _repr_html_(self) -> str:
        """In a frame, since the page's styles must not touch the notebook's."""
        return f'<iframe srcdoc="{escape(self.to_html())}" style="width:100%;height:720px;border:0" sandbox></iframe>'

    def __repr__(self) -> str:
        return _render(self, "text")


class Tabulated(Reported):
    def to_table(self, format: str = "markdown") -> str:
        """A table in "markdown", "latex" or "csv", with a row for each model."""
        check_choice("format", format, ("markdown", "latex", "csv"))
        return _render(self, format)


def _render(result: Reported, form: str) -> str:
    """The one way from a result to its presentation."""
    from relfit.report.rendering import render

    return render(result, form)


def save_plot(result: Reported, path: PathLike) -> None:
    from relfit.report.rendering import plot

    format = plot_format(path)
    with atomic_write(path) as file:
        file.write(plot(result, format))


def plot_format(path: PathLike) -> str:
    check_choice("The plot's suffix", suffix := Path(path).suffix.lower(), (".svg", ".pdf", ".png"))
    return suffix[1:]


def published(page: str, path: PathLike | None) -> str:
    if path is not None:
        with atomic_write(path) as file:
            file.write(page.encode())
    return page


def json_heading() -> dict[str, Any]:
    return {"format": FORMAT, "version": relfit.__version__}
