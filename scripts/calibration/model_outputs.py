"""Real models' samples beside their real images, as features, for the studies of realism, variety and repeats."""

import io
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from natsort import natsorted
from PIL import Image
from torch import nn

import relfit
from feature_extractors import FeatureSet, plain_part
from feature_extractors.sources.archives import Zip
from relfit.demo import lsgan
from scripts.datasets import Datasets, ZipPart, digit_features, required

NETWORKS = ("ResNet-18", "DINOv2's class token", "Inception-768")
LAYERS = "dinov2-layers"
SAMPLERS = ("sweep/steps20", "sweep/steps10", "sweep/steps5", "stochastic10", "bits8", "bits5")
ORIGINALS, VERSIONS = 240, 6
SMALL_LATENT = 64
CIFAR_ORDER = np.random.default_rng(0).permutation(10_000)


@dataclass(frozen=True)
class Outputs:
    """Each set is embedded when it is first asked for."""

    data: Datasets
    network: str
    precision: str = "float32"

    @cached_property
    def _options(self) -> dict[str, Any]:
        if self.network == "ResNet-18":
            return {"extractor": "timm:resnet18.a1_in1k"}
        if self.network == "Inception-768":
            return {"extractor": "inception:768", "weights": required(self.data.inception, "--inception")}
        return {"extractor": LAYERS}

    def embed(self, source: Any) -> np.ndarray:
        features = relfit.embed(source, progress=False, precision=self.precision, **self._options)
        return features if self.network == LAYERS else plain_part(features)

    def cifar(self, count: int) -> np.ndarray:
        return self.embed(ZipPart(required(self.data.cifake, "--cifake"), CIFAR_ORDER[:count]))

    def stable_diffusion(self, count: int) -> np.ndarray:
        return self.embed(ZipPart(required(self.data.cifake, "--cifake"), 10_000 + CIFAR_ORDER[:count]))

    @cached_property
    def jittered(self) -> np.ndarray:
        """(originals, versions, d), of images that `cifar` lacks. Each is shifted by up to a pixel, and lit anew."""
        rows, rng = CIFAR_ORDER[-ORIGINALS:].tolist(), np.random.default_rng(1)
        pictures, versions = Zip(required(self.data.cifake, "--cifake")).pictures(rows), []
        for row in np.repeat(rows, VERSIONS):
            padded = np.pad(np.broadcast_to(pictures[row], (32, 32, 3)), [(1, 1), (1, 1), (0, 0)], "edge")
            top, left = rng.integers(3, size=2)
            versions.append((padded[top : top + 32, left : left + 32] * rng.uniform(0.9, 1.1)).round().clip(0, 255))
        return self.embed(np.stack(versions).astype("u1")).reshape(ORIGINALS, VERSIONS, -1)

    @cached_property
    def samplers(self) -> dict[str, np.ndarray]:
        """They are compressed as the real images were."""
        archive = zipfile.ZipFile(required(self.data.ddim, "--ddim"))
        arrays = {name: np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in SAMPLERS}
        return {name: self.embed(np.stack(list(map(as_jpeg, each)))) for name, each in arrays.items()}

    def folders(self, archive: Path, *names: str) -> dict[str, np.ndarray]:
        return {name: self.embed(Zip(archive, name)) for name in names}

    @cached_property
    def monet(self) -> dict[str, np.ndarray]:
        return self.folders(required(self.data.monet, "--monet"), "real", "cyclegan-a", "cyclegan-b", "undertrained")

    @cached_property
    def text_to_image(self) -> dict[str, FeatureSet]:
        """With the files' names, which tell the prompts."""
        archive = required(self.data.text_to_image, "--text-to-image")
        folders = self.folders(archive, "drawbench/sd15", "drawbench/sd21", "parti/mini", "parti/mega")
        return {name: FeatureSet(features, Zip(archive, name).names) for name, features in folders.items()}

    def flickr(self, count: int) -> np.ndarray:
        return self.embed(ZipPart(required(self.data.flickr, "--flickr"), range(count)))


def as_jpeg(pixels: np.ndarray) -> np.ndarray:
    Image.fromarray(pixels).save(file := io.BytesIO(), "jpeg", quality=75)
    return np.asarray(Image.open(file))


def demo_images(checkpoint: str, count: int, truncation: float = 1.0) -> torch.Tensor:
    """From the demo's "early" or "late" LSGAN, with its latents scaled by `truncation`."""
    network = lsgan.load_generator(Path(lsgan.__file__).with_name(f"{checkpoint}.safetensors"))
    return network(truncation * torch.randn(count, lsgan.LATENT_SIZE, generator=torch.Generator().manual_seed(0)))


def small_generator() -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(SMALL_LATENT, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 784), nn.Tanh()
    )


def slow_collapse(data: Datasets, count: int) -> dict[str, torch.Tensor]:
    """By epoch, the images of a generator that grows sharper while it drifts towards ones and sevens."""
    archive, images = zipfile.ZipFile(required(data.training_runs, "--training-runs")), {}
    network = small_generator().requires_grad_(False)
    latents = torch.randn(count, SMALL_LATENT, generator=torch.Generator().manual_seed(0))
    for name in natsorted(name for name in archive.namelist() if name.startswith("slow-collapse/")):
        network.load_state_dict(safetensors.torch.load(archive.read(name)))
        images[Path(name).stem] = network(latents).view(-1, 1, 28, 28)
    return images


def digit_grids(data: Datasets, run: str) -> dict[str, np.ndarray]:
    """By file, the features of the 64 digits in each of a run's grids."""
    archive, features = zipfile.ZipFile(required(data.training_runs, "--training-runs")), {}
    for name in natsorted(name for name in archive.namelist() if name.startswith(f"{run}/")):
        grid = np.asarray(Image.open(io.BytesIO(archive.read(name))).convert("L"))
        padding = (len(grid) - 8 * 28) // 9
        cells = grid[padding:, padding:].reshape(8, 28 + padding, 8, 28 + padding)[:, :28, :, :28]
        features[name] = digit_features(torch.tensor(cells.swapaxes(1, 2).reshape(64, 1, 28, 28)) / 127.5 - 1)
    return features
