"""The processes that share one job under `torchrun`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from feature_extractors.errors import BadValues, InputError

T = TypeVar("T")
_FAILURE_KEY = "relfit/failure"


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

    @classmethod
    def of_command(cls) -> "Processes":
        """Those that share the command line's work. A call from a user's program works alone."""
        return _OF_COMMAND.get(ALONE)

    @contextmanager
    def sharing_the_command(self) -> Iterator[None]:
        token = _OF_COMMAND.set(self)
        try:
            yield
        finally:
            _OF_COMMAND.reset(token)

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
            self.gather((next((kind for kind in (BadValues, InputError) if isinstance(error, kind)), None), str(error)))
            raise
        failures: list[tuple[type[InputError] | None, str] | None] = self.gather(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                kind, message = failure
                raise kind(message) if kind else RuntimeError(f"Rank {rank} failed: {message}")


ALONE = Processes()
_OF_COMMAND = ContextVar[Processes]("processes")
