"""`track` on the files that real runs and a real sweep have left."""

import tempfile
import zipfile
from pathlib import Path

import numpy as np

import relfit
from scripts.calibration.model_outputs import slow_collapse
from scripts.datasets import ZipPart, required
from scripts.reporting import Study

_DIGIT_RUNS = ("collapse", "steady", "lsgan", "wgan-gp", "began")
_RESNET = "timm:resnet18.a1_in1k"


def _show(title: str, result: relfit.Tracking) -> None:
    print(f"\n### {title}\n\n{result}", *result.warnings, sep="\n", flush=True)


def _cifar(study: Study) -> ZipPart:
    return ZipPart(required(study.data.cifake, "--cifake"), np.random.default_rng(0).permutation(10_000)[:1000])


def runs(study: Study) -> None:
    archive = required(study.data.training_runs, "--training-runs")
    digits = next(required(study.data.mnist, "--mnist").glob("t10k-images*"))
    for name in _DIGIT_RUNS:
        _show(name, relfit.track(archive / name, digits, progress=False))
    with tempfile.TemporaryDirectory() as folder:
        for name, images in slow_collapse(study.data, 1000).items():
            np.save(Path(folder) / name, images.numpy())
        _show("slow-collapse", relfit.track(folder, digits, progress=False))
    # Its grids are clipped, and would be refused.
    _show("acgan", relfit.track(archive / "acgan", _cifar(study), as_is=True, extractor=_RESNET, progress=False))


def sweep(study: Study) -> None:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(required(study.data.ddim, "--ddim")) as archive:
        archive.extractall(folder)
        _show("DDIM's steps", relfit.track(Path(folder) / "sweep", _cifar(study), extractor=_RESNET, progress=False))
