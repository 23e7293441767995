"""From a caller's sources to features, and from features to tensors that are ready for the tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from feature_extractors import (
    EmbedOptions,
    FeatureSet,
    Identity,
    InputError,
    OpenedSets,
    Processes,
    Progress,
    Sampler,
    check_same_width,
)
from relfit.core.arrays import as_tensor
from relfit.core.caller import isolated
from relfit.core.columns import TooFewRows, independent_count, with_checked_columns
from relfit.core.dependence import undeclared_groups
from relfit.core.design import Design
from relfit.core.naming import name_source
from relfit.core.runs import Runs
from relfit.core.sets import Paired, Samples, Sets, by_text_name
from relfit.core.validation import MIN_SAMPLES
from relfit.exhibits.memorisation import TrainingSet
from relfit.workflows.moments import extractor_behind, foreign_moments
from relfit.workflows.prompts import Prompts, tip_about_prompts


def name_sources(
    models: Mapping[Any, Any], reference: Any, paired: Paired = None, role: str = "reference"
) -> Sets[Any]:
    named = by_text_name(models)
    if paired is None and _share_latents(list(named.values())):
        paired = "models"
    name, source = name_source(reference, role, named)
    if any(isinstance(each, Runs) for each in (*named.values(), source)):
        raise InputError("Runs can stand only for a model, and only in compare and rank.")
    return Sets(named, source, paired, name)


def progress_of(options: EmbedOptions) -> Progress:
    return Progress(options.progress and Processes.of_command().is_main)


def _share_latents(sources: Sequence[Any]) -> bool:
    if len(sources) < 2 or not all(isinstance(each, Sampler) and each.latent_shape for each in sources):
        return False
    return len({each.sampling(0) for each in sources}) == 1


@dataclass(frozen=True, eq=False)
class Loaded:
    """The same sets twice: with their names and pictures, and as tensors on the device."""

    sets: Sets[FeatureSet]
    samples: Samples
    train: TrainingSet | None
    identity: Identity | None
    find_warnings: Callable[[], list[str]]  # on demand, since most looks are never reported
    prompts: Prompts | None = None


class Loader:
    """Opens and checks the sources when it is made, and then loads all their rows or some."""

    def __init__(
        self,
        sources: Sets[Any],
        options: EmbedOptions,
        *,
        train: Any = None,
        design: Design | None = None,
        seed: int = 0,
    ) -> None:
        real, self.design = sources.reference_name, design or Design()
        sources.refuse_for_moments(
            prompts=self.design.has_prompts,
            labels=self.design.labels is not None,
            train=train is not None,
            paired=sources.paired == "all",
        )
        self.sources, self._device = sources, options.device
        self._moments = {real: sources.moments} if sources.moments else {}
        self._train = None if train is None else name_source(train, "train", sources.named).name
        self._opened = OpenedSets(
            sources.reference_first | ({self._train: train} if self._train else {}),
            options,
            reference=real,
            train=self._train,
            paired=sources.paired_names,
            min_count=MIN_SAMPLES,
            processes=Processes.of_command(),
            moments=self._moments,
            usual_extractor=extractor_behind(self._moments.values()),
            seed=seed,
        )
        self._supplies = sources.holding(self._opened.supplies)
        self._names = self.design.given_to(self._supplies.map(lambda supply: supply.names))
        self._unmatched = self.design.unmatched(self._names)
        self._prompts = self._find_prompts(replace(options, progress=progress_of(options).shown))
        # A few real images share a caption by chance, and are none the less independent.
        least = len(self._names.reference) * (0.9 if self._prompts else 1) if self._train else 0
        if self._train and independent_count(self.offered, real) < least:
            raise InputError(
                f"train cannot be combined with groups in {real}: the test for copies needs independent real images."
            )

    def _find_prompts(self, options: EmbedOptions) -> Prompts | None:
        if not self.design.has_prompts:
            if options.progress and (tip := tip_about_prompts(self._supplies)):
                Progress().say(tip)
            return None
        with Processes.of_command().together():
            prompts = Prompts(self.design.prompts, self.design.text_encoder, self._supplies, options)
        self._names = self._names.with_columns(groups=prompts.groups(self._names.groups), prompts=prompts.column)
        try:
            self.offered  # noqa: B018
        except TooFewRows as error:
            hint = "Images that share a prompt are one group. For a few classes, use --by-class instead."
            raise InputError(f"{error} {hint}") from None
        return prompts

    @cached_property
    def offered(self) -> Sets[range]:
        """The places of all the rows on offer, at which partners are side by side, with their groups."""
        places = self._names.map(lambda names: range(len(names)))
        places = replace(places, columns=places.columns_at(self._opened.pair_orders))
        return with_checked_columns(places, places.groups, None)

    def load(self, places: Mapping[str, np.ndarray | None] | None = None) -> Loaded:
        """Load the sets that `places` names, each at these places among the `offered` rows. None means all."""
        names, wanted = self._names, None
        if places is not None:
            names, orders = names.of_models(name for name in names.models if name in places), self._opened.pair_orders
            wanted = {name: places.get(name) for name in self._opened.supplies if name in places or name == self._train}
            wanted |= {name: orders[name][own] for name, own in wanted.items() if name in orders and own is not None}
        extraction = self._opened.extract(wanted)
        sets = names.holding(extraction.sets)
        with isolated():
            samples, training = self.design.prepare(sets, self._device, names), None
            if self._train:
                images = extraction.sets[self._train]
                sample = as_tensor(images.features, self._train)
                check_same_width({self._train: sample.shape[1], "the data": samples.reference.shape[1]})
                training = TrainingSet(self._train, images, sample)

        @isolated()
        def find_warnings() -> list[str]:
            foreign = foreign_moments(self._moments, extraction)
            dependence = *self._unmatched, *undeclared_groups(sets, samples, self.design.pattern)
            return [*dependence, *extraction.warnings, *foreign, *self.design.unused]

        return Loaded(replace(sets, columns={}), samples, training, extraction.identity, find_warnings, self._prompts)
