"""The warning about groups that were not declared."""

import re
import shlex
import warnings

import numpy as np
import pytest
import torch

import relfit
from feature_extractors import FeatureSet
from relfit.core.dependence import dependence_warnings
from relfit.core.sets import Sets

pytestmark = pytest.mark.usefixtures("short_searches")


def alike(ids, rng, width=100, share=0.5):
    """Rows with one id have that share of their variance in common."""
    _, ids = np.unique(ids, return_inverse=True)
    common, own = rng.normal(size=(ids.max() + 1, width))[ids], rng.normal(size=(len(ids), width))
    return share**0.5 * common + (1 - share) ** 0.5 * own


def warning_of(model, reference=None, classes=None):
    reference = np.random.default_rng(1).normal(size=(50, 2)) if reference is None else reference
    return "".join(dependence_warnings(Sets({"model": torch.tensor(model)}, torch.tensor(reference)), classes))


@pytest.mark.parametrize("count", [64, 160, 1000])
def test_runs_of_any_length_are_noticed(count, rng):
    for size in range(2, 17):
        assert "In model, neighbouring rows" in warning_of(alike(np.arange(count) // size, rng)), size


@pytest.mark.parametrize(("count", "prompts"), [(64, 32), (64, 8), (200, 50), (5000, 1250)])
def test_groups_that_take_turns_are_noticed(count, prompts, rng):
    assert f"rows that are {prompts:,} apart" in warning_of(alike(np.arange(count) % prompts, rng))


def test_groups_are_noticed_in_batches_and_inside_classes(rng):
    rows = np.arange(960)
    assert "rows that are 4 apart" in warning_of(alike(rows // 16 * 4 + rows % 4, rng))
    assert "neighbouring" in warning_of(alike(rows // 4, rng) + alike(rows // 240, rng, share=1) / 1.5)


@pytest.mark.parametrize("count", [100, 200, 1000, 5000])
def test_classes_and_independent_rows_are_no_cause(count, rng):
    rows = np.arange(count)
    for ids in (rows, rows // 50, rows % (count // 50)):
        assert [warning_of(alike(ids, rng, width, 0.8)) for width in (2, 10, 100)] == [""] * 3
    assert warning_of(np.sort(rng.normal(size=(count, 1)), 0)) == warning_of(np.full((count, 70), 0.1)) == ""


def test_a_slight_likeness_is_no_cause(rng):
    assert warning_of(alike(np.arange(2000) // 6, rng, share=0.17)) == ""


def test_a_few_runs_are_classes_if_the_reference_has_them_too(digits, rng):
    for count in (100, 150, 400, 5000):
        model, real = (digits.features[np.sort(rng.permutation(5000)[:count])] for _ in range(2))
        assert warning_of(model, real) == warning_of(rng.permutation(model), real) == ""
    ids = np.arange(480) // 8
    assert "In reference, neighbouring" in warning_of(alike(np.arange(64), rng), alike(ids, rng))
    assert warning_of(alike(ids, rng), classes={"model": ids}) == ""


def test_a_monitors_class_conditions_are_no_cause(rng):
    centres = 3 * torch.eye(10)
    monitor = relfit.Monitor(rng.normal(size=(100, 10)), latent_shape=10, conditions=np.arange(100) % 10)
    with warnings.catch_warnings(action="error", category=relfit.InputWarning):
        monitor.update(lambda latents, labels: latents + centres[labels])
    with pytest.warns(relfit.InputWarning, match="rows that are 10 apart"):
        monitor.update(torch.tensor(rng.normal(size=(100, 10))) + centres[torch.arange(100) % 10])


def named(template, rng, *, grouped=True, shuffled=False):
    """Four images for each of 30 prompts, in the order of their names."""
    files = {
        template.format(p=p, s=s, i=4 * p + s, w="abcdefghijklmnopqrstuvwxyzABCD"[p] * 3): p
        for p in range(30)
        for s in range(4)
    }
    order = rng.permutation(list(files)).tolist() if shuffled else sorted(files)
    return FeatureSet(alike([files[file] if grouped else file for file in order], rng), order)


def compared(a, b, real, **options):
    return relfit.compare({"a": a, "b": b}, real, tests="kid", progress=False, **options)


@pytest.mark.parametrize(
    ("of_a", "of_b", "of_reference"),
    [
        ("{p:02}_{s}.jpg", "{p}_{s}.jpg", "{i}.jpg"),
        ("{p:02}_{s}.jpg", "s{s}-p{p}.png", "{i:06}_{w}.jpg"),
        ("{p:05}/samples/{s:04}.png", "{w}/{s}.png", "{i}.png"),
        ("a {w} (x)_{s}.png", "{i:05}-{s}1234-it's a {w}.png", "img{i}.png"),
        ("{p:02}/{s}.png", "{p:02}/{s}.png", "{s}/{i:04}.png"),
    ],
)
def test_the_warning_gives_an_expression_that_finds_the_groups(of_a, of_b, of_reference, rng):
    sets = named(of_a, rng), named(of_b, rng, shuffled=True), named(of_reference, rng, grouped=False)
    (warning,) = compared(*sets).warnings
    (expression,) = shlex.split(re.search(r"Add --group-by (.*), or in Python", warning)[1])
    result = compared(*sets, groups=expression)
    assert [each.groups for each in (*result.models, result.reference)] == [30, 30, None]
    assert not any("alike" in text or "matches" in text for text in result.warnings)


def test_names_alone_raise_no_warning(rng):
    assert compared(*(named("{p:02}_{s}.jpg", rng, grouped=False) for _ in range(3))).warnings == []


def test_an_expression_that_misses_a_model_is_warned_of_and_completed(rng):
    sets = named("{p}_{s}.png", rng), named("s{s}-p{p}.png", rng), rng.normal(size=(100, 100))
    missed, alike_rows, *_ = compared(*sets, groups=r"^(\d+)_").warnings
    assert "but none of b (such as s0-p0.png)" in missed
    assert r"--group-by '^(\d+)_|^s\d+-p(\d+)\.png$'" in alike_rows
