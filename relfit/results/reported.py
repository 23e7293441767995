"""What the workflows' results have in common: they show themselves, and are written as JSON and as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import relfit
from feature_extractors import OutputKind, PathLike, atomic_write, is_serious, shared_warning
from relfit.core.arrays import check_choice
from relfit.core.outcomes import warnings_to_dict
from relfit.core.records import plain
from relfit.report import export
from relfit.report.blocks import Block, Table, as_text

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
REPORT = OutputKind.beginning_with("a report", rb'<!doctype html>\n.*<p class="kicker">relfit report</p>')
# A table to which the user has added a column is the user's.
PER_IMAGE = OutputKind.beginning_with(
    "a table of images",
    rb"(model,)?set,row,source"
    rb"(,(realism|finding|class|prompt|prompt_rating|twin|copy_of|target|distance|psnr|changed|identical))+\n",
)
# Matplotlib's, in the size of 9 by 3.4 inches that `training.plots.for_a_paper` gives: as SVG, as PDF and as PNG.
PLOT = OutputKind.beginning_with(
    "a plot",
    rb'<\?xml.*viewBox="0 0 648 244\.8".*Matplotlib'
    rb"|%PDF.*MediaBox \[ 0 0 648 244\.8 \].*Matplotlib"
    rb"|\x89PNG.{8}IHDR\0\0\x0a\x8c\0\0\x03\xfc.*Matplotlib",
)


def plot_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    check_choice("The plot's suffix", suffix, (".svg", ".pdf", ".png"))
    return suffix[1:]


def published(text: str, path: PathLike | None, kind: OutputKind = REPORT) -> str:
    if path is not None:
        with atomic_write(path, kind) as file:
            file.write(text.encode())
    return text


def for_sharing(whole: Any) -> Any:
    """A copy of a dataclass whose warnings and parts do not tell where the user's folders are."""
    parts = {field.name: getattr(whole, field.name) for field in fields(whole)}
    shared = {name: part.for_sharing() for name, part in parts.items() if hasattr(part, "for_sharing")}
    return replace(whole, **shared, warnings=list(map(shared_warning, whole.warnings)))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Reported:
    """The terminal and the fields have paths as they were given. Pages, tables and JSON are made to be shared."""

    template: ClassVar[str]
    warnings: list[str]

    def blocks(self) -> list[Block]:
        """All that it has to say, for the terminal and the page alike."""
        raise NotImplementedError

    def summary(self) -> str:
        """The verdict and its main evidence, as short text. Printing the result gives any further details."""
        return repr(self)

    def shared(self) -> Self:
        return for_sharing(self)

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, also written to `path` if that is given."""
        from relfit.report.html import as_page  # which imports matplotlib

        shared = self.shared()
        return published(as_page(self.template, shared.blocks(), result=shared), path)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON; docs/formats.md describes it."""
        shared = self.shared()
        heading = {"format": FORMAT, "version": relfit.__version__}
        return plain(heading | shared._to_json() | warnings_to_dict(shared.warnings))

    def _to_json(self) -> dict[str, Any]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        """In a frame, since the page's styles must not touch the notebook's."""
        return f'<iframe srcdoc="{escape(self.to_html())}" style="width:100%;height:720px;border:0" sandbox></iframe>'

    def __repr__(self) -> str:
        return as_text(self.blocks())


class Tabulated(Reported):
    def to_table(self, format: str = "markdown") -> str:
        """A table in "markdown", "latex" or "csv", with a row for each model."""
        check_choice("format", format, ("markdown", "latex", "csv"))
        shared = self.shared()
        if format == "csv":
            return export.as_csv(shared.to_records())
        # A table travels without the terminal's output.
        table = shared._for_a_paper().noting(*(f"Warning: {text}" for text in shared.warnings if is_serious(text)))
        return export.as_latex(table) if format == "latex" else export.as_markdown(table)

    def to_records(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def _for_a_paper(self) -> Table:
        raise NotImplementedError


def frame_of(columns: Mapping[str, Any]) -> "pd.DataFrame":
    """Text stays in Python's strings. Those of pandas refuse a file name that is not UTF-8."""
    import pandas as pd

    rows = pd.RangeIndex(len(columns["row"]))
    texts = {name: pd.Series(cells, rows, object) for name, cells in columns.items() if isinstance(cells, Sequence)}
    return pd.DataFrame({**columns, **texts})
