"""What an update of the monitor costs beyond its test, and how `track` grows with a run."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from torch import Tensor

import relfit
from relfit.training.judge import Judge
from relfit.training.watch import Review
from scripts.benchmark.statistics import three_samples
from scripts.benchmark.timing import run_python, side_by_side
from scripts.reporting import Study, print_table


def _updates(monitor: relfit.Monitor, samples: Tensor) -> None:
    for _ in range(5):
        monitor.update(samples)


def _only_tests(monitor: relfit.Monitor, samples: Tensor) -> None:
    def without_the_rest(judge: Judge, update: relfit.Update, *others: object) -> tuple[Review, list[str]]:
        return Review(update, judge._run.album, []), []

    with mock.patch.object(Judge, "_examined", without_the_rest):
        _updates(monitor, samples)


def update(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for count, real_count, width in ((500, 1000, 10), (2000, 2000, 384), (1000, 10_000, 2048), (5000, 5000, 2048)):
            samples, _, real = three_samples(real_count, width, study.device)
            monitors = [relfit.Monitor(real, progress=False) for _ in range(2)]
            for each in monitors:
                each.update(samples[:count])
            runs = (
                partial(run, each, samples[:count]) for run, each in zip((_updates, _only_tests), monitors, strict=True)
            )
            whole, bare = side_by_side(*runs, rounds=5)
            yield [f"{count:,}", f"{real_count:,}", f"{width:,}", f"{200 * whole:.0f} ms", f"{whole / bare:.2f}"]

    print_table("An update on features", ["samples", "real rows", "d", "time", "over that of its test alone"], rows())


def tracking(study: Study) -> None:
    """Whole commands, on files of features. Two checkpoints show what starting up costs."""

    def cost(count: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as name:
            folder, rng = Path(name), np.random.default_rng(0)
            np.save(folder / "real.npy", rng.normal(size=(2000, 64)))
            for step in range(count):
                np.save(folder / f"samples_{step}.npy", rng.normal(1 / (step + 1), size=(500, 64)))
            return run_python("-m", "relfit", "track", folder / "real.npy", folder, "--quiet")

    start, *costs = map(cost, (2, 50, 500))
    rows = (
        [count, f"{seconds:.1f} s", f"{1000 * (seconds - start[0]) / (count - 2):.0f} ms", f"{peak - start[1]:.0f} MB"]
        for count, (seconds, peak) in zip((50, 500), costs, strict=True)
    )
    print_table("`relfit track`", ["checkpoints", "time", "for each", "memory over that for two"], rows)
