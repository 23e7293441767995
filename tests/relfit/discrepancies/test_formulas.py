"""Each estimator against an independent, dense version of it."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from scipy.spatial.distance import cdist, pdist

import relfit
from relfit.core import tiles
from relfit.core.entrance import two_models
from relfit.core.estimate import standard_error
from relfit.core.level import holm
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies import frechet, ume
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.mmd import Mmd
from relfit.discrepancies.standings import Measurement, MeasureOptions

KERNELS = [
    (relfit.Gaussian(1.3), lambda x, y: np.exp(-cdist(x, y, "sqeuclidean") / 2 / 1.3**2)),
    (relfit.Gaussian([1, 2]), lambda x, y: sum(np.exp(-cdist(x, y, "sqeuclidean") / 2 / b**2) for b in (1, 2)) / 2),
    (relfit.IMQ(2.0, 0.7), lambda x, y: (1 + cdist(x, y, "sqeuclidean") / 4) ** -0.7),
    (relfit.Polynomial(), lambda x, y: (x @ y.T / x.shape[1] + 1) ** 3),
    (relfit.Polynomial(2, 0.1, 0.5), lambda x, y: (0.1 * x @ y.T + 0.5) ** 2),
    (
        relfit.Gaussian([4, 2, 1, 0.7]),
        lambda x, y: sum(np.exp(-cdist(x, y, "sqeuclidean") / 2 / b**2) for b in (4, 2, 1, 0.7)) / 4,
    ),
]


@pytest.fixture
def samples(rng):
    return rng.normal(0.8, 1, (53, 4)), rng.normal(0.3, 1.2, (71, 4)), rng.normal(0.2, 1, (60, 4))


def off_diagonal_means(matrix):
    return (matrix.sum(1) - matrix.diagonal()) / (len(matrix) - 1)


def dense_mmd(kernel, x, z):
    own, cross, m = kernel(x, x), kernel(x, z), len(x)
    means = off_diagonal_means(own)
    own_centred = (own - means - means[:, None] + means.mean())[~np.eye(m, dtype=bool)]
    cross_centred = cross - cross.mean(0) - cross.mean(1, keepdims=True) + cross.mean()
    second_order = 2 * (own_centred**2).mean() / (m * (m - 1)) + 4 * (cross_centred**2).mean() / cross.size
    return means.mean() - 2 * cross.mean(), 2 * (means - cross.mean(1)), -2 * cross.mean(0), second_order


@pytest.mark.parametrize("tile", [7, 16, 1024])
@pytest.mark.parametrize(("kernel", "dense"), KERNELS)
def test_rel_mmd_in_uneven_tiles(samples, kernel, dense, tile, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", tile)
    p, q, z = samples
    (value_p, a_p, b_p, w_p), (value_q, a_q, b_q, w_q) = dense_mmd(dense, p, z), dense_mmd(dense, q, z)
    first_order = sum(term.var(ddof=1) / len(term) for term in (a_p, a_q, b_p - b_q))
    of_p, of_q = measure(two_models(p, q, z, None), ["mmd"], MeasureOptions(Shuffle(0), kernel))[
        "mmd"
    ].estimates.values()
    expected = value_p - value_q, max(first_order - w_p - w_q, w_p + w_q)
    assert (float((of_p - of_q).value), standard_error(of_p - of_q) ** 2) == pytest.approx(expected, rel=1e-9)
    result = relfit.rel_mmd(p, q, z, kernel=kernel)
    assert result.difference == pytest.approx(expected[0], rel=1e-10)
    assert result.stderr**2 >= expected[1] * (1 - 1e-9)


def test_the_variance_slope_in_one_dimension(rng):
    """The squared mean δ² has variance 4σ²δ²/m, whose slope is 4σ²/m."""
    x, z = torch.tensor(rng.normal(1, 2, (2000, 1))), torch.tensor(rng.normal(size=(100, 1)))
    by_tiles = Mmd([relfit.Polynomial(1, 1.0, 0.0)]).estimates(Sets({"x": x}, z), None)[0]["x"]
    at_locations = ume.estimate(ume.Responses(x), ume.Responses(z))
    assert [float(e.models[0].variance_slope) for e in (by_tiles, at_locations)] == pytest.approx(
        [4 * float(x.var()) / 2000] * 2, rel=0.1
    )


def test_the_variance_slope_of_fid(rng):
    """Between equal spreads in one dimension, FID is the squared mean too."""
    x, z = torch.tensor(rng.normal(1, 2, (2000, 1))), torch.tensor(rng.normal(0, 2, (2000, 1)))
    estimate = frechet.estimate(frechet.SampleMoments(x), frechet.SampleMoments(z))
    assert float(estimate.models[0].variance_slope) == pytest.approx(4 * float(x.var()) / 2000, rel=0.02)


def test_paired_models_use_the_variance_of_the_differences(samples):
    p, q, z = samples[0], samples[0] * 0.9 + 0.1 * samples[1][:53], samples[2]
    kernel, dense = KERNELS[0]
    (_, a_p, b_p, _), (_, a_q, b_q, _) = dense_mmd(dense, p, z), dense_mmd(dense, q, z)
    result = relfit.rel_mmd(p, q, z, kernel=kernel, paired="models")
    assert result.stderr**2 == pytest.approx((a_p - a_q).var(ddof=1) / 53 + (b_p - b_q).var(ddof=1) / 60, rel=1e-9)
    assert result.stderr < relfit.rel_mmd(p, q, z, kernel=kernel).stderr / 2


def test_rel_ume_is_mmd_with_the_kernel_of_its_locations(samples, rng):
    locations, (kernel, dense) = rng.normal(size=(3, 4)), KERNELS[0]
    p, q, z = samples
    at_locations = [dense(sample, locations) / 3**0.5 for sample in samples]
    linear = relfit.rel_mmd(*at_locations, kernel=relfit.Polynomial(1, 1.0, 0.0))
    result = relfit.rel_ume(p, q, z, locations=locations, kernel=kernel)
    assert result.difference == pytest.approx(linear.difference, rel=1e-9)
    assert result.stderr == pytest.approx(linear.stderr, rel=0.05)


def test_the_median_bandwidth_ignores_repeated_rows(rng):
    x = rng.normal(size=(30, 3))
    assert relfit.Gaussian().fitted(torch.tensor(x)).bandwidth == pytest.approx(np.median(pdist(x)))
    repeated = np.concatenate([x, np.repeat(x[:1], 200, 0)])
    distances = pdist(repeated)
    fitted = relfit.Gaussian().fitted(torch.tensor(repeated).float())
    assert fitted.bandwidth == pytest.approx(np.median(distances[distances > 0]), rel=1e-5)


def test_float32_survives_a_large_offset(samples):
    exact = relfit.rel_mmd(*samples)
    shifted = relfit.rel_mmd(*((sample + 1000).astype(np.float32) for sample in samples))
    assert shifted.statistic == pytest.approx(exact.statistic, rel=1e-3)


def dense_fid(x, z):
    centred = [(s - s.mean(0)) / np.sqrt(len(s) - 1) for s in (x, z)]
    traces = sum((c**2).sum() for c in centred)
    return ((x.mean(0) - z.mean(0)) ** 2).sum() + traces - 2 * linalg.svdvals(centred[0] @ centred[1].T).sum()


@pytest.mark.parametrize("shape", [(60, 50, 8), (20, 25, 40), (20, 90, 40), (90, 20, 40), (400, 380, 300)])
@pytest.mark.parametrize("singular", [False, True])
def test_fid_and_its_influences_at_every_rank(shape, singular, rng):
    m, n, d = shape
    x, z = 1.3 * rng.normal(size=(m, d)) + 0.2, rng.normal(size=(n, d))
    if singular:
        x[:, 0], z[:, 0], z[:, 1], z[:, 2] = 1, 2, 0, z[:, 3]
    assert relfit.fid(x, z) == pytest.approx(dense_fid(x, z), rel=1e-7)

    centred_x, centred_z, shift = x - x.mean(0), z - z.mean(0), x.mean(0) - z.mean(0)
    u, s, vt = linalg.svd(centred_x @ centred_z.T / np.sqrt((m - 1) * (n - 1)), full_matrices=False)
    estimate = frechet.estimate(*(frechet.SampleMoments(torch.tensor(sample)) for sample in (x, z)))
    a = 2 * centred_x @ shift + (centred_x**2).sum(1) - (m - 1) * u**2 @ s
    b = -2 * centred_z @ shift + (centred_z**2).sum(1) - (n - 1) * vt.T**2 @ s
    np.testing.assert_allclose(estimate.influences["model"].rows, a, atol=1e-5)
    np.testing.assert_allclose(estimate.influences["reference"].rows, b, atol=1e-5)


@pytest.mark.parametrize("shape", [(30, 100), (100, 30)])
def test_fid_of_a_sample_with_itself_is_zero_and_not_negative(shape, rng):
    x = rng.normal(size=shape)
    assert 0 <= relfit.fid(x, x) < 1e-9
    assert relfit.fid(np.ones(shape), np.zeros(shape)) == pytest.approx(shape[1])


@pytest.mark.parametrize("tile", [14, 1024])
def test_mmd_test(samples, tile, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", tile)
    (x, _, z), (kernel, dense) = samples, KERNELS[0]
    result = relfit.mmd_test(x, z, kernel=kernel)
    assert result.discrepancy == pytest.approx(dense_mmd(dense, x, z)[0] + off_diagonal_means(dense(z, z)).mean())
    assert result.rejected
    assert result.pvalue >= 1 / 1000


def test_mmd_test_agrees_with_scipys_exact_permutation_test(rng):
    pooled, (kernel, dense) = rng.normal(size=(11, 2)) + 0.7 * (np.arange(11) < 5)[:, None], KERNELS[0]

    def statistic(left, right):
        x, z = pooled[left], pooled[right]
        return dense_mmd(dense, x, z)[0] + off_diagonal_means(dense(z, z)).mean()

    exact = stats.permutation_test((np.arange(5), np.arange(5, 11)), statistic, alternative="greater").pvalue
    result = relfit.mmd_test(pooled[:5], pooled[5:], kernel=kernel, n_resamples=9999)
    assert result.pvalue == pytest.approx(exact, abs=0.02)


def test_holm():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])


def test_the_second_order_variance_of_ume(samples):
    x, _, z = samples
    own, other = np.cov(x.T) / 4, np.cov(z.T) / 4
    estimate = ume.estimate(ume.Responses(torch.tensor(x)), ume.Responses(torch.tensor(z)))
    assert float(estimate.models[0].second_order) ** 2 == pytest.approx(
        2 * (own**2).sum() / 53**2 + 4 * np.trace(own @ other) / 3180
    )


def test_kids_own_standard_error_has_the_terms_of_both_samples(rng):
    x, z, dense = rng.normal(size=(40, 30)), rng.normal(size=(50, 30)), KERNELS[3][1]
    (_, a, _, w_x), (_, b, _, w_z) = dense_mmd(dense, x, z), dense_mmd(dense, z, x)
    cross = dense(x, z) - dense(x, z).mean(0) - dense(x, z).mean(1, keepdims=True) + dense(x, z).mean()
    second_order = w_x + w_z - 4 * (cross**2).mean() / cross.size  # each of the two has the cross term
    expected = max(a.var(ddof=1) / 40 + b.var(ddof=1) / 50 - second_order, second_order)
    assert relfit.kid_with_stderr(x, z).stderr ** 2 == pytest.approx(expected)


def test_mmd_test_counts_ties_and_takes_its_kernel_from_both_samples(rng):
    assert relfit.mmd_test(np.ones((5, 1)), np.ones((7, 1))).pvalue == 1
    x, y = rng.normal(size=(20, 2)), rng.normal(0, 5, (20, 2))
    assert relfit.mmd_test(x, y).kernel.bandwidth[0] == pytest.approx(np.median(pdist(np.concatenate([x, y]))))


def test_rel_fid_cuts_a_sorted_sample_at_random(rng):
    p, q, real = rng.normal(size=(1000, 1)), rng.normal(size=(200, 1)), rng.normal(size=(500, 1))
    assert abs(relfit.rel_fid(np.sort(p, 0), q, real).difference) < 0.1


@pytest.mark.parametrize(("difference", "warned"), [(3.1, True), (3.3, False)])
def test_a_result_at_random_locations_must_pass_students_t(difference, warned):
    """Four locations whose mean has a standard error of 1. With three degrees of freedom the quantile is 3.18."""
    spread = torch.tensor([-1.0, -1, 1, 1]) * 3**0.5
    measurement = Measurement({}, values_by_location={"p": spread, "q": 0 * spread})
    result = RelativeResult(
        difference=difference,
        stderr=0,
        statistic=9,
        pvalue=0,
        alpha=0.05,
        confidence_interval=None,
        alternative="two-sided",
    )
    assert bool(measurement.annotate(result, "p", "q").warnings) == warned
