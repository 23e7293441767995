"""Sources in, a `Comparison` out."""

from collections.abc import Mapping, Sequence
from typing import Any

from feature_extractors import SILENT, InputError
from relfit.core.caller import embed_options, warn
from relfit.core.design import Design, Groups, Labels
from relfit.core.inference import check_test_options
from relfit.core.level import Level
from relfit.core.naming import name_source
from relfit.core.runs import Methods
from relfit.core.sets import Paired, by_text_name, check_models
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.discrepancies.standings import MeasureOptions
from relfit.discrepancies.table import TESTS
from relfit.kernels import Kernel, Whitened, check_kernel, is_whitened
from relfit.results.comparison import Comparison
from relfit.workflows.compare_plan import Plan, chosen_tests, until_settled
from relfit.workflows.conclusion import conclude
from relfit.workflows.loading import FOR_A_VERDICT, Loader, name_sources, progress_of, with_loaded_moments
from relfit.workflows.reference import Look, Reference
from relfit.workflows.verdict import required_model

_LONG_RUN_SECONDS = 30
_EARLY_STOP_HINT = (
    "Tip: a clear verdict often needs only a few hundred images. --stop-early, or stop_early=True, stops there."
)


def compare(
    models: Mapping[str, Any],
    reference: Any,
    *,
    train: Any = None,
    tests: str | Sequence[str] | None = None,
    decide_by: str | None = None,
    paired: Paired = None,
    groups: Groups = None,
    labels: Labels = None,
    prompts: Any = None,
    text_encoder: Any = None,
    require: str | None = None,
    margin: float | None = None,
    stop_early: bool = False,
    kernel: Kernel | str | None = None,
    debias: bool = True,
    as_is: bool = False,
    independent: bool = False,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Any,
) -> Comparison:
    """Test which of two or more models is closest to the reference, and find the images where each fits better.

    For each pair of models, the null hypothesis is that they are equally far from the reference in the extractor's
    features. Pairs, groups and classes that are not declared are looked for. A model that repeats itself, or copies
    real images, is set aside while a sound rival exists.

    Args:
        models: Names with sources. A source is a path, an array or tensor of images or of features, a Dataset, a
            DataLoader or a `Sampler`. With `Runs` of sources in place of one, the model is a method, and the verdict
            covers the luck of its training. Options that go by name then give one value for all its runs, or a list.
        reference: The source of real images. With a file or a dict of only `mu` and `sigma`, Rel-FID alone is run.
        train: The source of the models' training images. With it, each model is tested for copying them.
        tests: Some of "rel-mmd", "rel-ume", "rel-kid" and "rel-fid"; by default all.
        decide_by: The one test that gives the verdict; by default the first of those four that runs.
        paired: As in `rel_mmd`. With False, no pairs are looked for.
        groups: By the sets' names, one id for each row, as in `rel_mmd`. Or a regular expression whose first group
            picks the id from each file's path; a set in which nothing matches has none declared.
        labels: By the sets' names, one class for each row, or "folders" for the sets' own sub-folders or labels. The
            models are then compared class by class.
        prompts: With them, the models are also tested for following their prompts, and rows that share one are a
            group. True finds them beside the images. A path, or several, are tables of file names and prompts. A dict
            gives, by set name or "reference", a table's path, one string or several for each row, or an array with one
            embedding for each row. The reference needs captions too.
        text_encoder: The name or the folder of a sentence-transformers model, by default all-MiniLM-L6-v2. Or a
            function from a list of strings to an array.
        require: The name of a model. `gate.passed` then says whether the data show that it is closer than every other.
            A model also fails if it is set aside, or is shown to be lower in realism, in variety or in following its
            `prompts`.
        margin: With it, a model needs only to be at most that share further than every other. Without `require`,
            `ranking.within_margin` lists the models that are shown to be.
        stop_early: Read, draw and embed in a random order, and stop as soon as the verdict, or the gate, is settled.
            Beaten models are left behind. `alpha` then holds over all the looks together.
        kernel: Of Rel-MMD and Rel-UME; by default `Whitened()`. "plain" is the default of `rel_mmd`.
        debias: As in `rel_fid`.
        alpha: How often equally good models may get a winner.
        as_is: Judge the files as they are. By default the sets are brought to one size and one compression, stray
            files such as masks are left out, and pixels that were plainly misread are refused.
        independent: Look for no pairs, groups or classes beyond those that are declared.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        **options: Those of `embed`, such as `extractor`.

    Returns:
        A `Comparison`. Print it for a summary; `better` is the winner's name or None, and `to_html` writes the
        report. `realism` and `variety` are two further verdicts, `disqualified` has the models that were set aside,
        and `design` how the rows were taken to belong together.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> relfit.compare({"early": p + 0.5, "late": q}, data, progress=False).better
        'late'
    """
    check_models(models)
    models = by_text_name(models)
    methods, runs = Methods.of(models)
    options["value_range"] = methods.for_each_run(options.get("value_range"), "value_range")
    settings = embed_options(compare, options)
    design = Design(paired, groups, labels, prompts, text_encoder, independent).for_each_run(methods)
    reference = name_source(reference, "reference", [*models, *runs])
    sources = with_loaded_moments(name_sources(runs, reference, design.paired))
    check_test_options("two-sided", alpha, margin)
    check_kernel(kernel)
    required = required_model(require, models)
    plan = Plan(*chosen_tests(sources, tests, decide_by), Level(alpha), as_seed(rng), required, margin, bool(tests))
    sources.refuse_for_moments(stop_early=stop_early)
    obstacle = plan.obstacle_to_stopping_early(design, methods)
    if obstacle and stop_early:
        raise InputError(obstacle)
    loader = Loader(sources, settings, design, train=train, as_is=as_is, seed=plan.seed, usual=FOR_A_VERDICT)
    progress = progress_of(settings)
    loader.mention_prompts(progress)
    how = MeasureOptions(
        Shuffle(plan.seed),
        Whitened() if is_whitened(kernel) else kernel,
        whole_distances=True,
        debias=debias,
        deciding=TESTS[plan.decide_by].name,
        progress=progress,
        methods=methods,
    )
    if stop_early:
        comparison = conclude(plan, *until_settled(loader, plan, how))
    else:
        with (SILENT if obstacle else progress).if_slow(_LONG_RUN_SECONDS, _EARLY_STOP_HINT):
            comparison = conclude(plan, [Look(loader.load(), plan.level, Reference(how))])
    comparison.warnings.extend(plan.unused(kernel, debias))
    warn(comparison.warnings)
    return comparison
