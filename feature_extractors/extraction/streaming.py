"""One source through one network: read, look up, decode, embed and store, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm import tqdm

from feature_extractors.errors import BadValues, Caveat, InputError, UnknownRange, counted
from feature_extractors.extraction.reading import (
    FACTS,
    Failed,
    Feed,
    Known,
    Ready,
    reading,
    unreadable_error,
)
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images import decode
from feature_extractors.images.decode import FACTS_DTYPE
from feature_extractors.images.saving import Treatment
from feature_extractors.networks import Extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.workers import ahead
from feature_extractors.sources.base import ImageSource
from feature_extractors.storage.cache import Cache, SplitCache

_BATCH_BYTES = 2**28  # of pixels, so that large images do not multiply by the batch size
_WAITING_STORES = 32  # batches that may pile up while the cache commits


@dataclass
class _Step:
    """What the reading thread hands to the network's thread."""

    ready: list[Ready] = field(default_factory=list)
    cached: dict[int, bytes] = field(default_factory=dict)  # a record is an image's facts, then its features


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


def embed_images(
    source: ImageSource,
    extractor: Extractor,
    options: EmbedOptions,
    processes: Processes = ALONE,
    treatment: Treatment | None = None,
) -> FeatureSet:
    with processes.together(), decode.strict_decoding():
        share = _Stream(source, extractor, options, processes).finish(treatment)
    return _assemble(processes.gather(share), source, extractor)


class _Stream:
    def __init__(self, source: ImageSource, extractor: Extractor, options: EmbedOptions, processes: Processes) -> None:
        self._source, self._extractor, self._options, self._processes = source, extractor, options, processes
        self._rows = processes.share(len(source))
        self._share = _Share(np.zeros(len(self._rows), FACTS_DTYPE))
        self._cache: Cache | SplitCache | None = None
        self._first_with_key: dict[bytes, int] = {}
        self._copies: dict[int, int] = {}  # rows whose content an earlier row has

    def finish(self, treatment: Treatment | None) -> _Share:
        with ExitStack() as stack:
            files = stack.enter_context(
                reading(self._source, self._processes, self._options.workers, self._extractor.prepare, treatment)
            )
            if self._options.cache and self._extractor.cacheable:
                identity, spatial_bytes = self._extractor.cache_identity, 4 * self._extractor.spatial_width
                self._cache = SplitCache(identity, spatial_bytes) if spatial_bytes else Cache(identity)
                stack.callback(self._cache.close)
                self._share.warnings = self._cache.warnings
            progress = Progress(self._options.progress)
            bar = stack.enter_context(progress.bar(f"Embedding {self._source.title}", len(self._rows), "images"))
            steps, writer = self._steps(files), stack.enter_context(ThreadPoolExecutor(1))
            # A fast network loses more by sharing Python's lock with a decoding thread than the overlap gains.
            if files.has_workers or not self._extractor.fast:
                steps = _one_ahead(steps, stack.enter_context(ThreadPoolExecutor(1)))
            stores = (writer.submit(self._store, records) for records in self._embedded(steps, bar))
            for stored in ahead(stores, _WAITING_STORES):
                stored.result()
            self._fill_in_copies()
            bar.n = len(self._rows)
        return self._share

    def _steps(self, files: Feed) -> Iterator[_Step]:
        batch, held, cached = list[Ready](), 0, dict[int, bytes]()
        for decoded in files.decoded(self._sort_out(job, cached) for job in files.identified()):
            for image in decoded:
                if isinstance(image, Failed):
                    self._skip(image)
                    continue
                batch.append(image)
                held += image.pixels.nbytes
                if len(batch) >= self._extractor.batch_size or held >= _BATCH_BYTES:
                    yield _Step(batch)
                    batch, held = [], 0
            if cached:
                yield _Step(cached=cached.copy())
                cached.clear()
        yield _Step(batch)

    def _sort_out(self, job: list[Known], cached: dict[int, bytes]) -> list[Known]:
        """Put what the cache has into `cached`, and return the rows that need the network."""
        records = self._cache.look_up([known.key for known in job]) if self._cache else {}
        self._share.lossy += [known.row for known in job if known.is_lossy]
        self._share.with_further_pages += [known.row for known in job if known.has_further_pages]
        missing = []
        for known in job:
            if known.key in records:
                cached[known.row] = records[known.key]
            elif known.key and known.key in self._first_with_key:
                self._copies[known.row] = self._first_with_key[known.key]
            else:
                self._first_with_key[known.key] = known.row
                missing.append(known)
        return missing

    def _skip(self, failed: Failed) -> None:
        if not self._options.skip_unreadable or isinstance(failed.cause, UnknownRange):
            raise unreadable_error(self._source, *failed) from failed.cause
        self._share.skipped[failed.row] = self._source.names[failed.row]

    def _embedded(self, steps: Iterable[_Step], bar: tqdm) -> Iterator[dict[bytes, bytes]]:
        """New records by their keys. A batch's features are fetched once the device has the next to work on."""
        done = 0
        for step, features in ahead(map(self._start, steps), 1):
            self._keep(step.cached)
            if features:
                yield self._take(step.ready, features())
            done += len(step.cached) + len(step.ready)
            if self._share.embedded:  # a set that is all in the cache needs no bar
                bar.update(done - bar.n)
            self._processes.stop_if_another_failed()

    def _start(self, step: _Step) -> tuple[_Step, Callable[[], np.ndarray] | None]:
        features = self._extractor.start([ready.pixels for ready in step.ready]) if step.ready else None
        step.ready = [ready._replace(pixels=np.empty(0)) for ready in step.ready]  # the device has them now
        return step, features

    def _take(self, batch: list[Ready], features: np.ndarray) -> dict[bytes, bytes]:
        finite = np.isfinite(features).all(1)
        if not finite.all():
            raise BadValues(
                f"{self._extractor.identity} gave NaN or infinite features for "
                f"{self._source.locate(batch[finite.argmin()].row)}. Check its weights and precision."
            )
        records = [ready.facts + row.tobytes() for ready, row in zip(batch, features.astype("<f4"), strict=True)]
        self._keep({ready.row: record for ready, record in zip(batch, records, strict=True)})
        self._share.embedded += len(batch)
        return {ready.key: record for ready, record in zip(batch, records, strict=True)}

    def _store(self, records: dict[bytes, bytes]) -> None:
        if self._cache and self._extractor.cacheable:
            self._cache.store(records)

    def _keep(self, records: dict[int, bytes]) -> None:
        if not records:
            return
        widths = {(len(record) - FACTS.size) // 4 for record in records.values()}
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


def _assemble(shares: Sequence[_Share], source: ImageSource, extractor: Extractor) -> FeatureSet:
    skipped = dict(sorted(item for share in shares for item in share.skipped.items()))
    if len(skipped) == len(source):
        raise InputError(f"{source.title}: none of its {len(source):,} images can be read.")
    facts = _interleave([share.facts for share in shares], len(source))
    facts["jpeg"][[row for share in shares for row in share.lossy]] = True
    doubts = list(source.warnings)
    paged = sorted(row for share in shares for row in share.with_further_pages)
    if paged:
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
