"""What the workflows' results have in common: they show themselves, and begin their JSON alike."""

from typing import Any

import relfit
from feature_extractors import PathLike

FORMAT = 1


class Reported:
    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, also written to `path` if that is given."""
        from relfit.report import html

        return html.publish(html.page_of(self), path)

    def _repr_html_(self) -> str:
        from relfit.report import html

        return html.framed(self.to_html())

    def __repr__(self) -> str:
        from relfit.report import terminal

        return terminal.text_of(self)


def json_heading() -> dict[str, Any]:
    return {"format": FORMAT, "version": relfit.__version__}
