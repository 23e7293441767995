"""Timing side by side, and measuring a whole process."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from statistics import median

import torch

from scripts.reporting import print_table

# Linux carries a parent's peak memory over to its child, so a small process starts the one to be measured.
_MEASURER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[2:], check=True, stdout=open(sys.argv[1], "w"))
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def side_by_side(*contenders: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each one's median seconds. They take turns, so that a slow spell of the machine falls on all."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, own in zip(contenders, times, strict=True):
            time.sleep(0.5)  # NumPy's and torch's idle threads spin for a while, at the other's expense
            start = time.perf_counter()
            contender()
            _wait_for_the_gpu()
            own.append(time.perf_counter() - start)
    return [median(own) for own in times]


def _wait_for_the_gpu() -> None:
    if torch.cuda.is_initialized():
        for index in range(torch.cuda.device_count()):
            torch.cuda.synchronize(index)
    elif torch.backends.mps.is_available():
        torch.mps.synchronize()


def run_python(
    *arguments: object, environment: Mapping[str, str] | None = None, output: object = os.devnull
) -> tuple[float, float]:
    """A fresh interpreter's seconds, and its peak resident memory in MB."""
    command = [sys.executable, "-c", _MEASURER, str(output), sys.executable, *map(str, arguments)]
    run = subprocess.run(command, env={**os.environ, **(environment or {})}, capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(run.stderr)
    seconds, peak = map(float, run.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def print_ratios(title: str, rows: Sequence[tuple[str, float, float]]) -> None:
    """Each row is what relfit was set against, relfit's seconds, and the other's."""
    cells = ([name, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.2f}×"] for name, ours, theirs in rows)
    print_table(title, ["against", "relfit", "the other", "speed-up"], cells)
