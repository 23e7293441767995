"""Sources in, a table of the usual figures out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from feature_extractors import (
    HASH_PREFIX,
    EmbedOptions,
    Identity,
    InputError,
    Processes,
    Progress,
    check_same_extractor,
    load_extractor,
)
from relfit.core.arrays import MIN_SAMPLES, check_choice
from relfit.core.caller import embed_options, isolated, warn
from relfit.core.design import Design, Groups
from relfit.core.estimate import standard_error
from relfit.core.level import Level
from relfit.core.sets import Paired, check_models
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.used_design import UsedDesign
from relfit.discrepancies.standings import Measurement, MeasureOptions, Standings
from relfit.metrics.catalogue import METRICS, OF_ONE_SAMPLE, PROTOCOLS, Protocol
from relfit.metrics.scorer import Row, Scorer, baseline
from relfit.report import fault_wording
from relfit.results.scores import ALPHA, Scores
from relfit.workflows.loading import Loaded, holds_only_moments, name_sources, progress_of, without_handled
from relfit.workflows.reference import Look, Reference
from relfit.workflows.score_inputs import ScoringInputs, load_inputs

_SPLIT_GROUPS = "The reference's groups fall on both sides of its split, which makes the two parts too alike."
_NEED_NO_REFERENCE_SAMPLES = {"fid", "sfid", "fid-inf", *OF_ONE_SAMPLE}
_SAME_COUNT = 1.01  # a few images may have been skipped
_UNIT_LENGTH = 0.05  # how far from it the rows of features like CLIP's may be
_NOT_CMMD = "CMMD's fixed bandwidth suits features of unit length, as CLIP's are. On others it may only reflect n."


@isolated()
def find_unbeaten(rows: Mapping[str, Row], baseline: Row, loaded: Loaded) -> tuple[dict[str, Any], list[str]]:
    """The result's fields and warnings. Rel-KID decides, since KID is the one figure without a bias.

    With groups, the standard errors are mended in place, and so is KID if the groups or pairs were declared.
    """
    estimates = {name: row.kid for name, row in rows.items() if row.kid is not None}
    declared = loaded.loader.design
    is_declared = bool(declared.groups or declared.paired == "all")
    if not (is_declared or (estimates and min(map(len, loaded.sets.all)) >= MIN_SAMPLES)):
        return {}, []
    samples, design = loaded.samples, loaded.arranged.design
    for row in rows.values() if design.groups else ():  # those errors took the rows for independent
        row.figures.update({key: replace(figure, stderr=None) for key, figure in row.figures.items()})
    if samples.reference_name in design.groups:
        baseline.figures.update(
            {key: replace(figure, misleading=_SPLIT_GROUPS) for key, figure in baseline.figures.items()}
        )
    look = Look(loaded, Level(ALPHA), Reference(MeasureOptions(Shuffle(0), whole_distances=True)))
    measurement = Measurement({name: estimate.of_model(name, samples) for name, estimate in estimates.items()})
    if estimates and (samples.groups or samples.labels or samples.paired == "all"):
        measurement = look.reference.measure(samples, ["kid"])["kid"]
        for name, kid in measurement.estimates.items() if is_declared and not samples.labels else ():
            figures = rows[name].figures
            figures["kid"] = replace(figures["kid"], value=float(kid.value), stderr=standard_error(kid))
    if not len(estimates) == len(rows) > 1:
        return {"design": design}, []
    unbeaten = Standings(measurement, look.level, veto=look.veto).ranking("kid").best_set
    caveat = fault_wording.caveat(look.screened.reports, unbeaten, list(look.veto.set_aside))
    warnings = [f"{caveat} The figures hardly show that."] if caveat else []
    return {"design": design, "unbeaten": unbeaten}, [*warnings, *dict.fromkeys(look.veto.undecided.values())]


def score(
    models: Mapping[str, Any],
    reference: Any,
    *,
    metrics: str | Sequence[str] | None = None,
    protocol: str | None = None,
    paired: Paired = None,
    groups: Groups = None,
    independent: bool = False,
    rng: Rng = 0,
    **options: Any,
) -> Scores:
    """The figures that papers report, for each model and for the reference against itself.

    They are not tests, and most of them move with the sample size. To choose between models, use `compare`.

    Args:
        models, reference: Sources, as in `compare`. For FID, a file with `mu` and `sigma` will do.
        metrics: Some of "fid", "sfid", "fid-inf", "kid", "kid-subsets", "cmmd", "precision", "recall", "density",
            "coverage", "is" and "vendi". By default, all that the inputs allow but "sfid", "kid-subsets" and "vendi".
        protocol: "adm" for the Inception Score, FID, sFID, precision and recall as guided-diffusion's evaluator
            computes them.
        paired, groups, independent: As in `compare`. They decide who is `unbeaten`.
            With groups, FID has no standard error.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        **options: Those of `embed`, such as `extractor`.

    Returns:
        `Scores`, in which `scores["name"]["fid"].value` is one figure.

    Source:
        Each figure's own function names its paper.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> scores = relfit.score({"shifted": p + 1}, data, metrics="fid", progress=False)
        >>> round(scores["shifted"]["fid"].value)
        4
    """
    check_models(models, least=1)
    settings = embed_options(score, options)
    design = Design(paired, groups, independent=independent)
    sources = name_sources(models, reference, design.paired)
    check_choice("protocol", protocol, (None, *PROTOCOLS))
    real_name = sources.reference_name
    names = list(sources.models)
    rules = PROTOCOLS.get(protocol or "", Protocol())
    chosen = _metric_names(metrics) if metrics else rules.metrics
    seed = as_seed(rng)
    for name, source in sources.named.items():
        impossible = set(chosen) - (_NEED_NO_REFERENCE_SAMPLES if name == real_name else {"fid", "sfid"})
        if metrics and impossible and holds_only_moments(source):
            raise InputError(f"{name} holds only mu and sigma, but {', '.join(sorted(impossible))} needs samples.")

    if rules.recipe and settings.recipe not in (None, rules.recipe):
        raise InputError(f"The protocol {protocol} has the recipe {rules.recipe}, but {settings.recipe} was asked for.")
    settings = replace(settings, recipe=settings.recipe or rules.recipe)
    usual = "inception" if "sfid" in chosen else None
    inputs = load_inputs(sources, settings, chosen, usual_extractor=usual, design=design, seed=seed)
    if rules.recipe and inputs.identity and inputs.identity.preprocessing != rules.recipe:
        raise InputError(
            f"The protocol {protocol} needs Inception with {rules.recipe}'s recipe, but got {inputs.identity}."
        )
    without_spatial = [name for name, scored in inputs.sets.items() if scored.spatial is None and "sfid" in chosen]
    no_sfid = f"sFID needs images, or mu_s and sigma_s, and {' and '.join(without_spatial)} gave neither."
    if without_spatial and metrics:
        raise InputError(no_sfid)

    is_asked_for = bool(metrics or protocol)
    logits = _logits(inputs, settings, required=is_asked_for) if "is" in chosen else _no_logits
    scorer = Scorer(inputs.sets[real_name], chosen, logits, seed, rules)
    scored = [inputs.sets[name] for name in names]
    tasks = [partial(scorer.row, scored_set) for scored_set in scored]
    *rows, real = _shared_out([*tasks, partial(baseline, scorer, scored)], progress_of(settings))
    figures = {name: row.figures for name, row in zip(names, rows, strict=True)}

    warnings = [*inputs.warnings, *_weights_warnings(inputs.identity), *_size_warnings(inputs, names, chosen, rules)]
    missing = [metric for metric in chosen if any(metric not in row for row in figures.values())]
    warnings += [no_sfid] if without_spatial else []
    if "is" in missing and is_asked_for:
        warnings.append("The Inception Score needs samples and a classifier: the inception or the mnist extractor.")
    missing = [metric for metric in missing if metric not in ("is", "sfid")]
    if missing:
        warnings.append(f"Some input has too few samples, or only moments, for: {', '.join(missing)}.")
    if "cmmd" in chosen and not _has_unit_length(scorer.reference.sample):
        warnings += [_NOT_CMMD] if metrics else []
        for row in [] if metrics else [*figures.values(), real.figures]:
            row |= {key: replace(figure, misleading=_NOT_CMMD) for key, figure in row.items() if key == "cmmd"}
    tested, doubts = find_unbeaten(dict(zip(names, rows, strict=True)), real, inputs.loaded)
    warnings = [*without_handled(warnings, tested.get("design", UsedDesign())), *doubts]
    warn(warnings)
    return Scores(
        reference=real_name,
        models=figures,
        baseline=real.figures,
        extractor=inputs.identity,
        seed=seed,
        warnings=warnings,
        protocol=protocol,
        **tested,
    )


@isolated()
def _shared_out(tasks: Sequence[Callable[[], Row]], progress: Progress) -> list[Row]:
    processes = Processes.of_command()
    assigned = processes.share(len(tasks))
    done = {}
    with processes.together(), progress.bar("Scoring", len(assigned), "sets") as bar:
        for index in assigned:
            done[index] = tasks[index]()
            bar.update()
    return [row for _, row in sorted(item for part in processes.gather(done) for item in part.items())]


def _has_unit_length(sample: Tensor | None) -> bool:
    return sample is not None and bool(((sample[:100].norm(dim=1) - 1).abs() < _UNIT_LENGTH).all())


def _weights_warnings(identity: Identity | None) -> list[str]:
    if identity and identity.is_inception and not str(identity.weights).startswith(HASH_PREFIX):
        return ["These are not the published Inception weights, so the figures do not compare with published ones."]
    return []


def _metric_names(metrics: str | Sequence[str]) -> list[str]:
    given = metrics.split(",") if isinstance(metrics, str) else metrics
    names = [name.strip().lower().replace("_", "-") for name in given]
    unknown = [name for name in names if name not in METRICS]
    if unknown:
        raise InputError(f"Unknown metric {unknown[0]!r}. Choose from {', '.join(METRICS)}.")
    return [metric for metric in METRICS if metric in names]


def _no_logits(features: Tensor) -> None:
    return None


def _logits(inputs: ScoringInputs, options: EmbedOptions, *, required: bool) -> Callable[[Tensor], Tensor | None]:
    """Stored features need the classifier's last layer. Inception's is fetched only if the score was asked for."""
    identity, extractor = inputs.identity, inputs.loaded.extraction.extractor
    if extractor is not None:
        return extractor.logits
    loadable = ("mnist", "inception") if required or options.weights else ("mnist",)
    if identity is None or identity.network not in loadable:
        return _no_logits
    recipe = identity.preprocessing if identity.is_inception else None
    classifier = load_extractor(
        replace(options, extractor=identity.network, recipe=recipe, precision=identity.precision)
    )
    if required:
        check_same_extractor({"the feature file": identity, "the classifier": classifier.identity})
    return classifier.logits if classifier.identity.agrees_with(identity) else _no_logits


def _size_warnings(inputs: ScoringInputs, models: Sequence[str], metrics: Sequence[str], rules: Protocol) -> list[str]:
    warnings = inputs.frechet_warnings() if {"fid", "fid-inf"} & set(metrics) else []
    warnings += inputs.frechet_warnings(spatial=True)
    counts = list(filter(None, (inputs.sets[name].moments_count for name in models)))
    if {"fid", "sfid", "fid-inf"} & set(metrics) and counts and max(counts) > _SAME_COUNT * min(counts):
        warnings.append("The models' moments differ in sample size, and the Fréchet distance favours the larger one.")
    for name in models if rules.split_size and "is" in metrics else ():
        labels = inputs.loaded.sets.models[name].labels if name in inputs.loaded.sets.models else []
        if len(set(labels[: rules.split_size])) < 0.9 * len(set(labels)):
            warnings.append(
                f"{name} is sorted by class, so each run of {rules.split_size:,} images lacks some classes, and the "
                "Inception Score comes out too low. Put the images in a random order."
            )
    return warnings
