"""Findings and galleries: whether they show the faults that were put in, and no others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import comb

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import sem

import relfit
from feature_extractors.feature_set import FeatureSet
from relfit.core.entrance import checked_samples
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.class_shares import find_class_shares
from relfit.exhibits.findings import Finding
from relfit.exhibits.galleries import Example, Exhibits, find_exhibits
from relfit.exhibits.pictures import SetImage
from relfit.exhibits.single_model import collect_faults, search_models
from relfit.report import plots
from scripts.datasets import Cifake, Labelled
from scripts.papers.figures import save
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator


def findings_of(model: FeatureSet, reference: FeatureSet, rng: Generator) -> list[Finding]:
    """What `diagnose` reports, without the time that its other parts take."""
    sets = Sets({"model": model}, reference)
    return search_models(sets, sets.map(lambda each: torch.as_tensor(each.features)), Level(0.05), Shuffle(rng))[
        "model"
    ].findings


def exhibits_of(
    models: Mapping[str, FeatureSet], real: FeatureSet, rng: Generator, groups: Mapping[str, np.ndarray] | None = None
) -> Exhibits:
    """What `compare` shows of its top two models, without the time that its other parts take."""
    sets = Sets(models, real)
    samples = sets.map(lambda each: torch.as_tensor(each.features)).with_columns(groups=groups or {})
    top = relfit.rank(samples.models, samples.reference, rng=rng).order[:2] if len(models) > 2 else list(models)
    level = Level(0.05).divided(comb(len(models), 2))
    return find_exhibits(sets.of_models(top), samples.of_models(top), level, Shuffle(rng))


def confirmed_images(
    models: Mapping[str, FeatureSet], real: FeatureSet, rng: Generator, groups: Mapping[str, np.ndarray] | None = None
) -> dict[str, list[Example]]:
    galleries = exhibits_of(models, real, rng, groups).galleries
    return {name: [image for image in each.images if image.confirmed] for name, each in galleries.items()}


def gallery_claims(exhibits: Exhibits) -> tuple[bool, bool]:
    """Whether any image is confirmed, and whether either gallery is significant as a whole."""
    galleries = exhibits.galleries.values()
    return any(i.confirmed for each in galleries for i in each.images), any(each.pvalue <= 0.05 for each in galleries)


def shows(images: Sequence[SetImage], label: object) -> bool:
    """Whether at least half of the images are of this class."""
    return bool(images) and 2 * sum(image.file.startswith(f"{label}/") for image in images) >= len(images)


def missing_classes(study: Study) -> None:
    def outcomes(real: Labelled, label: str, rng: Generator) -> tuple[bool, bool, bool, int]:
        reference, whole, rest = np.split(rng.permutation(len(real.labels)), [2000, 4000])
        lacking, reference_set = real.named(rest[real.labels[rest] != label][:2000]), real.named(reference)
        sets = Sets({"lacking": lacking, "whole": real.named(whole)}, reference_set)
        samples, level, shuffle = sets.map(lambda each: torch.as_tensor(each.features)), Level(0.05), Shuffle(rng)
        # What `compare` finds of the first model, without the time that its other parts take.
        faults = collect_faults(sets, samples.of_models(["lacking"]), level.divided(2), shuffle)["lacking"]
        found, unlabelled = faults.findings, replace(reference_set, classes=[])
        right = [finding for finding in found if finding.kind == "too few" and shows(finding.images, label)]
        gallery = confirmed_images(sets.models, unlabelled, rng)["whole"]
        classes = faults.flagged_classes
        flagged = label in classes and classes[label].kind == "too few"
        return bool(right), shows(gallery, label), flagged, len(found) - len(right)

    def rows() -> Iterator[list[object]]:
        for data in [*study.data.cifakes, study.data.cifake_dinov2]:
            labels = np.unique(data.real.labels).tolist()
            runs = np.array(
                [[outcomes(data.real, label, rng) for rng in study.trials(20, "missing", label)] for label in labels]
            )
            yield [data.network, *(f"{each.mean():.2f} ± {sem(each):.2f}" for each in runs.sum(0).T)]

    headers = ["network", "shown in a finding", "shown in the gallery", "class flagged", "findings of anything else"]
    title = "Each of ten classes removed in turn, n = 2,000: counts of 10, with their standard errors over 20 repeats"
    print_table(title, headers, rows())


def few_rows(study: Study) -> None:
    """The galleries' kernel is wider for small sets. That suits a fault of every image, and must not hide a class."""

    def shown(real: Labelled, fake: Labelled | None, count: int, rng: Generator) -> bool:
        reference, whole, rest = np.split(rng.permutation(len(real.labels)), [count, 2 * count])
        label = rng.choice(real.labels)
        rows = rng.permutation(len(fake.labels)) if fake else rest[real.labels[rest] != label]
        models = {"faulty": (fake or real).named(rows[:count]), "whole": real.named(whole)}
        gallery = confirmed_images(models, replace(real.named(reference), classes=[]), rng)["whole"]
        return bool(gallery) if fake else shows(gallery, label)

    inception = study.data.cifakes[-1]
    problems = [
        (f"Stable Diffusion, {inception.network}", inception.real, inception.stable_diffusion, (50, 100, 200)),
        ("a missing digit", study.data.digits, None, (300, 600, 1000)),
        ("a missing CIFAR-10 class, DINOv2", study.data.cifake_dinov2.real, None, (300, 600, 1000)),
    ]
    rows = (
        [name, count, Rate.of(shown(real, fake, count, rng) for rng in study.trials(100, name, count))]
        for name, real, fake, counts in problems
        for count in counts
    )
    print_table("A faulty model against real images, 100 trials", ["fault", "n", "in the gallery"], rows)


def several_faults(study: Study) -> None:
    digits, kept = study.data.digits, {3: 0.1, 5: 0.25, 7: 0.4}
    chances = np.array([kept.get(digit, 1) for digit in range(10)])[digits.labels]

    def three_digits(rng: Generator) -> tuple[bool, bool]:
        reference, rest = np.split(rng.permutation(len(chances)), [5000])
        found = findings_of(
            digits.named(rest[rng.random(len(rest)) < chances[rest]][:5000]), digits.named(reference), rng
        )
        separate = all(
            any(f.kind == "too few" and f.mostly == str(d) and shows(f.images, d) for f in found) for d in kept
        )
        return separate, separate and len(found) == 3

    def faint_noise(data: Cifake, rng: Generator) -> tuple[bool, bool]:
        reference, clean = np.split(
            len(data.noisy) + rng.permutation(len(data.real.labels) - len(data.noisy))[:3700], [2000]
        )
        features = np.concatenate([data.real.features[clean], rng.permutation(data.noisy)[:300]])
        model = Labelled(features, np.repeat(["clean", "noisy"], [1700, 300])).named(np.arange(2000))
        found = findings_of(model, data.real.named(reference), rng)
        noticed = any(finding.kind == "too many" and shows(finding.images, "noisy") for finding in found)
        return noticed, noticed and len(found) == 1

    problems: dict[str, Callable[[Generator], tuple[bool, bool]]] = {
        "digits 3, 5 and 7 cut to 10, 25 and 40%, n = 5,000": three_digits
    }
    problems |= {
        f"15% faintly noisy, {data.network}, n = 2,000": partial(faint_noise, data) for data in study.data.cifakes
    }
    rows = (
        [name, *map(Rate.of, zip(*map(trial, study.trials(40, name)), strict=True))] for name, trial in problems.items()
    )
    print_table(
        "Faults found, in 40 trials", ["model", "each fault has its own finding", "and there is no other"], rows
    )


def false_findings(study: Study) -> None:
    def trial(real: Labelled, sizes: tuple[int, int], rng: Generator) -> tuple[bool, bool]:
        model, reference = map(real.named, np.split(rng.permutation(len(real.labels))[: sum(sizes)], [sizes[0]]))
        samples = checked_samples(Sets({"model": model.features}, reference.features))
        classes = find_class_shares(samples, reference.labels, Level(0.05), Shuffle(rng)).get("model")
        return bool(findings_of(model, reference, rng)), bool(classes and classes.flagged)

    pools = {"digits": study.data.digits} | {data.network: data.real for data in study.data.cifakes}
    rows = (
        [
            name,
            *sizes,
            *map(Rate.of, zip(*(trial(real, sizes, rng) for rng in study.trials(500, name, sizes)), strict=True)),
        ]
        for name, real in pools.items()
        for sizes in [(1000, 1000), (200, 1000), (1000, 200)]
    )
    print_table(
        "Two real samples, 500 trials, α = 5%",
        ["features", "model", "reference", "any finding", "any class flagged"],
        rows,
    )


def stable_diffusion(study: Study) -> None:
    """With the last of the networks."""
    data = study.data.cifakes[-1]
    model, reference = data.stable_diffusion.named(np.arange(2000)), data.real.named(np.arange(10_000))
    diagnosis = relfit.diagnose(model, reference, progress=False)
    print(f"\n### Stable Diffusion against CIFAR-10, {data.network}\n\n{diagnosis}")
    assert diagnosis.classes is not None
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    titles = {f"{n}. {f.kind}" + (f": {f.mostly}" if f.mostly else ""): f for n, f in enumerate(diagnosis.findings, 1)}
    left, right = figure.subplots(1, 2)
    plots.draw_shares(plots.label_rows(left, list(titles)), titles, "Stable Diffusion")
    plots.draw_shares(
        plots.label_rows(right, list(diagnosis.classes.shares)), diagnosis.classes.shares, "Stable Diffusion"
    )
    save(figure, "stable-diffusion.png")
