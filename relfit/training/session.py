"""One training run as it goes on: each checkpoint is loaded, judged and recorded. The monitor and `track` share it."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from feature_extractors import (
    ALONE,
    Caveat,
    EmbedOptions,
    Equalised,
    Extraction,
    FeatureSet,
    FixedSampling,
    Identity,
    InputError,
    Processes,
    Saving,
    Supply,
    are_partners,
    as_caveat,
    check_same_extractor,
    check_same_width,
)
from relfit.core.arrays import check_choice
from relfit.core.caller import isolated, unheard
from relfit.core.design import Design
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.core.used_design import UsedDesign
from relfit.exhibits.memorisation import TrainingSet
from relfit.kernels import default_kernel
from relfit.training.checkpoint import Checkpoint, DecisionRules, stored_design
from relfit.training.conditions import Conditions, PromptRater
from relfit.training.history import Update, checkpoint_label
from relfit.training.judge import CHECKPOINT, Judge
from relfit.training.real_images import RealImages, with_new
from relfit.training.run_state import RunState, fingerprint
from relfit.training.watch import Album
from relfit.workflows.loading import FOR_A_VERDICT, Loader, without_handled

_USUAL_SAMPLE_COUNT = 5000
_PLAINLY_PAIRED = 4  # standard errors


class Judged(NamedTuple):
    update: Update
    checkpoint: Checkpoint
    doubts: list[str]  # about how its samples were made and read
    losses: list[str]  # the warnings of what it has newly lost


class Session:
    """Making one embeds the reference. A `sampling` with a count of 0 draws as many samples as the reference has.

    The first checkpoint, and any `savings` that are known of later ones, settle the form that all the sets are given.
    Without `savings` they are taken as they are. What the `options` leave open of the extractor is `like` that one.
    """

    def __init__(
        self,
        reference: Any,
        options: EmbedOptions,
        design: Design,
        rules: DecisionRules,
        sampling: FixedSampling,
        savings: list[Saving] | None,
        conditions: Conditions | None = None,
        train: Any = None,
        like: Identity | None = None,
    ) -> None:
        ranges = options.value_range
        if isinstance(ranges, Mapping):
            for key in ranges:
                check_choice("a name in value_range", key, ("reference", "samples"))
            options = replace(options, value_range={"reference": ranges.get("reference")})
        usual = FOR_A_VERDICT._replace(like=like)
        loader = Loader(Sets({}, reference), options, more_to_come=True, as_is=savings is None, usual=usual)
        loaded = loader.load()
        supply = loader.supplies.reference
        self._conditions, self._extractor = conditions, loaded.extraction.extractor
        self._real_images = RealImages(loaded)
        self._rater = (
            PromptRater(design, conditions, supply, loaded.sets.reference, options) if design.has_prompts else None
        )
        # A user's own network is looked at anew each time, so that a change in its weights is noticed.
        is_named = isinstance(options.extractor, str | os.PathLike) and self._extractor
        self.options = replace(
            options, extractor=self._extractor if is_named else options.extractor, value_range=ranges
        )
        self._train = None
        # An iterator is used up by now.
        self.sources = {"reference": supply.latest if isinstance(reference, Iterator) else reference, "train": train}
        if train is not None:
            of_train = replace(self.options, value_range=options.value_range)
            loader = Loader(Sets({}, train), of_train, as_is=savings is None)
            self._train = RealImages(loader.load())
            self.sources["train"] = loader.supplies.reference.latest if isinstance(train, Iterator) else train
            check_same_extractor({"train": self._train.embedded.identity, "reference": self.real.identity})
            check_same_width(
                {"train": self._train.embedded.features.shape[1], "reference": self.real.features.shape[1]}
            )
        # Its duplicates are groups, unless none are looked for.
        self.warnings = [
            w for w in loaded.extraction.warnings if design.independent or as_caveat(w).kind != "duplicates"
        ]
        rules = replace(rules, **stored_design(design, self.real))
        sampling = replace(sampling, count=sampling.count or min(len(self.real), _USUAL_SAMPLE_COUNT))
        as_read = fingerprint(torch.as_tensor(self.real.features, device="cpu"))
        self.resume(RunState(rules, sampling, loaded.extraction.identity, as_read, savings=savings))
        self._free_device_memory()

    def resume(self, state: RunState) -> None:
        self._real_images.make_like(state.savings or [], self.options)
        if not (state.rules.bandwidths or state.rules.is_whitened):
            with isolated():
                kernel = default_kernel(torch.as_tensor(self.real.plain, device="cpu"))
            state.rules = replace(state.rules, bandwidths=kernel.bandwidth)
        train = None
        if self._train:
            self._train.make_like(
                [*self._real_images.savings, *state.savings] if state.savings is not None else [], self.options
            )
            train = TrainingSet(
                "train", self._train.embedded, torch.as_tensor(self._train.embedded.plain, device="cpu")
            )
        self.state, self.judge = (
            state,
            Judge(state, self.real, self.options.device, self._rater, train, self._conditions),
        )

    def restart(self, rules: DecisionRules, album: Album) -> None:
        """With no checkpoint judged, and the reference as it is now."""
        forgotten: dict[str, Any] = {"updates": [], "kept": None, "rival": None, "value_range": None, "block_sizes": {}}
        self.resume(replace(self.state, **forgotten, rules=rules, album=album, warnings=[]))
        self.note(self.warnings)

    @property
    def real(self) -> FeatureSet:
        return self._real_images.embedded

    @property
    def equalised(self) -> Equalised | None:
        return self._real_images.equalised(self.state.savings or [])

    def add(
        self,
        samples: Any,
        step: Any,
        name: str | None,
        latents: Callable[[Checkpoint], str | None],
        *,
        axis: str = "step",
        processes: Processes = ALONE,
        **options: Any,
    ) -> Judged:
        """An error changes nothing. `latents` tells which the checkpoint has. The `options` are for embedding it."""
        title = checkpoint_label(step, name, axis)
        try:
            with processes.together():
                loader = self._open(samples, title, processes, replace(self.options, **options))
                extraction = loader.load().extraction if loader else None
            part = extraction.sets[title] if extraction else None
            savings = self._settle_form(processes.gather(list(extraction.savings.values()) if extraction else [])[0])
            state = self.state
            self._read_prompts(loader.supplies.models[title] if loader else None, title, processes)
            checkpoint = Checkpoint.gathered(step, name, part, state.rules, Shuffle(state.sampler.seed), processes)
            checkpoint = replace(checkpoint, latents=latents(checkpoint), axis=axis)
            (update, album, losses), doubts = processes.gather(self.judge.decide(checkpoint))[0]
        finally:
            self._free_device_memory()
        state.record(update, checkpoint)
        state.album, state.savings = album, savings
        flaws = _input_flaws(extraction, title) if extraction else []
        if "repeats" in update.collapsed:
            flaws, losses = _said_once(flaws, losses)
        flaws = without_handled(flaws, update.design or UsedDesign())
        return Judged(
            update, checkpoint, [*flaws, *doubts, *state.drift_warnings(part.value_range if part else None)], losses
        )

    def latents_seen(self, checkpoint: Checkpoint, earlier: Checkpoint | None) -> str | None:
        """Those of the `earlier` checkpoint, if their rows are alike place by place."""
        if self.state.rules.independent:
            return None
        if earlier and earlier.latents and earlier.features.shape == checkpoint.features.shape:
            first, second = (side.as_feature_set(None) for side in (earlier, checkpoint))
            if are_partners(first, second, _PLAINLY_PAIRED):
                return earlier.latents
        return f"those of {checkpoint.step}" + (f" ({checkpoint.name})" if checkpoint.name else "")

    def add_failure(self, error: InputError, step: Any, name: str | None, axis: str = "step") -> tuple[Update, str]:
        """With the warning of it."""
        title = checkpoint_label(step, name, axis)
        warning = Caveat(f"The checkpoint at {title} has failed, and was not judged. The error was “{error}”", "failed")
        self.note([warning])
        return self.state.record_failure(step, name, axis), warning

    def note(self, warnings: Sequence[str]) -> list[str]:
        """Keeps each kind once, though its figures change from step to step. Returns those that are new."""
        new = unheard(warnings, self.state.warnings)
        self.state.warnings += new
        return new

    def _settle_form(self, new: Sequence[Saving]) -> list[Saving] | None:
        """Returns the run's savings. Only before the first checkpoint is judged can they change the reference."""
        if self.state.savings is None:
            return None
        savings = with_new(self.state.savings, new)
        is_first_form = self._train is not None and savings != self.state.savings and not self.state.kept
        if self._real_images.make_like(savings, self.options) or is_first_form:
            self.resume(
                replace(self.state, rules=replace(self.state.rules, bandwidths=()), cells=None, savings=savings)
            )
        return savings

    def _open(self, samples: Any, title: str, processes: Processes, options: EmbedOptions) -> Loader | None:
        """This process's part of the samples. There may be too few batches for it to have one."""
        if callable(samples):
            batches = processes.share(self.state.sampler.batch_count)
            if not batches:
                return None
            conditions = self._conditions.values if self._conditions else None
            samples = self.state.sampler.batches(samples, options.device, batches, conditions)
        if isinstance(options.value_range, Mapping):
            options = replace(options, value_range={title: options.value_range.get("samples")})
        opening: dict[str, Any] = {}
        if self.state.savings is not None:
            choose = partial(self._real_images.target_for, savings=self.state.savings, has_judged=bool(self.state.kept))
            opening = {"as_is": False, "choose_target": choose, "settled": ["reference"]}
        return Loader(Sets({title: samples}, self.real), options, seed=processes.rank, min_count=1, **opening)

    def _read_prompts(self, supply: Supply | None, title: str, processes: Processes) -> None:
        """Samples that share a prompt are a group for the whole run."""
        if self._rater is None:
            return
        if supply is None or processes.size > 1:  # a list of prompts is about all the processes' samples
            count = sum(processes.gather(supply.count if supply else 0))
            supply = Loader(Sets({}, torch.zeros(count, 1)), EmbedOptions(), min_count=1).supplies.reference
        state = self.state
        names = Sets({"samples": supply.names}, self.real.source_names())
        groups = self._rater.read(supply, title, state.rules.design(["samples"]).given_to(names).groups)
        if state.kept is None:
            as_lists = {name: ids.tolist() for name, ids in groups.items()}
            state.rules = replace(state.rules, groups=as_lists or None, group_pattern=None)

    def _free_device_memory(self) -> None:
        if self._extractor is not None and self._extractor.runtime.device.type != "cpu":
            self._extractor.release()
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()


def _input_flaws(extraction: Extraction, title: str) -> list[str]:
    """They have one subject at every step, so that a lasting flaw is reported once."""
    sets = {"reference": extraction.sets["reference"], CHECKPOINT: extraction.sets[title]}
    flaws = map(as_caveat, replace(extraction, sets=sets).warnings)
    return [Caveat(flaw, flaw.kind, CHECKPOINT, flaw.serious) if flaw.subject == title else flaw for flaw in flaws]


def _said_once(flaws: list[str], losses: list[str]) -> tuple[list[str], list[str]]:
    """A checkpoint that repeats itself gets one warning of that, and not two."""
    others = [flaw for flaw in flaws if (as_caveat(flaw).kind, as_caveat(flaw).subject) != ("duplicates", CHECKPOINT)]
    more = " Some are exact duplicates." if len(others) < len(flaws) else ""
    return others, [loss + more if as_caveat(loss).kind == "repeats" else loss for loss in losses]
