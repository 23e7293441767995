"""Loading the targets and the outputs, with partners in the same rows, and what they are grouped by."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import (
    PROMPTS,
    UNLIKE_PAIRS,
    EmbedOptions,
    FeatureSet,
    Field,
    Identity,
    InputError,
    Progress,
    Supply,
    Usual,
    as_caveat,
    pairing_key,
    without_partner,
)
from relfit.core.arrays import MIN_SAMPLES, on_device
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.design_search import DesignSearch, joined
from relfit.core.sets import MIN_GROUPS, Samples, Sets
from relfit.core.used_design import UsedDesign
from relfit.workflows.loading import Loader, without_handled
from relfit.workflows.prompts import PromptFinder, plain_prompt

_EXPECTED = ("in the reference", "given twice")  # of outputs that are faithful to their targets


class Partners(NamedTuple):
    sets: Sets[FeatureSet]
    samples: Samples
    groups: np.ndarray | None  # numbered from 0
    design: UsedDesign
    prompts: list[str] | None
    matched_by_name: bool
    identity: Identity | None
    warnings: list[str]


def load_partners(sources: Sets[Any], design: Design, options: EmbedOptions, seed: int) -> Partners:
    # DINOv2's class token is made to overlook noise and blur, and rounding would hide the smallest changes.
    usual = Usual(unless_digits="inception", precision="float32", trusts_reference=False)
    loader = Loader(sources, options, replace(design, prompts=None), min_count=2, seed=seed, usual=usual)
    supplies, names = loader.supplies, loader.names
    lone = without_partner(supplies.reference_first)
    if lone:
        raise InputError(f"{lone} Every target needs one output of each model, with the same name.")
    fields = _prompts(design, supplies, options)
    loaded = loader.load()
    sets = loaded.sets
    extraction = replace(loaded.extraction, reference=None)  # the targets may be a model's, and need not look real
    rows = {name: feature_set.source_rows() for name, feature_set in sets.named.items()}
    prompts = next(([field.values[row][0] for row in rows[name]] for name, field in fields.items()), None)
    columns = [column[rows[name]] for name, column in names.groups.items()]
    columns += [np.array(list(map(plain_prompt, prompts)))] if prompts and design.has_prompts else []
    samples = sets.holding(on_device(sets.named, options.device, min_count=2))
    keys = [[pairing_key(feature_set.name(row)) for row in range(len(feature_set))] for feature_set in sets.all]
    is_named = not any(supply.keeps_order for supply in supplies.all) and all(of_set == keys[0] for of_set in keys)
    warnings = [warning for warning in extraction.warnings if _applies(warning, sets)]
    origin: Any
    groups, origin = (
        (joined(columns), "given") if columns else _found_groups(sets, samples.of_models([]), prompts, design)
    )
    counts = {} if groups is None else {sets.reference_name: len(np.unique(groups))}
    found = ["groups"] if counts and not columns else []
    used = UsedDesign(
        "all", counts, False, found, dict.fromkeys(counts, origin), list(sets.named), not design.independent
    )
    return Partners(
        sets, samples, groups, used, prompts, is_named, extraction.identity, without_handled(warnings, used)
    )


@isolated()
def _found_groups(
    sets: Sets[FeatureSet], targets: Samples, prompts: list[str] | None, design: Design
) -> tuple[np.ndarray | None, Any]:
    """Among the targets, and what showed them. Fewer prompts than a test needs are a fixed list, as classes are."""
    if design.independent or len(targets.reference) < MIN_SAMPLES:
        return None, None
    if prompts and MIN_GROUPS <= len(set(prompts)) <= len(prompts) / 2:
        return joined([np.array(prompts)]), "prompts"
    arranged = DesignSearch(Design()).arrange(sets.of_models([]), replace(targets, paired=None))
    ids = arranged.samples.groups.get(sets.reference_name)
    return (None, None) if ids is None else (joined([ids]), arranged.design.origins[sets.reference_name])


def _prompts(design: Design, supplies: Sets[Supply], options: EmbedOptions) -> Mapping[str, Field]:
    """Of the first set that has any, since partners share theirs. Unasked, they make no groups."""
    finder = PromptFinder(design.prompts if design.has_prompts else True, supplies)
    refusals = []
    for name, supply in supplies.reference_first.items():
        try:
            if not (design.has_prompts or supply.field(PROMPTS, [0])):
                continue
            field = finder.field_of(name, supply)
        except InputError as error:
            refusals.append(error)
            continue
        Progress(options.progress).say(f"{name}: prompts from {field.origin}.")
        return {name: field}
    if design.has_prompts:
        raise refusals[0]
    return {}


def _applies(warning: str, sets: Sets[FeatureSet]) -> bool:
    caveat = as_caveat(warning)
    if caveat.kind == UNLIKE_PAIRS:
        return len(sets.reference) >= MIN_SAMPLES  # fewer cannot show that they are alike
    return caveat.kind not in _EXPECTED and (caveat.kind != "duplicates" or caveat.subject == sets.reference_name)
