import numpy as np
import pytest
from scipy.linalg import sqrtm

import relfit
from feature_extractors.storage.feature_files import StoredMoments, save_moments
from relfit.core.entrance import two_models
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions


@pytest.fixture
def sets(rng):
    return rng.normal(size=(3, 400, 20)) * [[[1.3]], [[1]], [[1]]]


def unfitted_influences(model, real):
    for own, other in [(model, real), (real, model)]:
        rows, covariance = own - own.mean(0), np.cov(own.T)
        inverse, root = np.linalg.inv(covariance), sqrtm(covariance)
        transport = inverse @ root @ sqrtm(root @ np.cov(other.T) @ root) @ root @ inverse
        transported, leverage = (((rows @ each) * rows).sum(1) for each in (transport, inverse / (len(own) - 1)))
        yield 2 * rows @ (own.mean(0) - other.mean(0)) + np.square(rows).sum(1) - transported * (1 + leverage / 2)


def test_the_estimate_and_its_standard_error(sets):
    p, q, real = sets
    halves = np.array_split(Shuffle(Shuffle(0).generator()).order(400), 2)
    plain = np.array([relfit.fid(model, real) for model in (p, q)])
    bias = np.array([np.mean([relfit.fid(model[rows], real[rows]) for rows in halves]) for model in (p, q)]) - plain
    result, with_bias = relfit.rel_fid(*sets, paired="models"), relfit.rel_fid(*sets, paired="models", debias=False)
    assert (result.difference, with_bias.difference) == pytest.approx(np.array([plain - bias, plain]) @ [1, -1])
    widening = np.sqrt(1 + 0.6 * np.minimum(1, bias / plain))
    terms = [widening[i] * np.array([*unfitted_influences(model, real)]) for i, model in enumerate((p, q))]
    by_chance = np.sqrt((terms[0] - terms[1]).var(1, ddof=1).sum() / 400)
    assert result.stderr == pytest.approx(by_chance + 0.1 * abs(bias[0] - bias[1]) / 1.645)
    assert relfit.rel_fid(q, p, real, paired="models").statistic == pytest.approx(-result.statistic)


def test_heavy_tails_do_not_make_equal_shrunken_models_seem_precise(rng):
    draws = rng.standard_t(4.5, size=(150, 3, 160, 40)) * np.reshape([0.5, 0.5, 1], (3, 1, 1))
    assert np.std([relfit.rel_fid(*each).statistic for each in draws]) < 1


def test_groups_widen_the_error_by_their_leverage(sets):
    groups = {name: np.arange(400) // 4 + 100 * index for index, name in enumerate(["p", "q", "reference"])}
    samples = two_models(*sets, None, groups)
    found = measure(samples, ["fid"], MeasureOptions(Shuffle(0)))["fid"].estimates["p"]
    bias = relfit.fid(sets[0], sets[2]) - float(found.value)
    widening = np.sqrt(1 + 20 / 100 - 20 / 400 + 0.6 * bias / relfit.fid(sets[0], sets[2]))
    assert found.influences["p"].rows.numpy() == pytest.approx(widening * next(unfitted_influences(sets[0], sets[2])))


def test_a_shrunken_model_no_longer_beats_a_perfect_one(rng):
    draws = rng.normal(size=(8, 3, 600, 256)).astype(np.float32) * np.float32([[[0.92]], [[1]], [[1]]])
    assert sum(relfit.rel_fid(*each, debias=False).better == "p" for each in draws) >= 5
    assert not any(relfit.rel_fid(*each).better == "p" for each in draws)


@pytest.mark.parametrize(("width", "groups", "withheld"), [(59, None, False), (60, None, True), (30, 2, True)])
def test_no_winner_without_more_rows_than_features(width, groups, withheld, rng):
    p, q, real = rng.normal(size=(3, 60, width))
    result = relfit.rel_fid(p + 3, q, real, groups=groups and {"p": np.arange(60) // groups})
    assert (result.withheld, result.better, bool(result.warnings)) == (withheld, None if withheld else "q", withheld)


def test_a_reference_of_moments_is_exact(sets, tmp_path):
    p, q, _ = sets
    moments = {"mu": np.zeros(20), "sigma": np.eye(20)}
    own = [
        each.mean(0) @ each.mean(0) + np.square(np.linalg.eigvalsh(np.cov(each.T)) ** 0.5 - 1).sum() for each in (p, q)
    ]
    assert relfit.rel_fid(p, q, moments, debias=False).difference == pytest.approx(own[0] - own[1])
    np.savez(tmp_path / "real.npz", **moments)
    comparison = relfit.compare({"p": p, "q": q}, tmp_path / "real.npz")
    assert (comparison.decided_by, list(comparison.tests), comparison.better) == ("rel-fid", ["rel-fid"], "q")
    assert comparison.tests["rel-fid"].statistic == pytest.approx(relfit.rel_fid(p, q, moments).statistic)
    assert "a mean and a covariance" in comparison.to_html()
    for options, name in [({"tests": "mmd"}, "rel-mmd"), ({"labels": "folders"}, "labels"), ({"train": p}, "train")]:
        with pytest.raises(relfit.InputError, match=f"only a mean and a covariance, but the option {name}"):
            relfit.compare({"p": p, "q": q}, tmp_path / "real.npz", **options)


@pytest.mark.parametrize(("count", "serious"), [(199, True), (200, False)])
def test_moments_from_few_images_are_called_out(count, serious, sets, tmp_path):
    save_moments(StoredMoments(np.zeros(20), np.eye(20), count), tmp_path / "real.npz")
    comparison = relfit.compare({"p": sets[0], "q": sets[1]}, tmp_path / "real.npz")
    assert ('id="warnings"' in comparison.to_html(), "No fault" in str(comparison)) == (serious, False)


@pytest.mark.parametrize(("smallest", "withheld"), [(20, True), (21, False)])
def test_the_smallest_class_must_have_more_rows_than_features(smallest, withheld, sets):
    labels = dict.fromkeys(["p", "q", "reference"], np.arange(400) < smallest)
    assert relfit.rel_fid(*sets, labels=labels).withheld == withheld


@pytest.mark.parametrize("opened", [dict, lambda arrays: arrays])
def test_a_dict_of_moments_works_wherever_a_file_of_them_does(opened, sets, tmp_path):
    p, q, real = sets
    save_moments(StoredMoments(real.mean(0), np.cov(real.T), 150), file := tmp_path / "reference.npz")
    models = {"p": p, "q": q}
    with np.load(file) as arrays:
        moments = opened(arrays)
        for function in (relfit.compare, relfit.score):
            of_dict, of_file = (str(function(models, each).to_dict()) for each in (moments, file))
            assert of_dict == of_file.replace("reference.npz", "reference")
        assert relfit.score({"real": moments}, real, metrics="fid")["real"]["fid"].value == pytest.approx(0, abs=1e-9)
        ranking = relfit.rank(models, moments, metric="fid")
        assert ranking.between("p", "q").statistic == pytest.approx(relfit.rel_fid(p, q, moments).statistic)
        for refused in (relfit.rank, relfit.diagnose, lambda models, each: relfit.compare(models | {"r": each}, real)):
            with pytest.raises(relfit.InputError, match="holds only a mean and a covariance"):
                refused(p if refused is relfit.diagnose else models, moments)
