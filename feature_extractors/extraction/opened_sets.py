"""The one way from sources to features: open, check, embed and audit."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from feature_extractors.errors import Caveat, InputError
from feature_extractors.extraction.agreement import Agreement, Usual
from feature_extractors.extraction.alike import Equalised, Equaliser
from feature_extractors.extraction.audit import audit, spread_shards
from feature_extractors.extraction.pairing import align, check_paired_samplers, pair_up, unlike_pairs, without_partner
from feature_extractors.extraction.reading import reading, unreadable_error
from feature_extractors.extraction.streaming import embed_images
from feature_extractors.feature_set import FeatureSet, check_count, check_pair_counts, same_columns
from feature_extractors.identity import Identity
from feature_extractors.images import decode
from feature_extractors.images.pixel_values import GivenRange, format_range
from feature_extractors.images.saving import Saving, Target
from feature_extractors.names import set_called
from feature_extractors.networks import Extractor
from feature_extractors.options import OTHER_SETS, EmbedOptions, ValueRanges
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Opened
from feature_extractors.sources.strays import about_grids, grids_in
from feature_extractors.sources.supplies import Supply
from feature_extractors.sources.views import Rescaled
from feature_extractors.storage.feature_files import StoredMoments


@dataclass(frozen=True)
class Extraction:
    sets: dict[str, FeatureSet]
    reference: str | None
    train: str | None
    extractor: Extractor | None  # None if all the sources were features already
    identity: Identity | None  # of all the features, as far as it is known
    paired: Sequence[str]
    other_warnings: Sequence[str]
    savings: Mapping[str, Saving]  # of the sets that show theirs
    equalised: Equalised | None

    @cached_property
    def warnings(self) -> list[str]:
        return [
            *self.other_warnings,
            *audit(self.sets, self.reference, self.train),
            *unlike_pairs({name: self.sets[name] for name in self.paired}),
        ]


def extract(sources: Mapping[str, Any], options: EmbedOptions, **keywords: Any) -> Extraction:
    """The features of several whole sets from one extractor. The `keywords` are those of `OpenedSets`."""
    return OpenedSets(sources, options, **keywords).extract()


class OpenedSets:
    """Sources that have been listed and checked. `extract` does the long work, for all their rows or for some.

    Args:
        reference, train: Which of the sources hold the held-out real data and the training set, if any do.
        paired: The sources whose rows i belong together.
        moments: Stored moments that the features will be compared with, and so must agree with.
        more_to_come: Load the extractor and its weights even if these sources need neither, provided it is known.
            A single `value_range` then describes the sets to come, rather than the reference.
        spatial: Also give the images' spatial features, for sFID.
        seed: For the samplers among the sources. Those that are paired share their randomness.
        as_is: Otherwise stray files are left out, the sets are made alike, and misread pixels are refused.
        choose_target: From the sets' savings, the reference's first, to the form that all are given.
        settled: The sets that the caller sees to, and that are left as they are.
    """

    def __init__(
        self,
        sources: Mapping[str, Any],
        options: EmbedOptions,
        *,
        reference: str | None = None,
        train: str | None = None,
        paired: Sequence[str] = (),
        min_count: int = 1,
        processes: Processes = ALONE,
        moments: Mapping[str, StoredMoments] | None = None,
        usual: Usual = Usual(),  # noqa: B008
        more_to_come: bool = False,
        spatial: bool = False,
        seed: int = 0,
        as_is: bool = True,
        choose_target: Callable[[list[Saving]], Target] = Target.of,
        settled: Collection[str] = (),
    ) -> None:
        self._options = options = replace(options, progress=options.progress and processes.is_main)
        self._reference, self._train, self._min_count, self._processes = reference, train, min_count, processes
        self._progress = Progress(options.progress)
        roles = {"reference": reference, "train": train}
        ranges = ranges_by_set(sources, options.value_range, roles, reference if more_to_come else None)
        self._as_is, self._settled = as_is, settled
        self._warnings = spread_shards(sources, reference)
        self.supplies: dict[str, Supply] = {}
        with processes.together(), decode.strict_decoding():
            for number, (name, source) in enumerate(sources.items(), 1):
                own_seed = int(np.random.default_rng([seed, 0 if name in paired else number]).integers(2**62))
                self.supplies[name] = supply = Supply(
                    source, name, ranges[name], own_seed, options, is_real=name in roles.values()
                )
                self._warnings += [] if name in settled else self._pick_one_kind(name, is_real=name in roles.values())
                check_count(name, supply.count, min_count)
        counts = {name: supply.count for name, supply in self.supplies.items()}
        if len(set(processes.gather(tuple(counts.values())))) > 1:
            raise InputError("The processes see different numbers of images. Is a folder still being written?")
        partners = {name: self.supplies[name] for name in paired}
        check_pair_counts({name: counts[name] for name in paired}, reference, partial(without_partner, partners))
        check_paired_samplers(partners)
        self.pair_orders, unpaired = pair_up(partners)
        self._warnings += unpaired
        self._agree = partial(
            Agreement,
            moments=moments or {},
            options=options,
            usual=usual,
            reference=reference,
            more_to_come=more_to_come,
            spatial=spatial,
        )
        self._agreement: Agreement | None = None
        self._equaliser = Equaliser(self.supplies, reference, train, settled, self._progress)
        self._choose_target = choose_target

    def extract(self, rows: Mapping[str, np.ndarray | None] | None = None) -> Extraction:
        """Of the sets that `rows` names, those rows; None means all. No row is embedded twice.

        All that is asked for is checked before the first image is embedded.
        """
        wanted = dict.fromkeys(self.supplies) if rows is None else rows
        with self._processes.together(), decode.strict_decoding():
            parts = {name: part for name, set_rows in wanted.items() if (part := self.supplies[name].more(set_rows))}
            if self._agreement is None:
                for name, part in parts.items():
                    self._progress.say(f"{name}: {_describe(self.supplies[name].count, part.opened)}")
                stored = self._settle({name: part.opened for name, part in parts.items()})
                parts |= {name: part for name in stored if (part := self.supplies[name].more(wanted[name]))}
                stored = {f"{name}, as stored": features for name, features in stored.items()}
                self._agreement = self._agree(stored | {name: part.opened for name, part in parts.items()})
            extractor = self._agreement.extractor
            if extractor is not None and not (extractor.fast or self._options.skip_unreadable):
                for part in parts.values():
                    if isinstance(part.opened, ImageSource):
                        self._look_over(part.opened)
        for name, part in parts.items():
            self.supplies[name].add(self._embedded(name, part.opened, extractor), part.rows)
        sets = same_columns({name: self.supplies[name].features(set_rows) for name, set_rows in wanted.items()})
        warnings = [*self._warnings, *self._agreement.warnings]
        for name, feature_set in sets.items():
            grids = grids_in(feature_set)
            if len(grids) and name not in self._settled:
                warnings.append(about_grids(name, feature_set, grids, left_out=not self._as_is))
                if not self._as_is:
                    sets[name] = feature_set.take(np.delete(np.arange(len(feature_set)), grids))
            check_count(name, len(sets[name]), self._min_count)
        sets, left_out = align(sets, self.pair_orders)
        paired = [name for name in self.pair_orders if name in sets]
        if all(self.supplies[name].sampling for name in paired):
            paired = []  # they are in step by construction, however unlike their samples are
        savings = self._equaliser.savings
        equalised = Equalised.of(self._equaliser.target, savings)
        identity = self._agreement.identity
        return Extraction(
            sets,
            self._reference,
            self._train,
            extractor,
            identity,
            paired,
            warnings + left_out,
            savings,
            equalised,
        )

    def _settle(self, opened: Mapping[str, Opened]) -> dict[str, Opened]:
        """Returns the feature files whose images are to be embedded again."""
        self._equaliser.look_at(opened)
        if self._as_is:
            self._warnings += self._equaliser.warnings_as_is()
            return {}
        stored = self._equaliser.settle(opened, self._choose_target)
        self._warnings += self._equaliser.lasting_traces()
        return stored

    def _pick_one_kind(self, name: str, *, is_real: bool) -> list[str]:
        kinds = self.supplies[name].kinds()
        if kinds is None:
            return []
        if self._as_is:
            return [Caveat(f"{kinds.describe(name)} All were used.", "several kinds", name)]
        rows, remark = kinds.wanted(name, is_real=is_real)
        self.supplies[name].keep_only(rows)
        return [remark]

    def _look_over(self, source: ImageSource) -> None:
        """Find a broken file in seconds, rather than after the hours that the files before it take."""
        ((_, first),) = source.read(source.first_rows(1))
        if isinstance(first, np.ndarray) and not isinstance(source, Rescaled):
            return  # arrays were checked when they were opened
        count = len(self._processes.share(len(source)))
        with (
            reading(source, self._processes, self._options.workers, np.asarray) as files,
            self._progress.bar(f"Checking {source.title}", count, "images") as bar,
        ):
            for checked in files.checked():
                for failed in filter(None, checked):
                    raise unreadable_error(source, *failed) from failed.cause
                bar.update(len(checked))

    def _embedded(self, name: str, opened: Opened, extractor: Extractor | None) -> FeatureSet:
        if isinstance(opened, FeatureSet):
            return opened
        if extractor is None:
            raise InputError(f"{name} gave features at first, and then images.")
        saving, tone = self._equaliser.glances[name]
        codec = saving.codec if saving else None
        treatment = self._equaliser.treatment_of(name)
        embedding = embed_images(opened, extractor, self._options, self._processes, treatment)
        reused = len(embedding) - embedding.embedded
        if reused:
            self._progress.say(f"{name}: embedded {embedding.embedded:,} images; {reused:,} were cached or repeats.")
        return replace(
            embedding, warnings=[*extractor.warnings, *embedding.warnings], tone=tone, codec=codec, treatment=treatment
        )


def _describe(count: int, opened: Opened) -> str:
    if isinstance(opened, FeatureSet):
        return f"{count - len(opened.skipped):,} rows of {opened.features.shape[1]:,} features."
    if opened.value_range is None:
        return f"found {count:,} images."
    how = "inferred" if opened.range_inferred else "as given"
    return f"found {count:,} images, with pixel values in {format_range(opened.value_range)} ({how})."


def ranges_by_set(
    sources: Mapping[str, Any], given: ValueRanges | None, roles: Mapping[str, str | None], fallback_for: str | None
) -> dict[str, GivenRange | None]:
    """A set is named by its name, by its path, or by its role. A single range is only a `fallback_for` that set."""
    named = dict(given) if isinstance(given, Mapping) else {OTHER_SETS: given}
    shared = named.pop(OTHER_SETS, None)
    ranges = {name: shared and GivenRange(shared, "fallback" if name == fallback_for else "shared") for name in sources}
    for key, bounds in named.items():
        name = key if key in sources else roles.get(key) or set_called(key, sources)
        if name is None:
            raise InputError(f"value_range names {key!r}, but the sets are called {', '.join(map(repr, sources))}.")
        ranges[name] = bounds and GivenRange(bounds, "own")
    return ranges
