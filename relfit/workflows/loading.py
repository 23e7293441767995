"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from feature_extractors import (
    ARRAY_KEYS,
    BLOCK_OF_DIMS,
    EmbedOptions,
    Extraction,
    FeatureSet,
    InputError,
    OpenedSets,
    Processes,
    Progress,
    Sampler,
    StoredMoments,
    Usual,
    arrays_beside_moments,
    as_caveat,
    as_remark,
    check_same_width,
    load_moments,
    to_numpy,
)
from relfit.core.arrays import MIN_SAMPLES, as_tensor, with_layers
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.design_search import Arranged, DesignSearch
from relfit.core.naming import name_source
from relfit.core.runs import Runs
from relfit.core.sets import Paired, Samples, Sets, TooFewRows, by_text_name, independent_count, with_checked_columns
from relfit.core.used_design import UsedDesign
from relfit.exhibits.memorisation import TrainingSet
from relfit.workflows.prompts import Prompts, tip_about_prompts

FOR_A_VERDICT = Usual(precision="fastest")


def holds_only_moments(source: Any) -> bool:
    others = arrays_beside_moments(source)
    return others is not None and others.isdisjoint(ARRAY_KEYS)


def with_loaded_moments(sources: Sets[Any]) -> Sets[Any]:
    only_moments = holds_only_moments(sources.reference)
    return replace(sources, reference=load_moments(sources.reference)) if only_moments else sources


def extractor_behind(stored: Iterable[StoredMoments]) -> str | None:
    """Other tools' moments record no network, but most come from Inception, and their width names the layer."""
    return next((f"inception:{len(m.mean)}" for m in stored if len(m.mean) in BLOCK_OF_DIMS), None)


def foreign_moments(stored: Mapping[str, StoredMoments], extraction: Extraction) -> list[str]:
    identity = extraction.identity
    unknown = {name: moments for name, moments in stored.items() if moments.identity is None}
    if identity is None:
        return []
    if not identity.is_inception:
        return [f"{name} records no extractor; its moments must come from {identity} too." for name in unknown]
    return [
        f"{name} records no extractor, and its means bear no likeness to those that {identity.network} gives. "
        "It probably comes from another network: name that one with --extractor."
        for name, moments in unknown.items()
        if extraction.sets and not any(_alike(moments, feature_set) for feature_set in extraction.sets.values())
    ]


def _alike(moments: StoredMoments, features: FeatureSet) -> bool:
    """A network has its large and its small features, whatever the images, and another network has others."""
    stored, computed = (means.argsort().argsort() for means in (moments.mean, to_numpy(features.features).mean(0)))
    return np.corrcoef(stored, computed)[0, 1] > min(
        0.2, 3 / len(moments.mean) ** 0.5
    )  # three standard errors of chance


def taken_as_exact(name: str) -> str:
    return as_remark(f"{name} holds only a mean and a covariance, which were taken as exact. Only Rel-FID was run.")


def name_sources(
    models: Mapping[Any, Any], reference: Any, paired: Paired = None, role: str = "reference"
) -> Sets[Any]:
    named = by_text_name(models)
    if paired is None and _share_latents(list(named.values())):
        paired = "models"
    name, source = name_source(reference, role, named)
    if any(isinstance(given, Runs) for given in (*named.values(), source)):
        raise InputError("Runs can stand only for a model, and only in compare and rank.")
    return Sets(named, source, paired, name)


def progress_of(options: EmbedOptions) -> Progress:
    return Progress(options.progress and Processes.of_command().is_main)


def _share_latents(sources: Sequence[Any]) -> bool:
    if len(sources) < 2 or not all(isinstance(source, Sampler) and source.latent_shape for source in sources):
        return False
    return len({source.sampling(0) for source in sources}) == 1


@dataclass(frozen=True, eq=False)
class Loaded:
    """The same sets twice: with their names and pictures, and as tensors on the device."""

    sets: Sets[FeatureSet]
    extraction: Extraction
    loader: "Loader"

    @cached_property
    @isolated()
    def arranged(self) -> Arranged:
        design = self.loader.design
        declared = design.prepare(self.sets, self.loader.device, self.loader.names.of_models(self.sets.models))
        return DesignSearch(design).arrange(self.sets, declared)

    @property
    def samples(self) -> Samples:
        return self.arranged.samples

    @property
    def layered(self) -> Samples:
        """With the texture too, if the features have it."""
        return self.samples.holding(with_layers(self.sets.named, self.samples.named))

    @cached_property
    @isolated()
    def train(self) -> TrainingSet | None:
        name = self.extraction.train
        if name is None:
            return None
        sample = as_tensor(self.extraction.sets[name].features, name)
        check_same_width({name: sample.shape[1], "the data": self.samples.reference.shape[1]})
        return TrainingSet(name, self.extraction.sets[name], sample)

    def warnings(self) -> list[str]:
        """Without those of duplicates that the design has dealt with."""
        foreign = foreign_moments(self.loader.moments, self.extraction)
        audited = without_handled(self.extraction.warnings, self.arranged.design)
        return [*audited, *foreign, *self.loader.design.unused]


def without_handled(warnings: Iterable[str], design: UsedDesign) -> list[str]:
    """A warning of duplicates asks nothing of the user once those are groups."""
    caveats = map(as_caveat, warnings)
    return [caveat for caveat in caveats if caveat.kind != "duplicates" or caveat.subject not in design.origins]


class Loader:
    """The one way from sources to their rows. It opens and checks them when it is made, and then loads all or some.

    The `opening` options are those of `OpenedSets`.
    """

    def __init__(
        self,
        sources: Sets[Any],
        options: EmbedOptions,
        design: Design | None = None,
        *,
        train: Any = None,
        **opening: Any,
    ) -> None:
        real = sources.reference_name
        self.design = design or Design()
        sources.refuse_for_moments(
            prompts=self.design.has_prompts,
            labels=self.design.labels is not None,
            train=train is not None,
            paired=sources.paired == "all",
        )
        self.sources, self.device = sources, options.device
        self.moments = opening.setdefault("moments", {real: sources.moments} if sources.moments else {})
        usual = opening.get("usual", Usual())
        opening["usual"] = usual._replace(extractor=usual.extractor or extractor_behind(self.moments.values()))
        opening.setdefault("min_count", MIN_SAMPLES)
        self._train = None if train is None else name_source(train, "train", sources.named).name
        self._opened = OpenedSets(
            sources.reference_first | ({self._train: train} if self._train else {}),
            options,
            reference=real,
            train=self._train,
            paired=sources.paired_names,
            processes=Processes.of_command(),
            **opening,
        )
        self.supplies = sources.holding(self._opened.supplies)
        self.prompts: Prompts | None = None
        if design:
            self.names = design.given_to(self.supplies.map(lambda supply: supply.names))
        if self.design.has_prompts:
            self._read_prompts(replace(options, progress=progress_of(options).shown))
        # A few real images share a caption by chance, and are none the less independent.
        if self._train and independent_count(self.offered, real) < self.supplies.reference.count * (
            0.9 if self.prompts else 1
        ):
            raise InputError(
                f"train cannot be combined with groups in {real}: the test for copies needs independent real images."
            )

    @cached_property
    def names(self) -> Sets[Sequence[str]]:
        """Of all the rows on offer, with the columns that are known before any is read."""
        return self.supplies.map(lambda supply: supply.names)

    def mention_prompts(self, progress: Progress) -> None:
        """If the images have some, and nobody has asked for them."""
        tip = tip_about_prompts(self.supplies) if progress.shown and not self.prompts else None
        if tip:
            progress.say(tip)

    def _read_prompts(self, options: EmbedOptions) -> None:
        with Processes.of_command().together():
            self.prompts = Prompts(self.design.prompts, self.design.text_encoder, self.supplies, options)
        self.names = self.names.with_columns(groups=self.prompts.groups(self.names.groups), prompts=self.prompts.column)
        try:
            self.offered  # noqa: B018
        except TooFewRows as error:
            hint = "Images that share a prompt are one group. For a few classes, use --by-class instead."
            raise InputError(f"{error} {hint}") from None

    @cached_property
    def offered(self) -> Sets[range]:
        """The places of all the rows on offer, at which partners are side by side, with their groups."""
        places = self.names.map(lambda names: range(len(names)))
        places = replace(places, columns=places.columns_at(self._opened.pair_orders))
        return with_checked_columns(places, places.groups, None)

    def load(self, places: Mapping[str, np.ndarray | None] | None = None) -> Loaded:
        """Load the sets that `places` names, each at these places among the `offered` rows. None means all."""
        sources, wanted = self.sources, None
        if places is not None:
            sources = sources.of_models(name for name in sources.models if name in places)
            orders = self._opened.pair_orders
            wanted = {name: places.get(name) for name in self._opened.supplies if name in places or name == self._train}
            wanted |= {name: orders[name][rows] for name, rows in wanted.items() if name in orders and rows is not None}
        extraction = self._opened.extract(wanted)
        return Loaded(sources.holding(extraction.sets), extraction, self)
