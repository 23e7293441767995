"""Many jobs on many cores, with their results in order and only a few held at a time.

The libraries' pools do not serve. Python's shares one pipe among its processes, so it waits for ever if one is killed
in the middle of a result. Torch's loader and loky's pool lose up to a fifth of the rate on large images, and the
loader is faster only with a /dev/shm that containers lack.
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
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
import torch

Tool = TypeVar("Tool")
Job = TypeVar("Job")
Result = TypeVar("Result")

_AHEAD = 2  # jobs for each worker


def can_fork() -> bool:
    """Forking is unsafe on macOS, and a daemon may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def ahead(started: Iterable[Result], depth: int) -> Iterator[Result]:
    """Hands each item on once so many more have been started."""
    waiting = deque[Result]()
    for item in started:
        waiting.append(item)
        if len(waiting) > depth:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


class Workers(Generic[Tool]):
    """Threads, each of which may pass its job on to a forked process. With a count below 2 the caller does the work."""

    def __init__(self, tool: Tool, count: int, *, fork: bool, result_bytes: int) -> None:
        self._tool, self.count = tool, count
        self._processes: list[_Process] = []
        self._idle = SimpleQueue[_Process]()
        # All are forked now, before the caller starts threads or opens the cache.
        with suppress(OSError):  # no memory to fork in
            while fork and count > 1 and len(self._processes) < count:
                self._processes.append(_Process(tool, result_bytes))
                self._idle.put(self._processes[-1])
        self.are_processes = bool(self._processes)
        self._threads = ThreadPoolExecutor(count) if count > 1 else None

    def close(self) -> None:
        for process in self._processes:
            process.end()
        if self._threads:
            self._threads.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Tool, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        work = partial(self._in_a_process, function) if self.are_processes else partial(function, self._tool)
        if self._threads is None:
            return map(work, jobs)
        started = map(partial(self._threads.submit, work), jobs)
        return (future.result() for future in ahead(started, _AHEAD * self.count))

    def _in_a_process(self, function: Callable[[Tool, Job], Result], job: Job) -> Result:
        process = self._idle.get()
        try:
            return process.call(function, job)
        finally:
            self._idle.put(process)


class _Process:
    """It inherits the `tool`. Its pipe is its own, so its death shows at once, whatever it was doing.

    A result's arrays come back through shared memory, up to `result_bytes`, and the rest through the pipe.
    """

    def __init__(self, tool: object, result_bytes: int) -> None:
        self._memory = mmap.mmap(-1, result_bytes)
        self._pipe, far_end = multiprocessing.Pipe()
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_serve, args=(tool, far_end, self._memory), daemon=True)
        with far_end:
            self._process.start()

    def call(self, function: Callable[[Any, Job], Result], job: Job) -> Result:
        try:
            self._pipe.send((function, job))
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise RuntimeError(
                "A process that reads images was killed, perhaps for lack of memory. Try fewer workers (--num-workers)."
            ) from None
        if isinstance(answer, Exception):
            raise answer
        pickled, ends = answer
        arrays = np.frombuffer(self._memory, np.uint8, ends[-1]).copy()
        result: Result = pickle.loads(pickled, buffers=np.split(arrays, ends[1:]))
        return result

    def end(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(tool: object, pipe: Connection, memory: mmap.mmap) -> NoReturn:
    gc.freeze()  # to collect the parent's garbage could touch its GPU
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent ends the work
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    while True:
        function, job = pipe.recv()
        try:
            pipe.send(_packed(function(tool, job), memory))
        except Exception as error:
            pipe.send(error)


def _end_with_the_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _packed(result: object, memory: mmap.mmap) -> tuple[bytes, list[int]]:
    """The pickled result, and where each of its arrays ends in the memory."""
    ends = [0]

    def stays_in_the_pickle(buffer: pickle.PickleBuffer) -> bool:
        end = ends[-1] + buffer.raw().nbytes
        if end > len(memory):
            return True
        memory[ends[-1] : end] = buffer.raw()
        ends.append(end)
        return False

    return pickle.dumps(result, 5, buffer_callback=stays_in_the_pickle), ends
