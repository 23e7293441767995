"""The processes that share one job under `torchrun`, and a GPU for each."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from feature_extractors.errors import BadValues, InputError
from feature_extractors.runtime.progress import Progress

T = TypeVar("T")
_FAILURE_KEY = "relfit/failure"
_PATIENCE = timedelta(hours=12)  # one process may find its share cached while another embeds all of its own
_SHORT_PATIENCE = timedelta(seconds=30)
_SILENT_SECONDS = 5
_ADVICE = "If this command only inherited RANK and WORLD_SIZE from a job, give it --single-process."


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


@contextmanager
def join_launched_processes(device: str | None, *, or_alone: bool = False) -> Iterator[tuple[Processes, str | None]]:
    """The processes that share the command, and this one's device. With `or_alone`, it does not insist on them.

    They talk over gloo even on GPUs: they exchange little, and NCCL fails if two of them share a GPU.
    """
    if os.environ.get("WORLD_SIZE", "1") in ("", "0", "1") or not {"RANK", "MASTER_ADDR"} <= os.environ.keys():
        yield ALONE, device
        return
    try:
        with Progress().if_slow(_SILENT_SECONDS, f"Waiting for the job's other processes. {_ADVICE}"):
            processes = _meet(_SHORT_PATIENCE if or_alone else _PATIENCE)
    except (ValueError, RuntimeError) as error:
        problem = f"The job's other processes cannot be reached ({str(error).splitlines()[0]})"
        if not or_alone:
            raise InputError(f"{problem}. {_ADVICE}") from error
        Progress().say(f"{problem}, so this one works alone. {_ADVICE}")
        processes = ALONE
    if processes is ALONE:
        yield ALONE, device
        return
    try:
        with processes.sharing_the_command():
            yield processes, claim_device(device)
    finally:
        # gloo's threads need Python's lock to free their last tensors, and torch 2.6 holds it while it waits for them.
        time.sleep(0.2)
        dist.destroy_process_group()


def claim_device(requested: str | None) -> str | None:
    """A machine's processes take its visible GPUs in turn, from the one that was asked for."""
    kind, _, first = (requested or "cuda").partition(":")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if kind != "cuda" or not (first or "0").isdecimal() or int(first or 0) >= count:
        return requested  # not a GPU, or one that `choose_device` will refuse
    index = (int(first or 0) + int(os.environ.get("LOCAL_RANK", "0"))) % count
    if first and index != int(first):
        Progress().say(f"Rank {os.environ['RANK']} takes cuda:{index}, since each process needs a GPU of its own.")
    torch.cuda.set_device(index)
    return requested and f"cuda:{index}"


def _meet(patience: timedelta) -> Processes:
    store, rank, size = next(dist.rendezvous("env://", timeout=patience))
    store.set_timeout(_PATIENCE)
    store = _roll_call(
        dist.PrefixStore(f"relfit-{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}", store), size, patience
    )
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    return Processes(rank, size, store)


def _roll_call(job: Any, size: int, patience: timedelta) -> Any:
    """A store for this command alone, since one job may run several. All go on with it, or all give up."""
    number = job.add("command", 0)
    store, deadline = dist.PrefixStore(str(number), job), time.monotonic() + patience.total_seconds()
    present = store.add("present", 1)
    while present < size and time.monotonic() < deadline and not store.check(["outcome"]):
        time.sleep(0.05)
        present = store.add("present", 0)
    outcome = store.compare_set("outcome", "", "met" if present >= size else "missed")
    if store.add("left", 1) == 1:
        job.add("command", 1)
    if outcome != b"met":
        raise RuntimeError(f"only {present} of {size} came")
    return store
