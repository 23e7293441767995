"""One model's samples in, a `Diagnosis` out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from feature_extractors import InputError, Processes
from relfit.core.arrays import check_alpha
from relfit.core.caller import embed_options, isolated, merged, warn
from relfit.core.class_average import rows_by_class
from relfit.core.design import Design, Groups, Labels
from relfit.core.level import Level
from relfit.core.naming import name_source
from relfit.core.runs import Methods
from relfit.core.sets import Samples
from relfit.core.splits import Rng, Shuffle, as_seed, independent_rows
from relfit.discrepancies.standings import MeasureOptions
from relfit.exhibits.findings import MIN_FINDING_SAMPLES
from relfit.exhibits.pictures import random_strip
from relfit.exhibits.single_model import examine, scan_level
from relfit.kernels import Kernel, Whitened, is_whitened
from relfit.results.diagnosis import Diagnosis
from relfit.results.examination import SetSummary
from relfit.stats.two_sample import permutation_test
from relfit.workflows.loading import FOR_A_VERDICT, Loader, name_sources, progress_of
from relfit.workflows.prompt_verdict import judge_following
from relfit.workflows.reference import Look, Reference
from relfit.workflows.trait_verdict import judge_traits

_SMALLEST_ALPHA = 1e-4  # the permutations, and their memory, grow as 1 / α
_MOST_PERMUTED_ROWS = 5000  # of each set: the permutation test's time is quadratic, and the findings' is not


def diagnose(
    model: Any,
    reference: Any,
    *,
    train: Any = None,
    groups: Groups = None,
    labels: Labels = None,
    prompts: Any = None,
    text_encoder: Any = None,
    kernel: Kernel | str | None = None,
    as_is: bool = False,
    independent: bool = False,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Any,
) -> Diagnosis:
    """Find what is wrong with one model: whether it differs from the data, and what it makes too few or too many of.

    The null hypothesis is that the model's samples have the reference's distribution, in the extractor's features.
    Groups, classes and pairs with the reference are looked for, as in `compare`.

    Args:
        model, reference: Sources, as in `compare`. If the reference has class sub-folders, the classes' shares are
            tested too.
        train: The source of the model's training images. With it, the model is tested for copying them.
        groups, labels: As in `compare`. With labels, each class is held against the reference's own, whatever
            the model's mix of them, and the model is also tested for following them.
        prompts, text_encoder: As in `compare`, where a dict may call the model "model". `prompts.following` then says
            how well it follows them.
        kernel: Of the overall test, as in `compare`.
        alpha: The chance of a false claim in each part, such as the overall test with its findings, or the classes.
        as_is: Judge the files as they are. By default the sets are brought to one size and one compression, stray
            files such as masks are left out, and pixels that were plainly misread are refused.
        independent: As in `compare`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        **options: Those of `embed`, such as `extractor`.

    Returns:
        A `Diagnosis`, with the overall `test`, the confirmed `findings`, its `realism`, `variety` and `repeats`, the
        `classes` and the `memorisation`. Print it for a summary, or write the report with `to_html`.

    Source:
        The overall test is `mmd_test` together with the findings' scan. docs/methods.md describes the others.

    Example:
        >>> import numpy, relfit
        >>> samples, data = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> samples[:100] += 8  # the model invents a cluster
        >>> diagnosis = relfit.diagnose(samples, data, progress=False)
        >>> diagnosis.test.rejected, [finding.kind for finding in diagnosis.findings]
        (True, ['too many'])
    """
    settings = embed_options(diagnose, options)
    check_alpha(alpha, _SMALLEST_ALPHA)
    name, source = name_source(model, "model")
    sources = name_sources({name: source}, reference)
    level = Level(alpha)
    kernel = Whitened() if is_whitened(kernel) else kernel
    seed = as_seed(rng)
    design = Design(None, groups, labels, prompts, text_encoder, independent)
    loader = Loader(sources, settings, design, train=train, as_is=as_is, seed=seed, usual=FOR_A_VERDICT)
    progress = progress_of(settings)
    loader.mention_prompts(progress)
    loaded = loader.load()
    shuffle = Shuffle(seed)
    sets = loaded.sets
    samples = loaded.arranged.for_exhibits
    look = Look(loaded, level, Reference(MeasureOptions(shuffle, kernel, progress=progress)))
    with isolated():
        reports = examine(sets, samples, look.screened.reports, level, shuffle, Methods(), sharing=2)
        classes = _rows_to_permute(samples.holding(loaded.layered.named) if is_whitened(kernel) else samples, shuffle)
        test = permutation_test(classes, kernel, max(999, math.ceil(8 / alpha)), alpha, seed, Processes.of_command())
    # One test of both the whole and its parts, so that it never denies what a finding confirms.
    pvalues = [scan_level(samples, level, 2).adjusted(test.pvalue), *(f.pvalue for f in reports[name].findings)]
    test = replace(test, pvalue=min(pvalues))
    following, _, doubts = judge_following(look, Methods())
    traits = judge_traits([look], reports, Methods())
    warnings = merged(look.screened.warnings, [*look.warnings(), *doubts])
    if not reports[name].searched:
        mix = " in a common mix of classes" if samples.labels else ""
        warnings.append(
            f"No faults were looked for: findings need {MIN_FINDING_SAMPLES} samples, or groups,{mix} in each set."
        )
    warn(warnings)
    summaries = SetSummary.of_each(sets, samples)
    return Diagnosis(
        **vars(traits.reports[name]),
        **traits.verdicts,
        reference=summaries[sets.reference_name],
        model=summaries[name],
        train=loaded.train and SetSummary.of(loaded.train.name, loaded.train.features),
        test=test,
        design=loaded.arranged.design,
        strips={name: random_strip(feature_set, shuffle) for name, feature_set in sets.named.items()},
        equalised=loaded.extraction.equalised,
        extractor=loaded.extraction.identity,
        feature_count=sets.reference.features.shape[1],
        alpha=level.alpha,
        seed=seed,
        warnings=warnings,
        prompts=following,
    )


def _rows_to_permute(samples: Samples, shuffle: Shuffle) -> list[tuple[Tensor, Tensor, float]]:
    """By class, independent rows of the model and of the reference, and the class's share of the reference.

    A prompt that both sets share makes them alike, which only makes the test cautious.
    """
    members = []
    for name in samples.named:
        rows = independent_rows(samples, name, shuffle)
        labels = samples.labels[name][rows] if samples.labels else np.zeros(len(rows))
        members.append({label: rows[places] for label, places in rows_by_class(labels).items() if len(places) > 1})
    classes = [label for label in members[1] if label in members[0]]
    if not classes:
        raise InputError("labels: no class has enough rows for this test in every set.")
    most = round(_MOST_PERMUTED_ROWS / len(classes) ** 0.5)
    total = sum(len(members[1][label]) for label in classes)
    model, reference = samples.all
    rows_of = [[np.sort(by_label[label][:most]) for by_label in members] for label in classes]
    return [(model[x], reference[y], len(members[1][c]) / total) for c, (x, y) in zip(classes, rows_of, strict=True)]
