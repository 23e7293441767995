"""Drawing samples from a model in training, without leaving a trace on it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from feature_extractors import InputError, Processes, batch_rows, choose_device, own_random_state
from relfit.core.tiles import row_blocks


@dataclass(frozen=True)
class FixedSampling:
    """Calls a sampling function with the same randomness every time, which pairs the checkpoints' samples."""

    count: int
    batch_size: int
    latent_shape: Sequence[int] | None
    seed: int

    def rows(self, sample: Callable[[Any], Any], device: Any, processes: Processes) -> Iterator[list[np.ndarray]]:
        """The batches, each with one array for each image or feature vector."""
        if self.latent_shape is None and isinstance(sample, torch.nn.Module):
            raise InputError("To sample from a module, tell the monitor its input: Monitor(..., latent_shape=(128,)).")
        batches = row_blocks(self.count, self.batch_size)
        for index in processes.share(len(batches)):
            size = batches[index].stop - batches[index].start
            seed = int(np.random.default_rng([self.seed, index]).integers(2**32))
            with own_random_state(seed), torch.no_grad(), _modules_untouched(sample):
                batch = sample(size if self.latent_shape is None else self._latents(size, sample, device))
            rows = batch_rows(batch, "the sampling function")
            if len(rows) != size:
                raise InputError(f"The sampling function was asked for {size} samples and returned {len(rows)}.")
            yield [row.copy() for row in rows]  # the function may reuse its buffer

    def _latents(self, size: int, sample: Callable[[Any], Any], device: Any) -> torch.Tensor:
        latents = torch.randn(size, *self.latent_shape or (), device="cpu")
        owner = getattr(sample, "__self__", sample)
        parameter = next(owner.parameters(), None) if isinstance(owner, torch.nn.Module) else None
        return latents.to(choose_device(device)) if parameter is None else latents.to(parameter)


@contextmanager
def _modules_untouched(sample: Callable[[Any], Any]) -> Iterator[None]:
    """Run every module that gets called in eval mode, and put it back afterwards.

    A hook finds them, because a closure hides its modules. In training mode they would update their
    batch-norm statistics, and a DistributedDataParallel wrapper would wait for the other processes.
    """
    saved: dict[tuple[torch.nn.Module, str], Any] = {}

    def quieten(root: torch.nn.Module, _: Any = None) -> None:
        if (root, "training") not in saved:
            for module in root.modules():
                syncs = ["require_forward_param_sync"] if isinstance(module, DistributedDataParallel) else []
                for flag in ["training", *syncs]:
                    saved.setdefault((module, flag), getattr(module, flag))
                    setattr(module, flag, False)

    hook = register_module_forward_pre_hook(torch.compiler.disable(quieten) if _is_compiling_used() else quieten)
    try:
        if isinstance(owner := getattr(sample, "__self__", sample), torch.nn.Module):
            quieten(owner)
        yield
    finally:
        hook.remove()
        for (module, flag), value in saved.items():
            setattr(module, flag, value)
        torch.clear_autocast_cache()  # weights cast without gradients must not serve the next training step


def _is_compiling_used() -> bool:
    """Asking the compiler anything would import it, which takes seconds."""
    return "torch._dynamo" in sys.modules
