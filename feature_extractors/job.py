"""Several sets through one extractor, with everything checked before the first image is embedded."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from feature_extractors import decode
from feature_extractors.embedder import embed_images, unreadable_error
from feature_extractors.embedding import Embedding
from feature_extractors.errors import InputError
from feature_extractors.identity import Identity
from feature_extractors.networks import Extractor, load_extractor
from feature_extractors.networks.custom import UNNAMED
from feature_extractors.opening import open_source
from feature_extractors.options import EmbedOptions
from feature_extractors.pixel_values import format_range
from feature_extractors.progress import Progress
from feature_extractors.sources.base import ImageSource
from feature_extractors.team import ALONE, Team

_GLANCE = 16  # images of each set that decide "auto"


class EmbeddingJob:
    """Creating a job opens and checks the sources; `run` does the long work."""

    def __init__(
        self, sources: Mapping[str, Any], options: EmbedOptions, *, min_count: int = 1, team: Team = ALONE
    ) -> None:
        self._options, self._min_count, self._team = options, min_count, team
        self._progress = Progress(options.progress and team.leads)
        with team.together(), decode.strict_decoding():
            self.sets = {name: self._open(name, source) for name, source in sources.items()}
            self._images = {name: item for name, item in self.sets.items() if isinstance(item, ImageSource)}
            self._stored = {name: item for name, item in self.sets.items() if isinstance(item, Embedding)}
            self.extractor = self._load_extractor() if self._images else None
            self._check_agreement()
        if len(set(team.gather(tuple(map(len, self.sets.values()))))) > 1:
            raise InputError("The processes see different numbers of images. Is a folder still being written?")

    def run(self) -> dict[str, Embedding]:
        done = dict(self._stored)
        if self.extractor is not None:
            if not (self.extractor.fast or self._options.skip_unreadable):
                with self._team.together(), decode.strict_decoding():
                    for source in self._images.values():
                        self._look_over(source)
            for name, source in self._images.items():
                done[name] = self._embed(name, source, self.extractor)
        return {name: done[name] for name in self.sets}

    def _open(self, name: str, source: Any) -> ImageSource | Embedding:
        opened = open_source(source, name, self._options.value_range)
        self._check_count(name, len(opened))
        if isinstance(opened, Embedding):
            self._progress.say(f"{name}: {len(opened):,} rows of {opened.features.shape[1]:,} features.")
        elif opened.value_range is None:
            self._progress.say(f"{name}: found {len(opened):,} images.")
        else:
            how = "as given" if self._options.value_range else "inferred"
            values = f"pixel values in {format_range(opened.value_range)} ({how})"
            self._progress.say(f"{name}: found {len(opened):,} images, with {values}.")
        return opened

    def _check_count(self, name: str, count: int) -> None:
        if count < self._min_count:
            raise InputError(f"{name}: too few samples. It has {count}, and at least {self._min_count} are needed.")

    def _load_extractor(self) -> Extractor:
        options = replace(self._options, progress=self._progress.shown)
        if _is_auto(options.extractor):
            options, reason = self._choose_automatically(options)
            self._progress.say(f"Extractor: {options.extractor}, because {reason}.")
        return load_extractor(options)

    def _choose_automatically(self, options: EmbedOptions) -> tuple[EmbedOptions, str]:
        for name, stored in self._stored.items():
            if stored.identity and not stored.identity.network.startswith((UNNAMED, "custom:", "exported")):
                is_inception = stored.identity.network.startswith("inception")
                recipe = options.recipe or (stored.identity.preprocessing if is_inception else None)
                return replace(options, extractor=stored.identity.network, recipe=recipe), f"{name} was made with it"
        if options.recipe is not None:
            return replace(options, extractor="inception"), "a recipe was given"
        shapes = {picture.shape for source in self._images.values() for picture in source.first_pictures(_GLANCE)}
        if shapes <= {(28, 28, 1)}:
            return replace(options, extractor="mnist"), "the images are 28 × 28 and grey"
        return replace(options, extractor="inception"), "the images are not all 28 × 28 and grey"

    def _check_agreement(self) -> None:
        identities = {name: stored.identity for name, stored in self._stored.items()}
        widths = {name: stored.features.shape[1] for name, stored in self._stored.items()}
        if self.extractor is not None:
            identities |= dict.fromkeys(self._images, self.extractor.identity)
        elif isinstance(asked := self._options.extractor, str) and not _is_auto(asked) and "." not in asked:
            for name, identity in identities.items():
                if identity and identity.network.partition(":")[0] != asked.partition(":")[0]:
                    raise InputError(f"{name} holds features from {identity}, but {asked} was asked for.")
        check_same_extractor(identities)
        if self.extractor is not None and any(stored.identity is None for stored in self._stored.values()):
            name, source = next(iter(self._images.items()))
            for picture in source.first_pictures(1):
                widths[name] = self.extractor([self.extractor.prepare(picture)]).shape[1]
        check_same_width(widths)

    def _look_over(self, source: ImageSource) -> None:
        """Find a broken file in seconds, rather than after the hours that the files before it take."""
        rows = self._team.share(len(source))
        with self._progress.bar(f"Checking {source.title}", len(rows), "images", delay=2) as bar:
            for row, payload in source.read(rows):
                if not isinstance(payload, bytes | decode.UnreadableImage):
                    return  # arrays were checked when they were opened
                try:
                    if isinstance(payload, decode.UnreadableImage):
                        raise payload
                    decode.check(payload)
                except decode.UnreadableImage as error:
                    raise unreadable_error(source, row, error) from error
                bar.update()

    def _embed(self, name: str, source: ImageSource, extractor: Extractor) -> Embedding:
        embedding = embed_images(source, extractor, self._options, self._team)
        self._check_count(name, len(embedding))
        if reused := len(embedding) - embedding.embedded:
            self._progress.say(f"{name}: embedded {embedding.embedded:,} images; {reused:,} were cached or repeats.")
        return replace(embedding, warnings=[*extractor.warnings, *embedding.warnings])


def check_same_extractor(identities: Mapping[str, Identity | None]) -> None:
    known = [(name, identity) for name, identity in identities.items() if identity is not None]
    for (name, identity), (other_name, other) in combinations(known, 2):
        if identity != other:
            raise InputError(
                f"Features from different extractors cannot be compared: {name} has {identity}, "
                f"but {other_name} has {other}. Embed all sets with the same options."
            )


def check_same_width(widths: Mapping[str, int]) -> None:
    if len(set(widths.values())) > 1:
        listing = ", ".join(f"{name} has {width}" for name, width in widths.items())
        raise InputError(f"The sets differ in their number of features: {listing}. Use one extractor for all.")


def _is_auto(extractor: object) -> bool:
    return isinstance(extractor, str) and extractor == "auto"
