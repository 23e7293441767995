"""Run by both ranks of a job. Each check would hang or fail if a collective call were misplaced."""

import sys
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import relfit
from feature_extractors.runtime.processes import Processes
from tests.relfit.training import tiny_gan


def check_lightning(folder, **callback):
    trainer, monitor, best = tiny_gan.fit(
        folder, validate=True, callback=callback, devices=2, strategy="ddp_find_unused_parameters_true"
    )
    assert (monitor is not None) == (trainer.is_global_zero or "distributed" in callback)
    assert len(set(Processes.of_process_group().gather((trainer.current_epoch, best.best_model_path)))) == 1
    assert trainer.current_epoch < 40
    if trainer.is_global_zero:
        assert torch.load(best.best_model_path, weights_only=True)["global_step"] == monitor.keep_step


def check_metric(processes):
    p, q, real = torch.randn(3, 101, 3, generator=torch.Generator().manual_seed(0))
    metric = relfit.RelativeFit(paired="models")
    metric.update(*(sample[processes.rank :: 2] for sample in (p, q + 0.3, real)))
    expected = relfit.rel_mmd(p, q + 0.3, real, paired="models")
    assert metric.compute()["statistic"] == pytest.approx(expected.statistic, rel=1e-4)
    metric.reset()
    if processes.is_main:
        metric.update(p, q + 0.3)
        alone = relfit.RelativeFit(paired="models", sync_on_compute=False)
        alone.update(p, q + 0.3, real)
        assert alone.compute()["statistic"] == pytest.approx(expected.statistic, rel=1e-4)
    else:
        metric.update(p=p[:0], reference=real.double())
    assert metric.compute()["statistic"] == pytest.approx(expected.statistic, rel=1e-4)


def check_monitor(processes):
    generator = torch.nn.parallel.DistributedDataParallel(tiny_gan.TinyGan().generator)
    options = {"latent_shape": 4, "sample_count": 250, "progress": False}
    if processes.is_main:
        relfit.Monitor(tiny_gan.REAL, **options).update(lambda latents: generator(latents))
    generator(torch.randn(8, 4)).sum().backward()

    generator.module[1].reset_running_stats()
    shared, alone = (
        relfit.Monitor(tiny_gan.REAL, distributed=flag, **options).update(generator) for flag in (True, False)
    )
    assert (shared.count, shared.distance) == (250, pytest.approx(alone.distance, rel=1e-5))

    texts = {"reference": tiny_gan.REAL, "samples": torch.randn(250, 2, generator=torch.Generator().manual_seed(0))}
    prompted = relfit.Monitor(tiny_gan.REAL, distributed=True, prompts=texts, **options).update(generator)
    assert abs(prompted.following) < 0.3

    few = relfit.Monitor(tiny_gan.REAL, distributed=True, tolerate_failures=True, **options | {"sample_count": 50})
    assert few.update(generator).count == 50  # one batch, so the second process has none
    assert few.update(tiny_gan.REAL[:30] / processes.rank).status == "failed"


if __name__ == "__main__":
    check_lightning(Path(sys.argv[1]) / "plain")
    check_lightning(Path(sys.argv[1]) / "shared", distributed=True, every_n_steps=15)
    check_metric(Processes.of_process_group())
    check_monitor(Processes.of_process_group())
    print("all checks passed")
    time.sleep(0.2)  # as in launch.py, for torch 2.6
    dist.destroy_process_group()
