"""Progress bars and remarks, on stderr."""

import sys
from dataclasses import dataclass

from tqdm.auto import tqdm


@dataclass(frozen=True)
class Progress:
    shown: bool = True

    def say(self, message: str) -> None:
        if self.shown:
            tqdm.write(message, file=sys.stderr)

    def bar(self, description: str, total: int | None, unit: str, *, delay: float = 0.0) -> tqdm:
        """A bar with the time left. With a `delay`, it shows only for work that takes that long."""
        return tqdm(
            desc=description,
            total=total,
            unit=f" {unit}",
            delay=delay,
            disable=not self.shown,
            mininterval=0.1 if sys.stderr.isatty() else 10,  # log files keep every refresh
            dynamic_ncols=True,
        )


SILENT = Progress(shown=False)
