"""Whether the monitor names a class that a GAN loses, and how often it names one that was not lost."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import relfit
from relfit.training.history import Update
from scripts.calibration.model_outputs import SMALL_LATENT, demo_images, digit_grids, slow_collapse, small_generator
from scripts.datasets import digit_features, required
from scripts.mnist_files import load_mnist
from scripts.reporting import Rate, Study, print_table
from scripts.train_lsgan import descend

EVERY, REMOVED_AFTER, LAST = 500, 9000, 11_000
_BATCH = 64


class SmallGan:
    """Its samples come from a running average of the generator's weights, on fixed latents."""

    def __init__(self) -> None:
        torch.manual_seed(0)
        self.generator, self.latents = small_generator(), torch.randn(2000, SMALL_LATENT)
        self.critic = nn.Sequential(
            nn.Linear(784, 256), nn.LeakyReLU(0.2), nn.Linear(256, 256), nn.LeakyReLU(0.2), nn.Linear(256, 1)
        )
        self.average = AveragedModel(self.generator, multi_avg_fn=get_ema_multi_avg_fn(0.99))
        self.optimisers = [
            torch.optim.Adam(each.parameters(), 5e-4, (0.5, 0.999), fused=True)
            for each in (self.critic, self.generator)
        ]

    def train(self, images: Tensor, first: int, last: int) -> dict[int, Tensor]:
        """By step, the samples of each checkpoint."""
        real, samples = images.flatten(1) / 127.5 - 1, {}
        for step in range(first, last + 1):
            batch, fake = real[torch.randint(len(real), [_BATCH])], self.generator(torch.randn(_BATCH, SMALL_LATENT))
            losses = softplus(-self.critic(batch)) + softplus(self.critic(fake.detach()))
            descend(self.optimisers[0], losses.mean())
            descend(self.optimisers[1], softplus(-self.critic(fake)).mean())
            self.average.update_parameters(self.generator)
            if step % EVERY == 0:
                samples[step] = self.average(self.latents).detach().view(-1, 1, 28, 28)
        return samples


def runs_that_lose_a_digit(study: Study) -> Iterator[tuple[int | None, dict[int, Tensor]]]:
    """They share their first 9,000 steps. One of them keeps all its data."""
    (images, labels), gan = load_mnist(required(study.data.mnist, "--mnist"), "train"), SmallGan()
    before = gan.train(images, 1, REMOVED_AFTER)
    for digit in (7, None, 3, 0, 4, 2):
        rest = images if digit is None else images[labels != digit]
        yield digit, before | deepcopy(gan).train(rest, REMOVED_AFTER + 1, LAST)


def _watched(study: Study, checkpoints: Mapping[int, np.ndarray], with_classes: bool) -> list[Update]:
    digits = study.data.digits
    labels = {"reference": digits.labels[-2000:]} if with_classes else None
    monitor = relfit.Monitor(digits.features[-2000:], paired=True, labels=labels, progress=False)
    return [monitor.update(each, step) for step, each in checkpoints.items()]


def _beginnings(updates: list[Update]) -> str:
    found, before = [], list[str]()
    for update in updates:
        now = [*update.lost, *update.collapsed]
        if new := [each for each in now if each not in before]:
            found.append(f"{update.step}: {', '.join(new)}")
        before = now
    return "; ".join(found) or "none"


def removed(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for digit, samples in runs_that_lose_a_digit(study):
            checkpoints = {step: digit_features(each) for step, each in samples.items()}
            for with_classes in (True, False):
                updates = _watched(study, checkpoints, with_classes)
                lowest = min(updates, key=lambda each: each.distance or 0).step
                amounts = [
                    f"{each.amounts[str(digit)].value:.2f}" for each in updates[-5:] if str(digit) in each.amounts
                ]
                yield [digit, with_classes, " ".join(amounts), _beginnings(updates), updates[-1].keep_step, lowest]

    headers = ["digit", "classes", "its amount from 9,000", "new losses", "kept", "the lowest distance"]
    print_table("A GAN whose data lose a digit after step 9,000", headers, rows())


def false_losses(study: Study) -> None:
    digits = study.data.digits
    pools = {"real digits": digits.features[:60_000], "the LSGAN": digit_features(demo_images("late", 20_000))}

    def loses(pool: np.ndarray, count: int, with_classes: bool, rng: np.random.Generator) -> bool:
        rows = 60_000 + rng.permutation(10_000)[:1000]
        labels = {"reference": digits.labels[rows]} if with_classes else None
        monitor = relfit.Monitor(digits.features[rows], labels=labels, progress=False)
        return any(monitor.update(pool[rng.permutation(len(pool))[:count]]).flaws for _ in range(20))

    rows = (
        [name, *cell, Rate.of(loses(pool, *cell, rng) for rng in study.trials(100, name, cell))]  # type: ignore[call-arg]
        for (name, pool), cell in product(pools.items(), product((64, 500), (True, False)))
    )
    print_table("Flat runs of 20 updates, on fresh latents", ["samples of", "n", "classes", "any loss"], rows)


def real_runs(study: Study) -> None:
    runs = {name: digit_grids(study.data, name) for name in ("lsgan", "wgan-gp", "began", "steady", "collapse")}
    runs["slow-collapse"] = {name: digit_features(each) for name, each in slow_collapse(study.data, 2000).items()}
    watched = {name: _watched(study, dict(enumerate(run.values(), 1)), True) for name, run in runs.items()}
    rows = (
        [name, f"{max(each.variety or 0 for each in own):.2f}", f"{own[-1].variety:.2f}", _beginnings(own)]
        for name, own in watched.items()
    )
    print_table("Real runs", ["run", "the highest variety", "the last", "new losses"], rows)
