"""From image files to features."""

import io
import os
import shutil
import tarfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from unittest import mock

import numpy as np
import torch
from PIL import Image

import relfit
from feature_extractors.networks import load_extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import choose_device
from feature_extractors.runtime.precision import run_network
from relfit.demo import lsgan
from relfit.demo.folders import CHECKPOINTS
from scripts import peers
from scripts.benchmark.timing import print_ratios, run_python, side_by_side
from scripts.reporting import Study, print_table


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with TemporaryDirectory() as name, mock.patch.dict(os.environ, RELFIT_CACHE=f"{name}/cache"):
        yield Path(name)


def unpacked(archive: Path, folder: Path) -> Path:
    shutil.unpack_archive(archive, folder)
    return folder


def write_digits(folder: Path, count: int) -> list[Path]:
    """Distinct 28 × 28 PNG files, from the demo's generator."""
    folder.mkdir()
    images = (lsgan.sample(lsgan.load_generator(CHECKPOINTS["late"]), count, 0)[:, 0] * 127.5 + 128).byte().numpy()
    paths = [folder / f"{index:06}.png" for index in range(count)]
    for image, path in zip(images, paths, strict=True):
        Image.fromarray(image).save(path)
    return paths


def write_textures(folder: Path, count: int, side: int = 256, suffix: str = "png") -> list[Path]:
    """Distinct files of smooth colours with a grain, which compress about as well as photographs."""

    def write(index: int) -> Path:
        rng, path = np.random.default_rng(index), folder / f"{index:06}.{suffix}"
        colours = Image.fromarray(rng.integers(248, size=(16, 16, 3), dtype=np.uint8))
        smooth = np.asarray(colours.resize((side, side), Image.Resampling.BILINEAR))
        Image.fromarray(smooth + rng.integers(8, size=smooth.shape, dtype=np.uint8)).save(path, quality=90)
        return path

    folder.mkdir()
    with ThreadPoolExecutor() as threads:
        return list(threads.map(write, range(count)))


def inception(study: Study) -> None:
    from pytorch_fid.fid_score import get_activations
    from torch_fidelity.datasets import ImagesPathDataset
    from torch_fidelity.utils import get_featuresdict_from_dataset

    on_cuda, count = study.device.startswith("cuda"), 200 if study.device == "cpu" else 5000
    if on_cuda:  # torch-fidelity sends its batches to the current GPU
        torch.cuda.set_device(choose_device(study.device))
    with scratch_folder() as scratch:
        weights, files = peers.write_seeded_weights(scratch / "weights.pth"), write_digits(scratch / "images", count)
        first, second = (
            peers.pytorch_fid_network(weights).to(study.device),
            peers.torch_fidelity_network(weights).to(study.device if on_cuda else "cpu"),
        )
        ours = {
            precision: partial(
                relfit.embed,
                scratch / "images",
                extractor=load_extractor(
                    EmbedOptions(extractor="inception", weights=weights, precision=precision, device=study.device)
                ),
                cache=False,
                progress=False,
            )
            for precision in ["float32", *["tf32"] * on_cuda, "bfloat16"]
        }
        # Their command lines' defaults, and torch's, under which a GPU's convolutions use TF32.
        pytorch_fid = partial(get_activations, files, first, 50, 2048, study.device, min(8, os.cpu_count() or 1))
        theirs: dict[str, Callable[[], object]] = {
            "pytorch-fid": pytorch_fid,
            "torch-fidelity": partial(
                get_featuresdict_from_dataset, ImagesPathDataset(files), second, 64, on_cuda, False, False
            ),
        }
        if on_cuda:
            theirs["pytorch-fid without TF32"] = partial(run_network, pytorch_fid)
        expected = run_network(pytorch_fid)
        errors = [np.linalg.norm(embed() - expected) / np.linalg.norm(expected) for embed in ours.values()]
        times = dict(zip([*ours, *theirs], side_by_side(*ours.values(), *theirs.values()), strict=True))
        described = f"{count:,} files of {files[0].stat().st_size / 1000:.1f} kB"
    for precision, error in zip(ours, errors, strict=True):
        rows = [(name, times[precision], times[name]) for name in theirs]
        print_ratios(f"Inception on {described}, {precision} on {study.device}; relative error {error:.1e}", rows)


def mnist_folder(study: Study) -> None:
    with scratch_folder() as scratch:
        files = write_digits(scratch / "images", 50_000)

        def cold() -> None:
            os.environ["RELFIT_CACHE"] = mkdtemp(dir=scratch)
            relfit.embed(scratch / "images", device=study.device, progress=False)

        def decode_only() -> None:
            for file in files:
                with Image.open(file) as image:
                    np.asarray(image)

        ours, theirs = side_by_side(cold, decode_only, rounds=5)
    print_ratios(
        "MNIST CNN on 50,000 PNG files, filling an empty cache", [("decoding alone, in a Pillow loop", ours, theirs)]
    )


def scaling(study: Study) -> None:
    rows = []
    with scratch_folder() as scratch:
        files = write_digits(scratch / "all", 100_000)
        for count in (100, 10_000, 30_000, 100_000):
            folder = Path(mkdtemp(dir=scratch))
            for file in files[:count]:
                (folder / file.name).hardlink_to(file)
            command = [
                "-m",
                "relfit",
                "embed",
                folder,
                "-o",
                scratch / "features.npz",
                "--extractor",
                "pixels:16",
                "--device",
                study.device,
            ]
            seconds, peak = run_python(*command, environment={"RELFIT_CACHE": mkdtemp(dir=scratch)})
            features = count * 768 * 4 / 1e6
            rows.append(
                [f"{count:,}", f"{seconds:.1f} s", f"{peak:.0f} MB", f"{features:.0f} MB", f"{peak - features:.0f} MB"]
            )
    print_table(
        "`relfit embed`, cold, 768 features an image", ["images", "time", "peak memory", "features", "the rest"], rows
    )


def shards(study: Study) -> None:
    """The same 10,000 files of 96 × 96 noise, 280 MB in all."""
    rng, rows = np.random.default_rng(0), []
    with scratch_folder() as scratch:
        files = []
        for _ in range(10_000):
            Image.fromarray(rng.integers(256, size=(96, 96, 3), dtype=np.uint8)).save(file := io.BytesIO(), "BMP")
            files.append(file.getvalue())
        for count in (1, 100):
            folder = Path(mkdtemp(dir=scratch))
            for shard in range(count):
                with tarfile.open(folder / f"{shard:03}.tar", "w") as archive:
                    for index in range(shard, len(files), count):
                        member = tarfile.TarInfo(f"{index}.bmp")
                        member.size = len(files[index])
                        archive.addfile(member, io.BytesIO(files[index]))
            command = [
                "embed",
                folder,
                "-o",
                scratch / "features.npz",
                "--extractor",
                "pixels:4",
                "--no-cache",
                "--device",
                study.device,
            ]
            seconds, peak = run_python("-m", "relfit", *command)
            rows.append([count, f"{seconds:.1f} s", f"{peak:.0f} MB"])
    print_table("`relfit embed` on one set in tar shards", ["shards", "time", "peak memory"], rows)


def warm_cache(study: Study) -> None:
    with scratch_folder() as scratch:
        weights = peers.write_seeded_weights(scratch / "weights.pth")
        write_digits(scratch / "images", 5000)
        command = [
            "embed",
            scratch / "images",
            "-o",
            scratch / "f.npz",
            "--extractor",
            "inception",
            "--weights",
            weights,
        ]
        command += [
            "--device",
            study.device,
            "--precision",
            "bfloat16",
        ]  # the quicker cold run, and so the harder comparison
        cold, *warm_runs = (run_python("-m", "relfit", *command)[0] for _ in range(4))
    warm = float(np.median(warm_runs))
    title = "`relfit embed` with Inception in bfloat16 on 5,000 images, start-up included"
    print_table(title, ["cold", "warm", "share"], [[f"{cold:.0f} s", f"{warm:.1f} s", f"{warm / cold:.1%}"]])
