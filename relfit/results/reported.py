"""What the workflows' results have in common: they show themselves, and begin their JSON alike."""

from dataclasses import fields, replace
from html import escape
from typing import Any

import relfit
from feature_extractors import PathLike, atomic_write, shared_warning
from relfit.core.records import plain
from relfit.core.validation import check_choice
from relfit.results.outputs import PLOT, plot_format, published

FORMAT = 1


def for_sharing(whole: Any) -> Any:
    """A copy of a dataclass whose warnings and parts do not tell where the user's folders are."""
    parts = {field.name: getattr(whole, field.name) for field in fields(whole)}
    shared = {name: part.for_sharing() for name, part in parts.items() if hasattr(part, "for_sharing")}
    return replace(whole, **shared, warnings=list(map(shared_warning, whole.warnings)))


class Reported:
    """The terminal and the fields have paths as they were given. Pages, tables and JSON are made to be shared."""

    def summary(self) -> str:
        """The verdict and its main evidence, as short text. Printing the result gives any further details."""
        return _render(self, "summary")

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, also written to `path` if that is given."""
        return published(_render(self.shared(), "page"), path)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON; docs/formats.md describes it."""
        return {"format": FORMAT, "version": relfit.__version__} | plain(self.shared()._to_json())

    def _to_json(self) -> dict[str, Any]:
        raise NotImplementedError

    def shared(self) -> "Reported":
        return for_sharing(self)

    def _repr_html_(self) -> str:
        """In a frame, since the page's styles must not touch the notebook's."""
        return f'<iframe srcdoc="{escape(self.to_html())}" style="width:100%;height:720px;border:0" sandbox></iframe>'

    def __repr__(self) -> str:
        return _render(self, "text")


class Tabulated(Reported):
    def to_table(self, format: str = "markdown") -> str:
        """A table in "markdown", "latex" or "csv", with a row for each model."""
        check_choice("format", format, ("markdown", "latex", "csv"))
        return _render(self.shared(), format)


def _render(result: Reported, form: str) -> str:
    """The one way from a result to its presentation."""
    from relfit.report.rendering import render

    return render(result, form)


def save_plot(result: Reported, path: PathLike) -> None:
    from relfit.report.rendering import plot

    format = plot_format(path)
    with atomic_write(path, PLOT) as file:
        file.write(plot(result, format))
