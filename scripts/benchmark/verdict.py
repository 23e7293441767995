"""The time to a verdict on real models' images, from a cold start, with or without stopping early."""

import json
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import numpy as np

from scripts import peers
from scripts.benchmark.embedding import scratch_folder
from scripts.benchmark.timing import run_python, side_by_side
from scripts.datasets import required
from scripts.reporting import Study, print_table

_COUNT = 5000
_LACKING = ("cat", "ship")
_TIMED_FILES = 900


class Run(NamedTuple):
    better: str | None
    images: int
    seconds: float


def write_cifake_sets(archive_path: Path, root: Path) -> list[Path]:
    """The reference, Stable Diffusion's samples, and other real images that lack two classes.

    There are only 10,000 real images, so the reference is what the rival leaves, and the samples match its classes.
    """
    rng, folders = np.random.default_rng(0), [root / name for name in ("real", "stable-diffusion", "lacking")]
    with zipfile.ZipFile(archive_path) as archive:
        files = [name for name in archive.namelist() if not name.endswith("/") and name.count("/") == 2]
        for label in sorted({name.split("/")[1] for name in files}):
            real, made = (
                rng.permutation([f for f in files if f.startswith(f"{each.name}/{label}/")]) for each in folders[:2]
            )
            rivals = 0 if label in _LACKING else _COUNT // 8
            for folder, names in zip(folders, (real[rivals:], made[rivals:], real[:rivals]), strict=True):
                for name in names:
                    (folder / label).mkdir(parents=True, exist_ok=True)
                    (folder / label / Path(name).name).write_bytes(archive.read(name))
    return folders


def cold_run(study: Study, folders: Sequence[Path], *flags: object) -> Run:
    scratch = Path(mkdtemp(dir=folders[0].parent))
    command = ["-m", "relfit", "compare", *folders, "--json", "--device", study.device, *flags]
    seconds, _ = run_python(*command, environment={"RELFIT_CACHE": str(scratch)}, output=scratch / "result.json")
    result = json.loads((scratch / "result.json").read_text())
    used = sum(each["used"] for each in [result["reference"], *result["models"]])
    return Run(result["verdict"]["better"], used, seconds)


def pytorch_fid_seconds(study: Study, folders: Sequence[Path]) -> tuple[int, float]:
    """The number of images, and the time of its embedding alone, which is scaled up from that for some of them."""
    from pytorch_fid.fid_score import get_activations

    files = [file for folder in folders for file in sorted(folder.rglob("*.*"))]
    network = peers.pytorch_fid_network(required(study.data.inception, "--inception"), (2,)).to(study.device)
    timed = files[:_TIMED_FILES]
    (seconds,) = side_by_side(partial(get_activations, timed, network, 50, 768, study.device, 2), rounds=1)
    return len(files), seconds * len(files) / len(timed)


def time_to_a_verdict(study: Study) -> None:
    with scratch_folder() as scratch:
        folders = write_cifake_sets(required(study.data.cifake, "--cifake"), scratch)
        runs = {"in full": cold_run(study, folders)}
        for seed in range(3):
            runs[f"--stop-early --seed {seed}"] = cold_run(study, folders, "--stop-early", "--seed", seed)
        slower = runs["in full"].seconds, pytorch_fid_seconds(study, folders)[1]
    cells = (
        [name, run.better, f"{run.images:,}", f"{run.seconds:.1f} s", *(f"{s / run.seconds:.1f}×" for s in slower)]
        for name, run in runs.items()
    )
    headers = ["run", "closer", "images", "time", "as fast as the full run", "as fast as pytorch-fid"]
    print_table("`relfit compare` on CIFAKE, cold cache, start-up included", headers, cells)
    print(f"\npytorch-fid's {slower[1]:.0f} s are for its embedding alone, timed on {_TIMED_FILES} files and scaled.")


def warm_demo(study: Study) -> None:
    with scratch_folder() as scratch:
        run_python("-m", "relfit", "demo", "--out", out := scratch / "demo")
        command = [
            "-m",
            "relfit",
            "compare",
            out / "real",
            out / "early",
            out / "late",
            "--report",
            out / "report.html",
        ]
        ours, torch_alone = side_by_side(
            partial(run_python, *command), partial(run_python, "-c", "import torch"), rounds=5
        )
    cells = [f"{ours:.2f} s", f"{torch_alone:.2f} s", f"{ours / torch_alone:.2f}"]
    print_table("The demo's `relfit compare --report` with a warm cache", ["time", "importing torch", "ratio"], [cells])
