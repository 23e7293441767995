"""A source's files, read, hashed, checked and decoded by workers."""

import hashlib
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import loky
import numpy as np

from feature_extractors.errors import InputError, UnknownRange, UnreadableImage
from feature_extractors.images import decode
from feature_extractors.images.decode import has_further_pages, is_lossy
from feature_extractors.images.saving import Treatment
from feature_extractors.runtime.processes import Processes
from feature_extractors.runtime.workers import Workers, can_fork
from feature_extractors.sources.base import ImageSource, Payload, payload_picture

FACTS = struct.Struct("<QII?")
_JOB_ROWS = 256
_JOB_BYTES = 2**23  # of files or of pixels
_MOST_WORKERS = 32
_FILE_PIXELS = 64 * 64  # to open a file takes about as long as to decode so many
_WORKERS_PIXELS = 10**7  # about a quarter of a second's work, which repays starting a process
_THREADED_PIXELS = 96 * 96  # smaller images decode faster than threads can pass Python's lock around

Item = tuple[int, Payload | None]  # a row, with its payload unless the worker is to read that


class Known(NamedTuple):
    """What shows without decoding."""

    row: int
    key: bytes
    is_lossy: bool
    has_further_pages: bool
    payload: Payload | None


class Ready(NamedTuple):
    row: int
    key: bytes
    facts: bytes
    pixels: np.ndarray


class Failed(NamedTuple):
    row: int
    cause: UnreadableImage


def unreadable_error(source: ImageSource, row: int, cause: Exception) -> InputError:
    needs_range = isinstance(cause, UnknownRange)
    advice = (
        "Give the set's value_range (--value-range LOW HIGH)" if needs_range else "Remove it, or pass --skip-unreadable"
    )
    return InputError(f"Cannot read {source.locate(row)}: {cause}. {advice}.")


@dataclass(frozen=True)
class _Reader:
    """What a worker does with one job."""

    source: ImageSource
    prepare: Callable[[np.ndarray], np.ndarray]
    treatment: Treatment | None

    def check(self, job: list[Item]) -> list[Failed | None]:
        return [_check(row, payload) for row, payload in self._payloads(job)]

    def identify(self, job: list[Item]) -> list[Known]:
        known = []
        for (_, given), (row, payload) in zip(job, self._payloads(job), strict=True):
            flags = (is_lossy(payload), has_further_pages(payload)) if isinstance(payload, bytes) else (False, False)
            known.append(Known(row, self._key(payload), *flags, given))
        return known

    def decode(self, job: list[Known]) -> tuple[list[Ready | Failed], list[Known]]:
        """Also returns the rest of the job, if its pictures turn out to be too many to hold."""
        done, held = list[Ready | Failed](), 0
        for known, (row, payload) in zip(job, self._payloads([(item.row, item.payload) for item in job]), strict=True):
            try:
                picture = payload_picture(payload)
            except UnreadableImage as error:
                done.append(Failed(row, error))
                continue
            key = self._key(payload) if known.payload is None else known.key  # the file may have changed since
            pixels = self.prepare(self.treatment(picture, known.is_lossy) if self.treatment else picture)
            done.append(Ready(row, key, FACTS.pack(*decode.describe(picture)), pixels))
            held += pixels.nbytes
            if held >= _JOB_BYTES:
                break
        return done, job[len(done) :]

    def _key(self, payload: Payload) -> bytes:
        if isinstance(payload, UnreadableImage):
            return b""
        key = decode.content_key(payload) if isinstance(payload, bytes) else decode.hash_picture(payload)
        return hashlib.sha256(self.treatment.digest + key).digest() if self.treatment else key

    def _payloads(self, job: list[Item]) -> Iterator[tuple[int, Payload]]:
        if job and job[0][1] is None:
            return self.source.read([row for row, _ in job])
        return ((row, payload) for row, payload in job if payload is not None)


def _check(row: int, payload: Payload) -> Failed | None:
    try:
        if isinstance(payload, bytes):
            decode.check(payload)
    except UnreadableImage as error:
        return Failed(row, error)
    return Failed(row, payload) if isinstance(payload, UnreadableImage) else None


class Feed:
    """Everything comes in the order in which the source gives its rows."""

    def __init__(self, reader: _Reader, workers: Workers[_Reader], rows: Sequence[int], job_rows: int) -> None:
        self._reader, self._workers, self._rows, self._job_rows = reader, workers, rows, job_rows
        self._workers_read = workers.are_processes and reader.source.reads_anywhere
        self.has_workers = workers.count > 1

    def checked(self) -> Iterator[list[Failed | None]]:
        return self._workers.map(_Reader.check, self._reading_jobs(self._rows))

    def identified(self) -> Iterator[list[Known]]:
        if self._workers.are_processes and not self._workers_read:  # to send a file costs more than to hash it
            return map(self._reader.identify, self._reading_jobs(self._rows))
        return self._workers.map(_Reader.identify, self._reading_jobs(self._rows))

    def decoded(self, jobs: Iterable[list[Known]]) -> Iterator[list[Ready | Failed]]:
        """One list or more for each job, even for an empty one."""
        for done, rest in self._workers.map(_Reader.decode, chain.from_iterable(map(self._cut, jobs))):
            yield done
            if rest:
                self._job_rows = len(done)
                yield from self.decoded([rest])

    def _cut(self, job: list[Known]) -> list[list[Known]]:
        return [job[start : start + self._job_rows] for start in range(0, len(job), self._job_rows)] or [[]]

    def _reading_jobs(self, rows: Sequence[int]) -> Iterator[list[Item]]:
        items = ((row, None) for row in rows) if self._workers_read else self._reader.source.read(rows)
        job, held = list[Item](), 0
        for row, payload in items:
            job.append((row, payload))
            held += len(payload) if isinstance(payload, bytes) else getattr(payload, "nbytes", 0)
            if len(job) >= self._job_rows or held >= _JOB_BYTES:
                yield job
                job, held = [], 0
        if job:
            yield job


@contextmanager
def reading(
    source: ImageSource,
    processes: Processes,
    count: int | None,
    prepare: Callable[[np.ndarray], np.ndarray],
    treatment: Treatment | None = None,
) -> Iterator[Feed]:
    """This process's share of the rows. Its first image tells how many workers it is worth, and of which kind."""
    rows, reader = processes.share(len(source)), _Reader(source, prepare, treatment)
    ((_, payload),) = source.read(source.first_rows(1))
    try:
        picture = payload_picture(payload)
        largest = max(picture, prepare(picture), key=lambda array: array.nbytes)
    except UnreadableImage:
        largest = np.zeros((256, 256, 3), np.uint8)
    pixels = largest.shape[0] * largest.shape[1]
    worth = len(rows) * (_FILE_PIXELS + pixels) // _WORKERS_PIXELS
    fork = worth > 1 and not isinstance(payload, np.ndarray) and can_fork()
    if count is None:
        most = min(_MOST_WORKERS, loky.cpu_count() // min(processes.size, _local_size()))
        count = min(most, worth) if fork else most if pixels >= _THREADED_PIXELS else 1
    workers = Workers(reader, count, fork=fork, result_bytes=2 * _JOB_BYTES)
    try:
        yield Feed(reader, workers, rows, max(1, min(_JOB_ROWS, _JOB_BYTES // largest.nbytes)))
    finally:
        workers.close()


def _local_size() -> int:
    """How many of `torchrun`'s processes share this machine's cores."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
