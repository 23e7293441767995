"""Train the demo's LSGAN on MNIST, and save the generator and a grid of its samples after every epoch."""

import argparse
from pathlib import Path

import safetensors.torch
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.utils import make_grid

from relfit.demo import lsgan
from scripts.mnist_files import load_mnist

BATCH_SIZE = 64


def discriminator() -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(1, 32, 4, stride=2, padding=1),
        nn.LeakyReLU(0.2),
        nn.Conv2d(32, 64, 4, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(64),
        nn.LeakyReLU(0.2),
        nn.Flatten(),
        nn.Linear(64 * 7 * 7, 48),
        nn.LeakyReLU(0.2),
        nn.Linear(48, 1),
    )


def save_generator(network: nn.Module, path: Path) -> None:
    """In half precision, which halves the package's size."""
    state = network.state_dict().items()
    safetensors.torch.save_file({k: v.half().contiguous() if v.is_floating_point() else v for k, v in state}, path)


def save_grid(network: nn.Module, path: Path) -> None:
    """256 samples from fixed latents, laid out as most trainers do."""
    grid = make_grid(lsgan.sample(network.eval(), 256, seed=0) / 2 + 0.5, nrow=16)[0]
    network.train()
    Image.fromarray(grid.mul(255).round().byte().numpy()).save(path, optimize=True)


class Trainer:
    def __init__(self) -> None:
        self.generator, self.discriminator = lsgan.generator(), discriminator()
        self.generator_optimiser, self.discriminator_optimiser = (
            torch.optim.Adam(network.parameters(), 2e-4, betas=(0.5, 0.999), fused=True)
            for network in (self.generator, self.discriminator)
        )

    def train_epoch(self, images: Tensor) -> None:
        """One pass over uint8 images (n, 1, 28, 28)."""
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            real = images[rows] / 127.5 - 1
            fake = self.generator(torch.randn(len(rows), lsgan.LATENT_SIZE))
            descend(self.discriminator_optimiser, self._loss(real, 1) + self._loss(fake.detach(), 0))
            descend(self.generator_optimiser, self._loss(fake, 1))

    def _loss(self, images: Tensor, target: float) -> Tensor:
        return (self.discriminator(images) - target).square().mean()


def descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward(inputs=optimiser.param_groups[0]["params"])
    optimiser.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", type=Path, help="folder with the four IDX files")
    parser.add_argument("output", type=Path, help="folder for epoch1.safetensors and the rest")
    parser.add_argument("--epochs", type=int, default=17)
    parser.add_argument("--digits", default="0123456789", help="train on these digits alone")
    parser.add_argument("--first", type=int, default=60_000, help="train on this many of the images, from the start")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    images, labels = (part[: arguments.first] for part in load_mnist(arguments.mnist, "train"))
    images = images[torch.isin(labels, torch.tensor([int(digit) for digit in arguments.digits]))]
    arguments.output.mkdir(parents=True, exist_ok=True)
    trainer = Trainer()
    for epoch in range(1, arguments.epochs + 1):
        trainer.train_epoch(images)
        save_generator(trainer.generator, arguments.output / f"epoch{epoch}.safetensors")
        save_grid(trainer.generator, arguments.output / f"epoch{epoch}.png")
        print(f"epoch {epoch} saved", flush=True)


if __name__ == "__main__":
    main()
