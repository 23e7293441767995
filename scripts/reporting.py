"""Rates with their intervals, Markdown tables, and the command line that the studies share."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.stats import binomtest

import relfit
from scripts.datasets import Datasets


@dataclass(frozen=True)
class Rate:
    hits: int
    trials: int

    @classmethod
    def of(cls, outcomes: Iterable[object]) -> "Rate":
        flags = [bool(outcome) for outcome in outcomes]
        return cls(sum(flags), len(flags))

    @property
    def share(self) -> float:
        return self.hits / self.trials

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's, at 95%."""
        return tuple(binomtest(self.hits, self.trials).proportion_ci())

    def __str__(self) -> str:
        return "{:.1f}% ({:.1f}–{:.1f})".format(*(100 * value for value in (self.share, *self.interval)))


@dataclass(frozen=True)
class Study:
    data: Datasets
    effort: float
    device: str = "cpu"

    def trials(self, count: int, *cell: object) -> Iterator[np.random.Generator]:
        """One generator for each trial, seeded by the cell's name, so that any cell can be run alone."""
        for trial in range(max(2, round(count * self.effort))):
            yield np.random.default_rng([zlib.crc32(repr(cell).encode()), trial])


def print_table(title: str, headers: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Rows are printed as they come, so that a long study shows its progress."""
    print(f"\n### {title}\n")
    for cells in (headers, ["---"] * len(headers)):
        print_row(cells)
    for cells in rows:
        print_row(cells)


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_parts(description: str | None, parts: Mapping[str, Callable[[Study], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(parts)}; by default all")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the number of trials")
    parser.add_argument("--device", default="cpu", help="where the benchmarks run relfit and its peers, such as cuda")
    Datasets.add_arguments(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", relfit.InputWarning)
    data = Datasets(**{field.name: getattr(arguments, field.name) for field in fields(Datasets)})
    study = Study(data, arguments.effort, arguments.device)
    for name in arguments.parts or parts:
        parts[name](study)
