"""`track` on the files that real runs and a real sweep have left."""

import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import relfit
from scripts.calibration.model_outputs import slow_collapse
from scripts.datasets import ZipPart, required
from scripts.mnist_files import load_mnist
from scripts.reporting import Study

_DIGIT_RUNS = ("collapse", "steady", "lsgan", "wgan-gp", "began")


def _show(title: str, checkpoints: Any, reference: Any, **options: Any) -> None:
    first, *others = (relfit.track(checkpoints, reference, rng=seed, progress=False, **options) for seed in range(5))
    seeds = ", ".join(f"{result.keep_step} ({result.course})" for result in others)
    print(f"\n### {title}\n\n{first}", *first.warnings, f"With other seeds: {seeds}", sep="\n", flush=True)


def _cifar(study: Study) -> ZipPart:
    return ZipPart(required(study.data.cifake, "--cifake"), np.random.default_rng(0).permutation(10_000)[:1000])


def runs(study: Study) -> None:
    archive = required(study.data.training_runs, "--training-runs")
    digits = load_mnist(required(study.data.mnist, "--mnist"), "t10k")[0][:2000]
    for name in _DIGIT_RUNS:
        _show(name, archive / name, digits)
    with tempfile.TemporaryDirectory() as folder:
        for name, images in slow_collapse(study.data, 1000).items():
            np.save(Path(folder) / name, images.numpy())
        _show("slow-collapse", folder, digits)
    # Its grids are clipped, and would be refused.
    _show("acgan", archive / "acgan", _cifar(study), as_is=True)


def sweep(study: Study) -> None:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(required(study.data.ddim, "--ddim")) as archive:
        archive.extractall(folder)
        _show("DDIM's steps", Path(folder) / "sweep", _cifar(study))
