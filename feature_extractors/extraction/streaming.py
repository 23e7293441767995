"""One source through one network: read, look up, decode, embed and store, in bounded memory."""

import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from feature_extractors.errors import (
    BadValues,
    Caveat,
    InputError,
    UnknownRange,
    UnreadableImage,
    counted,
)
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images import decode
from feature_extractors.images.decode import FACTS_DTYPE
from feature_extractors.images.headers import has_further_pages, is_lossy
from feature_extractors.images.tone import Tone, random_rows
from feature_extractors.networks import Extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Payload, payload_picture
from feature_extractors.storage.cache import Cache, SplitCache

_LOOKUP_ROWS = 256
_TRIED_ROWS = 8
_HELD_BYTES = 2**26  # of files or pixels in one step, so that large images do not multiply by the batch size
_THREADED_PIXELS = 96 * 96  # smaller images decode faster than threads can pass Python's lock around
_FACTS = struct.Struct("<QII?")  # a record is an image's facts, then its features as little-endian float32


class _Ready(NamedTuple):
    row: int
    key: bytes
    facts: bytes
    pixels: np.ndarray


@dataclass
class _Step:
    """What the reading thread hands to the network's thread."""

    ready: list[_Ready] = field(default_factory=list)
    cached: dict[int, bytes] = field(default_factory=dict)


@dataclass
class _Share:
    """One process's results, in the order of its rows."""

    facts: np.ndarray
    features: np.ndarray | None = None  # allocated when the first record tells their width
    skipped: dict[int, str] = field(default_factory=dict)
    embedded: int = 0
    lossy: list[int] = field(default_factory=list)  # rows
    with_further_pages: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def unreadable_error(source: ImageSource, row: int, cause: Exception) -> InputError:
    needs_range = isinstance(cause, UnknownRange)
    advice = (
        "Give the set's value_range (--value-range LOW HIGH)" if needs_range else "Remove it, or pass --skip-unreadable"
    )
    return InputError(f"Cannot read {source.locate(row)}: {cause}. {advice}.")


def embed_images(
    source: ImageSource, extractor: Extractor, options: EmbedOptions, processes: Processes = ALONE
) -> FeatureSet:
    with processes.together(), decode.strict_decoding():
        share = _Run(source, extractor, options, processes).finish()
    return _assemble(processes.gather(share), source, extractor)


class _Run:
    def __init__(self, source: ImageSource, extractor: Extractor, options: EmbedOptions, processes: Processes) -> None:
        self._source, self._extractor, self._options, self._processes = source, extractor, options, processes
        self._rows = processes.share(len(source))
        self._share = _Share(np.zeros(len(self._rows), FACTS_DTYPE))
        self._cache: Cache | SplitCache | None = None
        self._first_with_key: dict[bytes, int] = {}
        self._copies: dict[int, int] = {}  # rows whose content an earlier row has

    def finish(self) -> _Share:
        with ExitStack() as stack:
            if self._options.cache and self._extractor.cacheable:
                identity, spatial_bytes = self._extractor.cache_identity, 4 * self._extractor.spatial_width
                self._cache = SplitCache(identity, spatial_bytes) if spatial_bytes else Cache(identity)
                stack.callback(self._cache.close)
                self._share.warnings = self._cache.warnings
                self._try_earlier_records()
            workers = self._decoding_threads()
            decoders = stack.enter_context(ThreadPoolExecutor(workers)) if workers > 1 else None
            progress = Progress(self._options.progress)
            bar = stack.enter_context(progress.bar(f"Embedding {self._source.title}", len(self._rows), "images"))
            steps, done = self._steps(decoders, window=2 * workers), 0
            # A fast network loses more by sharing Python's lock with a decoding thread than the overlap gains.
            if decoders or not self._extractor.fast:
                steps = _one_ahead(steps, stack.enter_context(ThreadPoolExecutor(1)))
            for step in steps:
                self._keep(step.cached)
                self._embed(step.ready)
                done += len(step.cached) + len(step.ready)
                if self._share.embedded:  # a set that is all in the cache needs no bar
                    bar.update(done - bar.n)
                self._processes.stop_if_another_failed()
            self._fill_in_copies()
            bar.n = len(self._rows)
        return self._share

    def _try_earlier_records(self) -> None:
        if isinstance(self._cache, Cache) and self._cache.has_earlier():
            rows = self._rows[:: max(1, len(self._rows) // _TRIED_ROWS)]
            tried, prepare = {_content_key(each): each for _, each in self._source.read(rows)}, self._extractor.prepare
            self._cache.try_earlier(
                list(tried), lambda keys: self._extractor([prepare(payload_picture(tried[key])) for key in keys])
            )

    def _decoding_threads(self) -> int:
        if self._options.workers is not None:
            return self._options.workers
        pictures = self._source.first_pictures(1)
        if pictures and pictures[0][..., 0].size < _THREADED_PIXELS:
            return 1
        return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)

    def _steps(self, decoders: ThreadPoolExecutor | None, window: int) -> Iterator[_Step]:
        step, held = _Step(), 0
        for chunk in _chunks(self._source.read(self._rows)):
            for ready in self._decode_all(self._sort_out(chunk, step), decoders, window):
                step.ready.append(ready)
                held += ready.pixels.nbytes
                if len(step.ready) >= self._extractor.batch_size or held >= 4 * _HELD_BYTES:
                    yield step
                    step, held = _Step(), 0
            if step.cached:
                yield _Step(cached=step.cached)
                step.cached = {}
        yield step

    def _sort_out(self, chunk: list[tuple[int, Payload]], step: _Step) -> list[tuple[int, bytes, Payload]]:
        """Put what the cache has into `step`, and return the rows that need the network."""
        keys = [_content_key(payload) for _, payload in chunk]
        found = self._cache.look_up(keys) if self._cache else {}
        missing = []
        for (row, payload), key in zip(chunk, keys, strict=True):
            if isinstance(payload, bytes) and is_lossy(payload):
                self._share.lossy.append(row)
            if isinstance(payload, bytes) and has_further_pages(payload):
                self._share.with_further_pages.append(row)
            if key in found:
                step.cached[row] = found[key]
            elif key and (first := self._first_with_key.setdefault(key, row)) != row:
                self._copies[row] = first
            else:
                missing.append((row, key, payload))
        return missing

    def _decode_all(
        self, missing: list[tuple[int, bytes, Payload]], decoders: ThreadPoolExecutor | None, window: int
    ) -> Iterator[_Ready]:
        if decoders is None:
            yield from filter(None, map(self._decode, missing))
            return
        for start in range(0, len(missing), window):
            yield from filter(None, decoders.map(self._decode, missing[start : start + window]))

    def _decode(self, item: tuple[int, bytes, Payload]) -> _Ready | None:
        row, key, payload = item
        try:
            picture = payload_picture(payload)
        except UnreadableImage as error:
            if not self._options.skip_unreadable or isinstance(error, UnknownRange):
                raise unreadable_error(self._source, row, error) from error
            self._share.skipped[row] = self._source.names[row]
            return None
        facts = decode.describe(picture)
        return _Ready(row, key, _FACTS.pack(*facts), self._extractor.prepare(picture))

    def _embed(self, batch: list[_Ready]) -> None:
        if not batch:
            return
        features = self._extractor([ready.pixels for ready in batch]).astype("<f4", copy=False)
        finite = np.isfinite(features).all(1)
        if not finite.all():
            raise BadValues(
                f"{self._extractor.identity} gave NaN or infinite features for "
                f"{self._source.locate(batch[finite.argmin()].row)}. Check its weights and precision."
            )
        records = [ready.facts + row.tobytes() for ready, row in zip(batch, features, strict=True)]
        self._keep({ready.row: record for ready, record in zip(batch, records, strict=True)})
        self._share.embedded += len(batch)
        if self._cache and self._extractor.cacheable:
            self._cache.store({ready.key: record for ready, record in zip(batch, records, strict=True)})

    def _keep(self, records: dict[int, bytes]) -> None:
        if not records:
            return
        widths = {(len(record) - _FACTS.size) // 4 for record in records.values()}
        if self._share.features is None:
            self._share.features = np.zeros((len(self._rows), max(widths)), np.float32)
        if widths != {self._share.features.shape[1]}:
            raise self._extractor.varying_width_error()
        table = np.frombuffer(b"".join(records.values()), [("facts", FACTS_DTYPE), ("features", "<f4", (*widths,))])
        places = np.fromiter(records, int) // self._processes.size
        self._share.facts[places], self._share.features[places] = table["facts"], table["features"]

    def _fill_in_copies(self) -> None:
        share = self._share
        for row, first in self._copies.items():
            if first in share.skipped:
                share.skipped[row] = self._source.names[row]
            elif share.features is not None:
                for column in (share.facts, share.features):
                    column[row // self._processes.size] = column[first // self._processes.size]


def _one_ahead(steps: Iterator[_Step], thread: ThreadPoolExecutor) -> Iterator[_Step]:
    """Have the next step read and decoded while the network runs."""
    upcoming = thread.submit(next, steps, None)
    while (step := upcoming.result()) is not None:
        upcoming = thread.submit(next, steps, None)
        yield step


def _content_key(payload: Payload) -> bytes:
    if isinstance(payload, UnreadableImage):
        return b""
    return decode.content_key(payload) if isinstance(payload, bytes) else decode.hash_picture(payload)


def _chunks(items: Iterable[tuple[int, Payload]]) -> Iterator[list[tuple[int, Payload]]]:
    chunk, held = [], 0
    for row, payload in items:
        chunk.append((row, payload))
        held += len(payload) if isinstance(payload, bytes) else getattr(payload, "nbytes", 0)
        if len(chunk) >= _LOOKUP_ROWS or held >= _HELD_BYTES:
            yield chunk
            chunk, held = [], 0
    if chunk:
        yield chunk


def _assemble(shares: Sequence[_Share], source: ImageSource, extractor: Extractor) -> FeatureSet:
    skipped = dict(sorted(item for share in shares for item in share.skipped.items()))
    if len(skipped) == len(source):
        raise InputError(f"{source.title}: none of its {len(source):,} images can be read.")
    facts = _interleave([share.facts for share in shares], len(source))
    facts["jpeg"][[row for share in shares for row in share.lossy]] = True
    doubts = list(source.warnings)
    if paged := sorted(row for share in shares for row in share.with_further_pages):
        text = (
            f"{source.title}: only the first page or frame was read of {counted(len(paged), 'file')} "
            f"with several (such as {source.names[paged[0]]}). If each is a sample, save them apart."
        )
        doubts.append(Caveat(text, "pages", source.title, serious=len(paged) >= len(source) / 100))
    features, spatial = _interleave([share.features for share in shares], len(source)), None
    if extractor.spatial_width:
        features, spatial = map(np.ascontiguousarray, np.split(features, [-extractor.spatial_width], axis=1))
    whole = FeatureSet(
        features,
        source.names,
        extractor.identity,
        facts,
        source.path,
        source.value_range,
        pictures=source.pictures,
        embedded=sum(share.embedded for share in shares),
        warnings=list(dict.fromkeys(warning for share in shares for warning in share.warnings)),
        doubts=doubts,
        classes=source.known_classes(),
        tone=Tone.of(picture for _, picture in source.readable_pictures(random_rows(len(source)))),
        range_inferred=source.range_inferred,
        keeps_order=source.keeps_order,
        spatial=spatial,
    )
    if not skipped:
        return whole
    return replace(whole.take(np.delete(np.arange(len(source)), list(skipped))), skipped=skipped)


def _interleave(parts: Sequence[np.ndarray | None], count: int) -> np.ndarray:
    """Undo `Processes.share`. A process that had nothing readable has no part."""
    model = next(part for part in parts if part is not None)
    if len(parts) == 1:
        return model
    whole = np.zeros((count, *model.shape[1:]), model.dtype)
    for rank, part in enumerate(parts):
        if part is not None:
            whole[rank :: len(parts)] = part
    return whole
