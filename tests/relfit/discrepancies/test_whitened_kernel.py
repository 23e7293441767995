import json

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power
from scipy.stats import t

import relfit
from relfit.core.entrance import two_models
from relfit.core.estimate import second_order_variance
from relfit.core.splits import Shuffle
from relfit.core.whitening import Whitening
from relfit.discrepancies import cross_fitting
from relfit.discrepancies.cross_fitting import sides_of
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from tests.helpers import assert_holds_level, layered

pytestmark = pytest.mark.usefixtures("without_exhibits")


def whitened_by_hand(rows, fitted, ridge=1):
    standard = (rows - fitted.mean(0)) / fitted.std(0, ddof=1)
    covariance = np.eye(rows.shape[1]) + np.corrcoef(fitted.T) / ridge
    return standard, standard @ fractional_matrix_power(covariance, -0.5).real


def view_by_hand(rows, fitted, ridge=1):
    standard, whitened = whitened_by_hand(rows, fitted, ridge)
    spread = np.log(np.linalg.norm(whitened_by_hand(fitted, fitted)[0], axis=1)).std(ddof=1)
    size = 0.1 * np.log(np.linalg.norm(standard, axis=1)) / spread
    return np.column_stack([whitened / np.linalg.norm(whitened, axis=1, keepdims=True), size])


def kernel_by_hand(x, y):
    return np.exp(-np.square(x[:, None] - y).sum(2) / 0.3)


def correlated(count, width, rng):
    mixture = np.random.default_rng(1).normal(size=(width, width)) / np.arange(1, width + 1)[:, None]
    return rng.normal(size=(count, width)) @ mixture


def compared(p, q, real, **options):
    return relfit.compare({"p": p, "q": q}, real, **{"tests": "mmd", "progress": False} | options)


@pytest.mark.parametrize("count", [5, 60])
def test_few_features_are_whitened_and_keep_their_size(count, rng):
    fitted, rows = correlated(count, 8, rng), correlated(9, 8, rng)
    view = Whitening.fitted(torch.tensor(fitted))(torch.tensor(rows))
    np.testing.assert_allclose(view, whitened_by_hand(rows, fitted)[1], atol=1e-7)


@pytest.mark.parametrize("count", [30, 200])
def test_the_kernel_of_many_features(count, rng):
    real, rows = correlated(count, 120, rng), correlated(9, 120, rng)
    expected = kernel_by_hand(view_by_hand(rows, real), view_by_hand(real, real))
    np.testing.assert_allclose(relfit.Whitened()(rows, real), expected, rtol=1e-5)


def test_layers_are_whitened_apart_and_the_subject_gently(rng):
    real, rows = (layered(count, rng).astype(float) for count in (30, 4))
    settings = zip(np.split(rows, 7, 1), np.split(real, 7, 1), [20, *[1] * 6], [0.2, *[0.8 / 6] * 6], strict=True)
    expected = np.hstack([share**0.5 * view_by_hand(block, fitted, ridge) for block, fitted, ridge, share in settings])
    np.testing.assert_allclose(Whitening.fitted(torch.tensor(real))(torch.tensor(rows)), expected, atol=1e-6)


def difference_by_hand(p, q, real, ridge=1):
    sides, difference = sides_of(two_models(p, q, real, None), Shuffle(0)), 0
    assert sorted(np.concatenate(sides)) == list(range(len(real)))
    for fitted, tested in (sides, sides[::-1]):
        for model, sign in [(p, 1), (q, -1)]:
            x, y = (view_by_hand(rows, real[fitted], ridge) for rows in (model, real[tested]))
            within = kernel_by_hand(x, x)[~np.eye(len(x), dtype=bool)].mean()
            difference += sign * len(tested) / len(real) * (within - 2 * kernel_by_hand(x, y).mean())
    return difference


def test_each_half_of_the_reference_is_tested_under_the_other_halfs_kernel(rng):
    p, q, real = correlated(25, 120, rng) + 0.05, correlated(30, 120, rng), correlated(41, 120, rng)
    found = relfit.rel_mmd(p, q, real, kernel=relfit.Whitened())
    assert found.difference == pytest.approx(difference_by_hand(p, q, real), rel=1e-6)
    assert (found.degrees_of_freedom, found.pvalue) == (24, pytest.approx(2 * t.sf(abs(found.statistic), 24)))


def test_the_subject_alone_has_a_kernel_of_the_same_width(rng):
    sets = [layered(20, rng, subject=shift).astype(float) for shift in (0.5, 0, 0)]
    expected = difference_by_hand(*(rows[:, :384] for rows in sets), ridge=20)
    assert compared(*sets).by_depth["subject"].difference == pytest.approx(expected, rel=1e-5)


def test_a_models_own_pairs_are_the_same_noise_in_both_halves(rng):
    """These rows are white already, so the two kernels are nearly one, and halving the reference gains nothing."""
    samples = two_models(*(rng.normal(size=(count, 3)) for count in (20, 20, 1000)), None)
    measured = (measure(samples, ["mmd"], MeasureOptions(Shuffle(0), kernel)) for kernel in ("whitened", "plain"))
    halved, whole = (float(second_order_variance(by_metric["mmd"].estimates["p"])) for by_metric in measured)
    assert halved == pytest.approx(whole, rel=0.1)


def test_small_classes_are_not_cut_and_so_can_be_tested(rng):
    p, q, real = rng.normal(size=(3, 60, 2))
    labels = dict.fromkeys(["p", "q", "reference"], np.arange(60) // 5)
    first, second = sides_of(two_models(p, q, real, None, None, labels), Shuffle(0))
    assert not set(first // 5) & set(second // 5)
    assert compared(p + 2, q, real, labels=labels).better == "q"


@pytest.mark.parametrize("paired", [None, "all"])
def test_a_perfect_models_distance_is_zero_and_its_standard_error_is_right(paired, rng):
    distances, statistics = [], []
    for _ in range(150):
        shared = correlated(30, 120, rng) if paired else 0
        p, q, real = (shared + correlated(30, 120, rng) for _ in range(3))
        distances.append(relfit.rank({"p": p, "q": q}, real, kernel="whitened", paired=paired).distances["p"])
        statistics.append(relfit.rel_mmd(p + 0.15, q + 0.15, real, kernel="whitened", paired=paired).statistic)
    assert abs(np.mean(distances)) < 3 * np.std(distances) / 150**0.5
    # With pairs, the variance counts its second-order part twice, and here that is nearly all of it.
    assert np.std(statistics) == pytest.approx(0.5**0.5 if paired else 1, rel=0.2)


@pytest.mark.parametrize("metric", ["mmd", "ume"])
def test_the_level_holds_at_twenty_rows(metric, rng):
    def pvalue():
        p, q, real = (correlated(20, 120, rng) for _ in range(3))
        return (
            relfit.rank({"p": p + 0.1, "q": q - 0.1}, real, metric=metric, kernel="whitened").between("p", "q").pvalue
        )

    assert_holds_level(pvalue() for _ in range(150))


def test_a_large_reference_spares_some_rows_and_groups_are_never_cut(rng, monkeypatch):
    monkeypatch.setattr(cross_fitting, "_LARGE_REFERENCE", 100)
    monkeypatch.setattr(cross_fitting, "MOST_FITTED_ROWS", 30)
    p, q, real = rng.normal(size=(3, 100, 2))
    assert list(map(len, sides_of(two_models(p, q, real, None), Shuffle(0)))) == [30]
    groups = np.arange(100) // 4
    first, second = sides_of(two_models(p, q, real, None, {"reference": groups}), Shuffle(0))
    assert not set(groups[first]) & set(groups[second])


@pytest.mark.parametrize("width", [4, 120])
def test_no_columns_unit_or_origin_matters(width, rng):
    sets = [correlated(60, width, rng) + shift for shift in (0.3, 0.1, 0)]
    units = 10 ** rng.uniform(-4, 4, width)
    moved = compared(*((rows + 5) * units for rows in sets))
    assert moved.test.statistic == pytest.approx(compared(*sets).test.statistic, rel=1e-5)


def test_a_fault_in_a_column_that_real_rows_never_vary_in_is_found(rng):
    p, q, real = rng.normal(size=(3, 100, 4)) * [1, 1, 1, 0]
    p[:, 3] = 3
    assert compared(p, q, real).better == "q"


def test_a_fault_in_a_faint_direction_is_found_by_every_job(rng):
    p, q, real = (correlated(150, 120, rng) for _ in range(3))
    p += 0.04 * rng.normal(size=120)
    assert [compared(p, q, real, kernel=kernel).better for kernel in (None, "plain")] == ["q", None]
    assert [relfit.diagnose(p, real, kernel=kernel).test.rejected for kernel in (None, "plain")] == [True, False]
    for kernel, status in [(None, "improved"), ("plain", "unchanged")]:
        monitor = relfit.Monitor(real, kernel=kernel)
        assert [monitor.update(rows).status for rows in (p, q)] == ["first", status]
        assert relfit.track({1: p, 2: q}, real, kernel=kernel).checkpoints[1].status == status


def test_a_test_that_cannot_fit_the_kernel_says_so(rng):
    with pytest.raises(relfit.InputError, match="Use it with rel_mmd"):
        relfit.rel_ume(*rng.normal(size=(3, 60, 2)), locations=np.eye(2), kernel=relfit.Whitened())
    with pytest.raises(relfit.InputError, match="kernel must be one of"):
        relfit.Monitor(rng.normal(size=(60, 2)), kernel=relfit.IMQ())


@pytest.mark.parametrize(
    ("fault", "winners", "sentence"),
    [
        ({"texture": 0.5}, ["q", None], "lies in texture (how images are rendered). There is no evidence of one in"),
        ({"subject": 0.5}, [None, "q"], "lies in subject (what they show). There is no evidence of one in texture."),
        ({"texture": 0.5, "subject": 0.5}, ["q", "q"], "lies in both texture"),
    ],
)
def test_the_result_says_where_the_difference_lies(fault, winners, sentence, rng):
    result = compared(layered(40, rng, **fault), layered(40, rng), layered(40, rng))
    assert (result.better, [result.by_depth[depth].better for depth in ("texture", "subject")]) == ("q", winners)
    assert sentence in " ".join(str(result).split())
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["by_depth"]["subject"]["pvalue"] == result.by_depth["subject"].pvalue


def test_features_without_layers_have_no_depths(rng):
    assert compared(*rng.normal(size=(3, 20, 2688))).by_depth == {}


@pytest.mark.parametrize("options", [{}, {"stop_early": True}, {"tests": "ume"}, {"tests": "mmd,ume"}, {"margin": 0.1}])
def test_no_model_wins_whom_the_subject_shows_to_be_the_loser(options, rng):
    p, q, real = layered(130, rng, texture=0.5), layered(130, rng, subject=0.5), layered(130, rng)
    result = compared(p, q, real, require="q", **options)
    assert result.distances[result.decided_by]["q"] < result.distances[result.decided_by]["p"] / 2
    assert (result.better, result.gate.passed) == (None, False)
    assert not any(test.better for test in result.tests.values())
    assert "No evidence" not in result.to_html().partition("<section")[0]
    assert "q is closer in texture, and p in subject" in result.summary()
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_run_calls_no_trade_off_an_improvement(rng):
    p, q, real = layered(40, rng, texture=0.5), layered(40, rng, subject=0.5), layered(40, rng)
    monitor = relfit.Monitor(real)
    assert [monitor.update(rows).status for rows in (p, q, layered(40, rng))] == ["first", "unchanged", "improved"]
    assert relfit.rel_mmd(p, q, real, kernel="whitened").summary().startswith("No model fits better, because")
    for run, kept in [({1: p, 2: q}, 1), ({1: q, 2: p}, 2)]:
        tracked = relfit.track(run, real)
        assert (tracked.keep_step, tracked.unbeaten, "is further in subject" in tracked.verdict()[0]) == (
            kept,
            [1, 2],
            True,
        )


def test_a_resumed_run_keeps_its_scale_if_the_reference_comes_in_another_order(rng):
    first, second, real = (correlated(60, 120, rng) + shift for shift in (0.2, 0.1, 0))
    unbroken, resumed = relfit.Monitor(real), relfit.Monitor(real[::-1].copy())
    unbroken.update(first)
    resumed.load_state_dict(unbroken.state_dict())
    assert resumed.update(second).distance == pytest.approx(unbroken.update(second).distance)


def test_kid_of_large_sets_takes_linear_time_only_beside_a_whitened_verdict(rng, monkeypatch):
    p, q, real = (correlated(400, 120, rng).astype("f4") + shift for shift in (0.2, 0.1, 0))
    exact = relfit.rel_kid(p, q, real).statistic

    def kid(**options):
        return compared(p, q, real, tests="mmd,kid", **options).tests["rel-kid"].statistic

    assert kid() == pytest.approx(exact, rel=1e-4)
    monkeypatch.setattr("relfit.discrepancies.measurement._LARGE_SET", 400)
    assert 1e-3 < abs(kid() - exact) < 0.3
    assert [kid(decide_by="kid"), kid(kernel="plain")] == pytest.approx([exact, exact], rel=1e-4)
