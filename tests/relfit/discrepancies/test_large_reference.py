import warnings

import numpy as np
import pytest
import torch

import relfit
from relfit.core.entrance import checked_samples
from relfit.core.estimate import standard_error
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies import frechet, mmd
from relfit.metrics.distances import distances_of_ends

KERNEL = relfit.Gaussian(1.5)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(mmd, "_LEAST_BLOCK", 20)


def test_each_row_is_paired_within_its_own_block_and_outside_its_group(rng):
    real, groups = rng.normal(size=(103, 2)), np.arange(103) // 3
    samples = checked_samples(Sets({"p": real[:30]}, real), {"reference": groups})
    blocks = np.empty(103)
    for number, rows in enumerate(np.array_split(Shuffle(0).order(103), 5)):
        blocks[rows] = number
    paired = (blocks[:, None] == blocks) & (groups[:, None] != groups)
    (sums,) = mmd.Mmd([KERNEL]).reference_sums(samples)
    np.testing.assert_allclose(sums.rows, (KERNEL(real, real).numpy() * paired).sum(1), rtol=1e-10)
    assert sums.row_counts.tolist() == paired.sum(1).tolist()


def test_the_pairs_grow_in_proportion_to_the_reference(rng):
    def pairs(count):
        seen = []
        mmd.Mmd([KERNEL], on_pairs=seen.append).reference_sums(Sets({"p": torch.zeros(30, 2)}, torch.zeros(count, 2)))
        return sum(seen)

    assert pairs(2000) == 10 * pairs(200)


def test_whole_distances_stay_unbiased_with_the_right_standard_error_on_a_sorted_reference(rng):
    kernel, found = mmd.Mmd([relfit.Gaussian(0.5)]), []
    for _ in range(150):
        model, real = rng.normal(size=(80, 4)), rng.normal(size=(80, 4))
        samples = Sets({"p": torch.tensor(model)}, torch.tensor(real[real[:, 0].argsort()]))
        estimate = kernel.estimates(samples, kernel.reference_sums(samples))[0]["p"]
        found.append(
            (float(estimate.value), standard_error(estimate), float(estimate.influences["reference"].second_order))
        )
    values, errors, own = np.array(found).T
    assert abs(values.mean()) < 3 * values.std() / 150**0.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.25)
    whole = mmd.with_reference_term(
        kernel.estimates(samples, None)[0]["p"], kernel.own_sums(samples.reference)[0].means(symmetric=True)
    )
    assert own.mean() == pytest.approx(2 * float(whole.influences["reference"].second_order), rel=0.3)


def test_the_test_itself_does_not_change(rng):
    p, q, real = rng.normal(size=(3, 150, 3))
    found = relfit.compare({"p": p[:40] + 0.5, "q": q[:40]}, real, tests="rel-mmd", progress=False).tests["rel-mmd"]
    assert found.statistic == pytest.approx(
        relfit.rel_mmd(p[:40] + 0.5, q[:40], real, kernel="whitened").statistic, rel=1e-9
    )


@pytest.mark.parametrize(("count", "width"), [(900, 300), (40, 60)])
def test_nested_subsets_and_halves_give_what_their_own_covariances_give(count, width, rng):
    x, real = torch.tensor(rng.normal(3, 2, (2, count, width)) @ rng.normal(size=(width, width)))
    order, ends = rng.permutation(count), [count, 5 - count, count // 2, -count // 2]
    subsets = [x[order[:end] if end > 0 else order[end:]] for end in ends]
    assert distances_of_ends(x, order, ends, frechet.SampleMoments(real))[0] == pytest.approx(
        [relfit.fid(subset, real) for subset in subsets], rel=1e-6
    )
    joined = frechet.SampleMoments(x, [frechet.SampleMoments(part) for part in x.tensor_split([count // 3])])
    np.testing.assert_allclose(joined.covariance, np.cov(x.T), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("count", "width"), [(900, 300), (40, 60)])
def test_fid_and_its_error_are_the_same_from_the_extrapolations_sums(count, width, rng):
    x, real = rng.normal(3, 2, (2, count, width)) @ rng.normal(size=(width, width))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", relfit.InputWarning)  # of too few rows
        alone, shared = (relfit.score({"x": x}, real, metrics=each)["x"]["fid"] for each in ("fid", "fid,fid-inf"))
    assert (shared.value, shared.stderr) == pytest.approx((alone.value, alone.stderr), rel=1e-6)
