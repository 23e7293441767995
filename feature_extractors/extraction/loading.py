"""The one way from sources to features: open, check, embed and audit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feature_extractors.errors import InputError, UnreadableImage
from feature_extractors.extraction.audit import audit
from feature_extractors.extraction.audit_files import spread_shards
from feature_extractors.extraction.pairing import align, unlike_pairs
from feature_extractors.extraction.ranges import ranges_by_set
from feature_extractors.extraction.streaming import embed_images, unreadable_error
from feature_extractors.feature_set import FeatureSet, check_count, check_pair_counts, check_same_width, same_columns
from feature_extractors.identity import Identity, check_same_extractor
from feature_extractors.images import decode
from feature_extractors.images.pixel_values import GivenRange, format_range
from feature_extractors.networks import Extractor, load_extractor, parse_choice
from feature_extractors.networks.custom import USERS_OWN
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource
from feature_extractors.sources.detection import open_source
from feature_extractors.sources.rescaled import Rescaled
from feature_extractors.storage.feature_files import StoredMoments

_GLANCE = 16  # images of each set that decide "auto"


class _Given(NamedTuple):
    identity: Identity | None
    width: int


@dataclass(frozen=True)
class Extraction:
    sets: dict[str, FeatureSet]
    reference: str | None
    train: str | None
    extractor: Extractor | None  # None if all the sources were features already
    identity: Identity | None  # of all the features, as far as it is known
    paired: Sequence[str]
    other_warnings: Sequence[str]

    @cached_property
    def warnings(self) -> list[str]:
        return [
            *self.other_warnings,
            *audit(self.sets, self.reference, self.train),
            *unlike_pairs({name: self.sets[name] for name in self.paired}),
        ]


def extract(
    sources: Mapping[str, Any],
    options: EmbedOptions,
    *,
    reference: str | None = None,
    train: str | None = None,
    paired: Sequence[str] = (),
    min_count: int = 1,
    processes: Processes = ALONE,
    moments: Mapping[str, StoredMoments] | None = None,
    usual_extractor: str | None = None,
    more_to_come: bool = False,
    check: Callable[[Mapping[str, Sequence[str]]], object] | None = None,
) -> Extraction:
    """The features of several sets from one extractor. All are checked before the first image is embedded.

    Args:
        reference, train: Which of the sources hold the held-out real data and the training set, if any do.
        paired: The sources whose rows i belong together.
        moments: Stored moments that the features will be compared with, and so must agree with.
        usual_extractor: What "auto" means when no stored features settle it; by default the images decide.
        check: Called before any embedding with the names of each source's rows, to raise if they will not do.
        more_to_come: Load the extractor and its weights even if these sources need neither, provided it is known.
            A single `value_range` then describes the sets to come, rather than the reference.
    """
    roles = {"reference": reference, "train": train}
    ranges = ranges_by_set(sources, options.value_range, roles, reference if more_to_come else None)
    opened = _OpenedSets(sources, ranges, options, min_count, processes, moments or {}, usual_extractor, more_to_come)
    check_pair_counts(
        {name: len(opened.sets[name]) + len(getattr(opened.sets[name], "skipped", ())) for name in paired}, reference
    )
    if check is not None:
        check({name: _row_names(each) for name, each in opened.sets.items()})
    if more_to_come and opened.extractor is not None:
        opened.extractor.check_loads()
    early = spread_shards(sources, reference) + ([] if more_to_come else opened.unused_extractor())
    sets, paired_warnings = align(opened.embed(), paired)
    return Extraction(sets, reference, train, opened.extractor, opened.identity, paired, early + paired_warnings)


class _OpenedSets:
    """Sources that have been checked, with the extractor that they need. `embed` does the long work."""

    def __init__(
        self,
        sources: Mapping[str, Any],
        ranges: Mapping[str, GivenRange | None],
        options: EmbedOptions,
        min_count: int,
        processes: Processes,
        moments: Mapping[str, StoredMoments],
        usual_extractor: str | None,
        more_to_come: bool,
    ) -> None:
        self._options = replace(options, progress=options.progress and processes.is_main)
        self._min_count, self._processes, self._progress = min_count, processes, Progress(self._options.progress)
        with processes.together(), decode.strict_decoding():
            self.sets = {name: self._open(name, source, ranges[name]) for name, source in sources.items()}
            self._images = {name: item for name, item in self.sets.items() if isinstance(item, ImageSource)}
            self._stored = same_columns(
                {name: item for name, item in self.sets.items() if isinstance(item, FeatureSet)}
            )
            self._given = {name: _Given(item.identity, item.features.shape[1]) for name, item in self._stored.items()}
            self._moments = {f"{name} (mu, sigma)": _Given(m.identity, len(m.mean)) for name, m in moments.items()}
            self._given |= self._moments
            is_known = not _is_auto(options.extractor) or self._recorded_extractor() is not None
            needed = self._images or (more_to_come and is_known)
            self.extractor = self._load_extractor(usual_extractor) if needed else None
            self._check_agreement()
        if len(set(processes.gather(tuple(map(len, self.sets.values()))))) > 1:
            raise InputError("The processes see different numbers of images. Is a folder still being written?")

    @property
    def identity(self) -> Identity | None:
        """Of all the features, as far as it is known."""
        recorded = (given.identity for given in self._given.values() if given.identity)
        return self.extractor.identity if self.extractor else next(recorded, None)

    def unused_extractor(self) -> list[str]:
        asked = self._options.extractor
        if _is_auto(asked) or self._images or not self._stored or self.identity:
            return []
        name = asked if isinstance(asked, str | os.PathLike) else "that you gave"
        return [
            f"The extractor {name} was not used, because every set has two axes and was taken for features. "
            "Images need the shape (n, height, width), or (n, channels, height, width)."
        ]

    def embed(self) -> dict[str, FeatureSet]:
        done = dict(self._stored)
        if self.extractor is not None:
            if not (self.extractor.fast or self._options.skip_unreadable):
                with self._processes.together(), decode.strict_decoding():
                    for source in self._images.values():
                        self._look_over(source)
            for name, source in self._images.items():
                done[name] = self._embed(name, source, self.extractor)
        return {name: done[name] for name in self.sets}

    def _open(self, name: str, source: Any, value_range: GivenRange | None) -> ImageSource | FeatureSet:
        opened = open_source(source, name, value_range)
        check_count(name, len(opened), self._min_count)
        if isinstance(opened, FeatureSet):
            self._progress.say(f"{name}: {len(opened):,} rows of {opened.features.shape[1]:,} features.")
        elif opened.value_range is None:
            self._progress.say(f"{name}: found {len(opened):,} images.")
        else:
            how = "inferred" if opened.range_inferred else "as given"
            values = f"pixel values in {format_range(opened.value_range)} ({how})"
            self._progress.say(f"{name}: found {len(opened):,} images, with {values}.")
        return opened

    def _load_extractor(self, usual: str | None) -> Extractor:
        options = self._options
        if not _is_auto(options.extractor):
            return load_extractor(options)
        if recorded := self._recorded_extractor():
            name, identity = recorded
            recipe = identity.preprocessing if identity.is_inception else None
            options = replace(options, recipe=options.recipe or recipe)
            choice, reason = identity.network, f"{name} was made with it"
        elif usual or options.recipe:
            choice, reason = usual or "inception", "that is the default here"
        elif {p.shape for source in self._images.values() for p in source.first_pictures(_GLANCE)} <= {(28, 28, 1)}:
            choice, reason = "mnist", "the images are 28 × 28 and grey"
        else:
            choice, reason = "inception", "the images are not all 28 × 28 and grey"
        self._progress.say(f"Extractor: {choice}, because {reason}.")
        return load_extractor(replace(options, extractor=choice))

    def _recorded_extractor(self) -> tuple[str, Identity] | None:
        for name, (identity, _) in self._given.items():
            if identity and not identity.network.startswith(USERS_OWN):
                return name, identity
        return None

    def _check_agreement(self) -> None:
        identities = {name: given.identity for name, given in self._given.items()}
        widths = {name: given.width for name, given in self._given.items()}
        asked = self._options.extractor
        if self.extractor is not None:
            if self._images and None in identities.values():
                name, source = next(iter(self._images.items()))
                for picture in source.first_pictures(1):
                    widths[name] = self.extractor([self.extractor.prepare(picture)]).shape[1]
            identities |= dict.fromkeys(self._images or ["the extractor"], self.extractor.identity)
        elif isinstance(asked, str | os.PathLike) and not _is_auto(asked):
            choice = parse_choice(asked)
            for name, (identity, width) in self._given.items():
                if identity and not identity.network.startswith(USERS_OWN) and not choice.made(identity):
                    raise InputError(f"{name} holds features from {identity}, but {asked} was asked for.")
                if choice.width not in (None, width) and name in self._moments:
                    raise InputError(
                        f"{name} has {width} features, but {asked} was asked for, which has {choice.width}."
                    )
        check_same_extractor(identities)
        check_same_width(widths)

    def _look_over(self, source: ImageSource) -> None:
        """Find a broken file in seconds, rather than after the hours that the files before it take."""
        rows = self._processes.share(len(source))
        with self._progress.bar(f"Checking {source.title}", len(rows), "images", delay=2) as bar:
            for row, payload in source.read(rows):
                if isinstance(payload, np.ndarray) and not isinstance(source, Rescaled):
                    return  # arrays were checked when they were opened
                try:
                    if isinstance(payload, UnreadableImage):
                        raise payload
                    if isinstance(payload, bytes):
                        decode.check(payload)
                except UnreadableImage as error:
                    raise unreadable_error(source, row, error) from error
                bar.update()

    def _embed(self, name: str, source: ImageSource, extractor: Extractor) -> FeatureSet:
        embedding = embed_images(source, extractor, self._options, self._processes)
        check_count(name, len(embedding), self._min_count)
        if reused := len(embedding) - embedding.embedded:
            self._progress.say(f"{name}: embedded {embedding.embedded:,} images; {reused:,} were cached or repeats.")
        return replace(embedding, warnings=[*extractor.warnings, *embedding.warnings])


def _row_names(opened: ImageSource | FeatureSet) -> Sequence[str]:
    return opened.names if isinstance(opened, ImageSource) else opened.source_names()


def _is_auto(extractor: object) -> bool:
    return isinstance(extractor, str) and extractor == "auto"
