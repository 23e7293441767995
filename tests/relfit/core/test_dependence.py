"""The single tests' warning about groups that were not declared."""

import numpy as np
import pytest
import torch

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
    samples = Sets({"model": torch.tensor(model)}, torch.tensor(reference), columns={"labels": classes or {}})
    return "".join(dependence_warnings(samples))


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
