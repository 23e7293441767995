"""The files that a command writes. None may replace a file that it reads, or one of another kind."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feature_extractors import InputError, OutputKind, check_writable, expanded


def check_output(output: Path, kind: OutputKind, sources: Iterable[Path | None]) -> None:
    """Before any slow work. The process that will write checks, and all stop if it cannot."""
    from feature_extractors import Processes, is_read_from

    processes = Processes.of_command()
    with processes.together():
        if processes.is_main:
            file = expanded(output)
            if os.path.isfile(file) and any(source and is_read_from(source, file) for source in sources):  # noqa: PTH113
                raise InputError(f"Cannot write {output}: it is also an input.")
            check_writable(output, kind)


@dataclass(frozen=True)
class Outputs:
    """Where a result is to be written."""

    report: Path | None = None
    per_image: Path | None = None
    plot: Path | None = None

    def check(self, *sources: Path | None) -> None:
        from relfit.results.reported import PER_IMAGE, PLOT, REPORT, plot_format

        if self.plot:
            plot_format(self.plot)
        taken = set[Path]()
        for output, kind in [(self.report, REPORT), (self.per_image, PER_IMAGE), (self.plot, PLOT)]:
            if output is None:
                continue
            check_output(output, kind, sources)
            file = expanded(output).resolve()
            if file in taken:
                raise InputError(f"Cannot write {output} twice. Give each output a file of its own.")
            taken.add(file)

    def write(self, result: Any) -> None:
        """One that fails does not keep the others from being written."""
        with ExitStack() as writes:
            if self.report:
                writes.callback(result.to_html, self.report)
            if self.per_image:
                writes.callback(_write_per_image, result, self.per_image)
            if self.plot:
                writes.callback(result.plot, self.plot)


def _write_per_image(result: Any, path: Path) -> None:
    from relfit.report.export import frame_as_csv
    from relfit.results.reported import PER_IMAGE, published

    published(frame_as_csv(result.shared().per_image()), path, PER_IMAGE)
