"""Train the `mnist` extractor. The recipe is fixed, and the test set is looked at once, at the end."""

import argparse
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

from feature_extractors.networks.mnist import digit_classifier
from scripts.mnist_files import load_mnist

EPOCHS = 14
BATCH_SIZE = 128
LABEL_SMOOTHING = 0.02  # bounds the outputs, so that a digit forms one cluster rather than a ray
REQUIRED_ACCURACY = 0.99


def jitter(images: Tensor) -> Tensor:
    """Turn, stretch and shift each image a little."""
    transforms = torch.eye(2, 3) + 0.06 * torch.randn(len(images), 2, 3)
    grid = functional.affine_grid(transforms, list(images.shape), align_corners=False)
    return functional.grid_sample(images, grid, align_corners=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", type=Path, help="folder with the four IDX files")
    parser.add_argument("output", type=Path, help="the .safetensors file to write")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    images, labels = load_mnist(arguments.mnist, "train")
    network = digit_classifier().to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    steps = EPOCHS * -(-len(images) // BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, total_steps=steps)
    for epoch in range(1, EPOCHS + 1):
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            loss = functional.cross_entropy(
                network(jitter(images[rows] / 255)), labels[rows], label_smoothing=LABEL_SMOOTHING
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        print(f"epoch {epoch}: last loss {loss.item():.3f}", flush=True)

    images, labels = load_mnist(arguments.mnist, "t10k")
    with torch.no_grad():
        accuracy = (network(images / 255).argmax(1) == labels).float().mean().item()
    print(f"test accuracy {accuracy:.2%}")
    if accuracy < REQUIRED_ACCURACY:
        raise SystemExit(f"That is under {REQUIRED_ACCURACY:.0%}; nothing was written.")
    state = {name: value.contiguous() for name, value in network.state_dict().items()}
    safetensors.torch.save_file(state, arguments.output)


if __name__ == "__main__":
    main()
