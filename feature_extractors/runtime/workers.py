"""Many jobs on many cores, with their results in order and only a few held at a time.

Torch's loader does not serve. On Windows and macOS it runs the caller's script again, and in a container its batches
soon fill the small /dev/shm.
"""

import gc
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch

Tool = TypeVar("Tool")
Job = TypeVar("Job")
Result = TypeVar("Result")

_AHEAD = 2  # jobs for each worker
_inherited: list[Any] = []  # in a worker process: the tool, and the memory that it shares with its parent


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """Forking is unsafe on macOS, and a daemon may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def ahead(started: Iterable[Result], depth: int) -> Iterator[Result]:
    """Hands each item on once so many more have been started."""
    waiting = deque[Result]()
    for each in started:
        waiting.append(each)
        if len(waiting) > depth:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


class Workers(Generic[Tool]):
    """Threads, or forked processes, which inherit the `tool`. With a count below 2 the caller does the work.

    A process's arrays come back through shared memory, up to `result_bytes` for a job, and the rest through a pipe.
    """

    def __init__(self, tool: Tool, count: int, *, fork: bool, result_bytes: int) -> None:
        self._tool, self.count, self.are_processes = tool, count, False
        self._pool: Executor | None = None
        if count > 1 and fork:
            with suppress(OSError, NotImplementedError):  # no semaphores, or no memory to fork in
                self._fork(result_bytes)
        if count > 1 and not self.are_processes:
            self._pool = ThreadPoolExecutor(count)

    def _fork(self, result_bytes: int) -> None:
        self._slots = [mmap.mmap(-1, result_bytes) for _ in range(2 * (_AHEAD * self.count + 1))]  # for two maps
        self._free_slots = list(range(len(self._slots)))
        context, others = multiprocessing.get_context("fork"), multiprocessing.active_children()
        self._pool = ProcessPoolExecutor(self.count, context, _start_worker, (self._tool, self._slots))
        try:
            self._pool.submit(int).result()  # all are forked now, before the caller starts threads or opens the cache
        except BaseException:
            for child in set(multiprocessing.active_children()) - set(others):
                child.kill()
            raise
        self.are_processes = True

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Tool, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        if self._pool is None:
            yield from map(partial(function, self._tool), jobs)
            return
        try:
            for result in ahead((self._start(self._pool, function, job) for job in jobs), _AHEAD * self.count):
                yield result()
        except BrokenExecutor as error:
            raise RuntimeError(
                "A process that reads images was killed, perhaps for lack of memory. Try fewer workers (--num-workers)."
            ) from error

    def _start(self, pool: Executor, function: Callable[[Tool, Job], Result], job: Job) -> Callable[[], Result]:
        if not self.are_processes:
            return pool.submit(function, self._tool, job).result
        slot = self._free_slots.pop() if self._free_slots else None
        future = pool.submit(_work, function, job, slot)

        def result() -> Result:
            pickled, ends = future.result()
            buffers = []
            if slot is not None:
                buffers = np.split(np.frombuffer(self._slots[slot], np.uint8, ends[-1]).copy(), ends[1:])
                self._free_slots.append(slot)
            unpickled: Result = pickle.loads(pickled, buffers=buffers)
            return unpickled

        return result


def _start_worker(tool: object, slots: list[mmap.mmap]) -> None:
    gc.freeze()  # to collect the parent's garbage could touch its GPU
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent ends the work
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    _inherited[:] = tool, slots


def _end_with_the_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(function: Callable[[Any, Job], object], job: Job, slot: int | None) -> tuple[bytes, list[int]]:
    """The pickled result, and where each of its arrays ends in the slot."""
    (tool, slots), ends = _inherited, [0]

    def stays_in_the_pickle(buffer: pickle.PickleBuffer) -> bool:
        end = ends[-1] + buffer.raw().nbytes
        if slot is None or end > len(slots[slot]):
            return True
        slots[slot][ends[-1] : end] = buffer.raw()
        ends.append(end)
        return False

    return pickle.dumps(function(tool, job), 5, buffer_callback=stays_in_the_pickle), ends
