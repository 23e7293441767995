"""Train a small GAN under the monitor, and stop when it no longer improves. Needs no download."""

import argparse
from pathlib import Path

import torch

import relfit
from relfit.demo import lsgan
from relfit.demo.folders import real_digits
from scripts.train_lsgan import Trainer, save_generator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--out", type=Path, default=Path("runs/monitored"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    digits = torch.from_numpy(real_digits()[0]).permute(0, 3, 1, 2)
    held_out, training = digits[torch.randperm(len(digits))].split([1000, 4000])
    trainer = Trainer()

    monitor = relfit.Monitor(held_out, latent_shape=lsgan.LATENT_SIZE, value_range=(-1, 1))
    for epoch in range(1, arguments.epochs + 1):
        trainer.train_epoch(training)
        print(monitor.update(trainer.generator, step=epoch), flush=True)
        if monitor.keep_step == epoch:
            save_generator(trainer.generator, arguments.out / "kept.safetensors")
        if monitor.should_stop(patience=4):
            break
    monitor.to_html(arguments.out / "report.html")
    print(f"Keep epoch {monitor.keep_step}. Report: {arguments.out / 'report.html'}")


if __name__ == "__main__":
    main()
