"""Progress bars and remarks, on stderr."""

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm

from feature_extractors.errors import printable

_BAR_DELAY = 1  # seconds
_LOG_SECONDS = 30


class _Lines(io.StringIO):
    """Stderr for a log file, which gets each state of a bar as a line, and no carriage returns."""

    _last = ""

    def write(self, text: str) -> int:
        line = text.replace("\x1b[A", "").strip()
        if line and line != self._last:
            print(line, file=sys.stderr, flush=True)
            self._last = line
        return len(text)


@dataclass(frozen=True)
class Progress:
    shown: bool = True

    def say(self, message: str) -> None:
        if self.shown:
            tqdm.write(printable(message), file=sys.stderr)

    @contextmanager
    def if_slow(self, seconds: float, message: str) -> Iterator[None]:
        """Say it once, while the block is still running, should it take that long."""
        timer = threading.Timer(seconds, self.say, [message])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def bar(self, description: str, total: int | None, unit: str) -> tqdm:
        """A bar with the time left, for work that takes a while. A log gets a plain line now and then instead."""
        options: dict[str, Any] = {
            "desc": printable(description),
            "total": total,
            "unit": f" {unit}",
            "disable": not self.shown,
        }
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            return tqdm(**options, delay=_BAR_DELAY, dynamic_ncols=True)
        line = "{desc}: {n:,}{unit}." if total is None else "{desc}: {n:,} of {total:,}{unit}, {remaining} left."
        return tqdm(**options, delay=_LOG_SECONDS, mininterval=_LOG_SECONDS, file=_Lines(), bar_format=line)


SILENT = Progress(shown=False)


def uncounted(amount: int) -> None:
    """In place of a bar's `update`, for work that shows no progress."""
