"""How fast files reach a network that only waits, as a GPU does, and a check of everything on a real one."""

import os
import resource
import time
from collections.abc import Iterator
from contextlib import redirect_stderr
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import torch
from loky import cpu_count
from torch import Tensor

import relfit
from feature_extractors.identity import Identity
from feature_extractors.networks import load_extractor
from feature_extractors.networks.extractor import Extractor, Network, Runtime
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import stacked_on
from scripts import peers
from scripts.benchmark.embedding import scratch_folder, write_textures
from scripts.benchmark.statistics import faulty_samples
from scripts.benchmark.timing import side_by_side
from scripts.reporting import Study, print_table

_FILES_FOR_EACH_CORE = {32: 5000, 256: 600, 1024: 64}  # by side
_SECONDS_AN_IMAGE = 1 / 20_000  # so fast that the feeding is the limit at every size
_TOLERANCES = {"float32": 1e-4, "tf32": 5e-3, "bfloat16": 5e-2}


class _Waiting(torch.nn.Module):
    def forward(self, images: Tensor) -> list[Tensor]:
        time.sleep(len(images) * _SECONDS_AN_IMAGE)
        return [torch.ones(len(images), 2048, 1, 1)]


def _pytorch_fid(files: list[Path], network: Any, device: str, workers: int) -> None:
    from pytorch_fid.fid_score import get_activations

    with Path(os.devnull).open("w") as sink, redirect_stderr(sink):
        get_activations(files, network, 50, 2048, device, workers)


def _with_a_cold_cache(folder: Path, **options: Any) -> None:
    os.environ["RELFIT_CACHE"] = mkdtemp(dir=folder.parent)
    relfit.embed(folder, progress=False, **options)


def _processor_seconds() -> np.ndarray:
    """Of this process, and of its children."""
    return np.array([sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)])


class _OnACard(Extractor):
    """Like a network on a GPU, it leaves the host nothing to do but to stack the bytes."""

    identity = Identity("waiting", None, "none", "float32")

    def preprocess(self, images: Tensor) -> Tensor:
        return images

    def _preprocess_alike(self, prepared: list[np.ndarray]) -> Tensor:
        return stacked_on(self.runtime.device, prepared)

    def build(self) -> Network:
        return lambda images: _Waiting()(images)[0].flatten(1)


def waiting_network(study: Study) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # beside a GPU they would have nothing to do

    def rows() -> Iterator[list[object]]:
        for (side, count), suffix in product(_FILES_FOR_EACH_CORE.items(), ("png", "jpg")):
            with scratch_folder() as scratch:
                files = write_textures(scratch / "images", count * cpu_count(), side, suffix)
                on_a_card = _OnACard(Runtime(torch.device("cpu"), batch_size=Extractor.gpu_batch_size))
                ours = partial(_with_a_cold_cache, scratch / "images", extractor=on_a_card, workers=cpu_count())
                theirs = partial(_pytorch_fid, files, _Waiting(), "cpu", cpu_count())
                *seconds, uncached = side_by_side(ours, theirs, partial(ours, cache=False))
                before = _processor_seconds()
                ours()
                own, children = _processor_seconds() - before
            rates = (f"{len(files) / each:,.0f}" for each in seconds)
            serial = f"{own / (own + children):.0%}", f"{len(files) / own:,.0f}"
            yield [side, suffix, *rates, *(f"{seconds[1] / each:.2f}×" for each in (seconds[0], uncached)), *serial]

    headers = ["px", "format", "relfit", "pytorch-fid", "speed-up", "without the cache"]
    headers += ["share in the main process", "which alone allows"]
    print_table(f"Files a second, with {cpu_count()} workers, while relfit fills an empty cache", headers, rows())
    torch.set_num_threads(threads)


def on_a_device(study: Study) -> None:
    """Results against the CPU's, and rates against pytorch-fid's. It exits with 1 if a result is off."""
    failed, scale = list[str](), study.effort * (1 if study.device != "cpu" else 0.01)

    def checked(name: str, found: Any, expected: Any, tolerance: float) -> list[object]:
        error = float(np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected))
        failed.extend([] if error <= tolerance else [name])
        return [name, f"{error:.1e}", f"{tolerance:.0e}", "yes" if error <= tolerance else "NO"]

    with scratch_folder() as scratch:
        weights = peers.write_seeded_weights(scratch / "weights.pth")
        options = partial(EmbedOptions, extractor="inception", weights=weights)
        networks = {each: load_extractor(options(precision=each, device=study.device)) for each in _TOLERANCES}

        layers: dict[str, Any] = {
            "extractor": "dinov2-layers",
            "weights": peers.write_seeded_dinov2(scratch / "dinov2.pth"),
        }
        networks["the default"] = load_extractor(EmbedOptions(device=study.device, **layers))

        def results() -> Iterator[list[object]]:
            write_textures(few := scratch / "few", 48)
            embed = partial(relfit.embed, few, cache=False, progress=False, batch_size=8)
            expected = embed(extractor="inception", weights=weights, device="cpu")
            for precision, tolerance in _TOLERANCES.items():
                found = embed(extractor="inception", weights=weights, device=study.device, precision=precision)
                yield checked(f"Inception in {precision}", found, expected, tolerance)
            found, expected = embed(device=study.device, **layers), embed(device="cpu", precision="float32", **layers)
            yield checked("dinov2-layers", found, expected, _TOLERANCES["bfloat16"])
            on_device, on_cpu = (_figures(device) for device in (study.device, "cpu"))
            yield from (checked(name, on_device[name], on_cpu[name], 1e-2) for name in on_cpu)

        print_table(f"{study.device} against the CPU", ["", "relative error", "allowed", "agrees"], results())
        theirs = peers.pytorch_fid_network(weights).to(study.device)

        def rates() -> Iterator[list[object]]:
            for side, suffix, count in [(32, "png", 8000), (256, "png", 4000), (256, "jpg", 4000), (1024, "jpg", 800)]:
                folder = scratch / f"{side}{suffix}"
                files = write_textures(folder, max(2, round(scale * count)), side, suffix)
                *ours, other = side_by_side(
                    *(partial(_with_a_cold_cache, folder, extractor=each) for each in networks.values()),
                    partial(_pytorch_fid, files, theirs, study.device, min(8, cpu_count())),
                    rounds=2,
                )
                yield [side, suffix, f"{len(files) / other:,.0f}", *(f"{other / each:.2f}×" for each in ours)]

        headers = ["px", "format", "pytorch-fid's files a second", *networks]
        print_table(
            "With seeded weights: the speed-up of Inception, and of dinov2-layers, over pytorch-fid", headers, rates()
        )
    if failed:
        raise SystemExit(f"These differ from the CPU's results: {', '.join(failed)}.")


def _figures(device: str) -> dict[str, Any]:
    p, q, real = (each.numpy() for each in faulty_samples(4000, 256))
    train = np.concatenate([real[2000:], q[:50]])
    found = relfit.compare({"p": p, "q": q}, real[:2000], train=train, device=device, progress=False)
    return {test: each.statistic for test, each in found.tests.items()} | {
        **{name: list(each.values.values()) for name, each in found.traits.items()},
        "the first finding's share": found.findings["p"][0].model_share,
        "copies": len((found.memorisation or {})["q"].copies),
    }
