"""Progress bars and remarks, on stderr."""

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm.auto import tqdm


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
            tqdm.write(message, file=sys.stderr)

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

    def bar(self, description: str, total: int | None, unit: str, *, delay: float = 0.0) -> tqdm:
        """A bar with the time left. With a `delay`, it shows only for work that takes that long."""
        return tqdm(
            desc=description,
            total=total,
            unit=f" {unit}",
            delay=delay,
            disable=not self.shown,
            mininterval=0.1 if sys.stderr.isatty() else 10,  # log files keep every refresh
            dynamic_ncols=sys.stderr.isatty(),
            file=None if sys.stderr.isatty() else _Lines(),
        )


SILENT = Progress(shown=False)


def uncounted(amount: int) -> None:
    """In place of a bar's `update`, for work that shows no progress."""
