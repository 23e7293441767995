"""The processes that share one job under `torchrun`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from feature_extractors.errors import InputError

T = TypeVar("T")
_FAILURE_KEY = "relfit/failure"
_PATIENCE = timedelta(hours=12)  # one process may find its share cached while another embeds all of its own


class _AnotherFailed(Exception):
    pass


@dataclass(frozen=True)
class Processes:
    """A process's place among those that share the work. By default it works alone."""

    rank: int = 0
    size: int = 1
    store: Any = None

    @classmethod
    def of_process_group(cls) -> "Processes":
        """The caller's own process group, if it has one."""
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This process's items among `count`. The shares cover each item exactly once."""
        return range(self.rank, count, self.size)

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values = [value] * self.size
        dist.all_gather_object(values, value)
        return values

    def add_up(self, partial: torch.Tensor) -> torch.Tensor:
        if self.size == 1:
            return partial
        total = partial.to("cuda" if dist.get_backend() == "nccl" else "cpu")
        dist.all_reduce(total)
        return total.to(partial.device)

    def stop_if_another_failed(self) -> None:
        """Call between steps of long work inside `together`, so that a failure does not wait for it."""
        if self.store is not None and self.store.check([_FAILURE_KEY]):
            raise _AnotherFailed

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails in one process, it fails in all, with that message. No collectives inside."""
        if self.size == 1:
            yield
            return
        try:
            yield
        except _AnotherFailed:
            pass
        except Exception as error:
            if self.store is not None:
                self.store.set(_FAILURE_KEY, "1")
            self.gather((isinstance(error, InputError), str(error)))
            raise
        failures: list[tuple[bool, str] | None] = self.gather(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                was_bad_input, message = failure
                raise InputError(message) if was_bad_input else RuntimeError(f"Rank {rank} failed: {message}")


ALONE = Processes()


@contextmanager
def join_launched_processes(device: str | None) -> Iterator[Processes]:
    """Join the other processes if `torchrun` started this one: over NCCL on GPUs, gloo on CPUs."""
    if int(os.environ.get("WORLD_SIZE", "1")) < 2 or not {"RANK", "MASTER_ADDR"} <= os.environ.keys():
        yield ALONE
        return
    on_gpu = torch.cuda.is_available() and (device or "cuda").startswith("cuda")
    if on_gpu:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
    store, rank, size = next(dist.rendezvous("env://", timeout=_PATIENCE))
    store = dist.PrefixStore(f"relfit-{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}", store)
    backend = "nccl" if on_gpu else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    try:
        yield Processes(rank, size, store)
    finally:
        dist.destroy_process_group()
