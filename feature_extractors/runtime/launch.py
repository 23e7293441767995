"""Finding the other processes that `torchrun` started, and a GPU for each."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from feature_extractors.errors import InputError
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress

_PATIENCE = timedelta(hours=12)  # one process may find its share cached while another embeds all of its own
_SHORT_PATIENCE = timedelta(seconds=30)
_SILENT_SECONDS = 5
_ADVICE = "If this command only inherited RANK and WORLD_SIZE from a job, give it --single-process."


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
