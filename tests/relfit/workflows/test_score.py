import json

import numpy as np
import pytest
import torch
from prdc import compute_prdc
from scipy.spatial.distance import cdist
from torch_fidelity.metric_fid import fid_features_to_statistics, fid_statistics_to_metric
from torch_fidelity.metric_isc import isc_features_to_metric
from torch_fidelity.metric_kid import kid_features_to_metric

import relfit
from feature_extractors.identity import Identity
from relfit.core import tiles
from relfit.metrics.catalogue import label
from scripts.peers import pytorch_fid_distance


@pytest.fixture
def pair(digits, rng):
    order = rng.permutation(5000)
    return 0.9 * digits.features[order[:500]], digits.features[order[500:1000]]


def test_fid_agrees_with_pytorch_fid_and_torch_fidelity(pair):
    x, y = (sample.astype(float) for sample in pair)
    statistics = [fid_features_to_statistics(torch.tensor(sample)) for sample in (x, y)]
    assert relfit.fid(*pair) == pytest.approx(
        pytorch_fid_distance(x.mean(0), np.cov(x.T), y.mean(0), np.cov(y.T)), rel=1e-8
    )
    assert relfit.fid(*pair) == pytest.approx(
        fid_statistics_to_metric(*statistics, False)["frechet_inception_distance"], rel=1e-8
    )


def test_kid_agrees_with_torch_fidelity(pair):
    tensors = [torch.tensor(sample).double() for sample in pair]
    whole, _ = kid_features_to_metric(*tensors, kid_subsets=1, kid_subset_size=500, verbose=False).values()
    mean, std = kid_features_to_metric(*tensors, kid_subset_size=200, verbose=False).values()
    assert relfit.kid(*pair) == pytest.approx(whole, rel=1e-5)
    # The subsets are other random ones: four standard errors for the mean, and 40% for the spread.
    assert relfit.kid_subsets(*pair, subset_size=200) == (
        pytest.approx(mean, abs=4 * std / 50**0.5),
        pytest.approx(std, rel=0.4),
    )


@pytest.mark.parametrize("shift", [0.1, 1])
def test_kids_standard_error_is_the_spread_of_fresh_samples(shift, rng):
    values, errors = np.array(
        [relfit.kid_with_stderr(rng.normal(shift, 1, (100, 30)), rng.normal(size=(150, 30))) for _ in range(300)]
    ).T
    assert np.sqrt((errors**2).mean()) == pytest.approx(values.std(), rel=0.15)


def test_inception_score_agrees_with_torch_fidelity(digits):
    theirs = isc_features_to_metric(torch.tensor(digits.features), splits=1)["inception_score_mean"]
    assert relfit.inception_score(digits.features, splits=1).mean == pytest.approx(theirs, rel=1e-9)
    # The digits are sorted by class, so ten splits without a shuffle would score 1.
    assert relfit.inception_score(digits.features).mean == pytest.approx(theirs, rel=0.02)


@pytest.mark.parametrize(("neighbours", "tile"), [(5, 1024), (3, 77)])
def test_neighbour_scores_agree_with_prdc(pair, neighbours, tile, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", tile)
    x, real = pair[0][:430].astype(float), pair[1].astype(float)
    assert relfit.precision_recall(x, real, neighbours=neighbours)._asdict() == pytest.approx(
        compute_prdc(real, x, neighbours), abs=1e-12
    )


def test_cmmd(pair):
    x, y = (sample / np.linalg.norm(sample, axis=1, keepdims=True) for sample in (pair[0][:300] + 1, pair[1]))
    xx, yy, xy = (np.exp(-cdist(a, b, "sqeuclidean") / 200).mean() for a, b in [(x, x), (y, y), (x, y)])
    assert relfit.cmmd(x, y) == pytest.approx(1000 * (xx + yy - 2 * xy), rel=1e-3)


def test_fid_infinity_removes_most_of_the_bias(rng):
    reference, truth = rng.normal(size=(20_000, 40)), 40 * 0.1**2
    samples = rng.normal(0.1, 1, (10, 500, 40))
    bias = np.mean([relfit.fid(x, reference) for x in samples]) - truth
    assert abs(np.mean([relfit.fid_infinity(x, reference, rng=rng) for x in samples]) - truth) < bias / 5


def test_the_command_agrees_with_the_functions_and_uses_the_cache(digit_folders, cli):
    real, bad = digit_folders / "real", digit_folders / "bad"
    x, y = relfit.embed(bad), relfit.embed(real)
    output = cli("score", real, bad, "--json")
    result = json.loads(output.out)
    expected = {
        "fid": relfit.fid(x, y),
        "fid-inf": relfit.fid_infinity(x, y),
        "kid": relfit.kid(x, y),
        "cmmd": relfit.cmmd(x, y),
    }
    expected |= relfit.precision_recall(x, y)._asdict() | {"is": relfit.inception_score(x).mean}
    figures = result["models"][0]["scores"]
    assert {metric: figure["value"] for metric, figure in figures.items()} == pytest.approx(expected)
    assert (figures["fid"]["count"], result["baseline"]["fid"]["count"]) == (300, 200)
    assert result["baseline"]["fid"]["value"] < figures["fid"]["value"] / 2
    assert output.err.count("embedded 0 images") == 2
    table = cli("score", real, bad, "--metrics", "fid,kid-subsets").out
    assert all(text in table for text in ("FD-mnist", " 300 ", "real has 400", "(sd "))
    assert "FID" not in table


@pytest.mark.parametrize(
    ("metric", "network", "name"),
    [
        ("fid", "inception", "FID"),
        ("fid", "dinov2", "FD-DINOv2"),
        ("cmmd", "clip", "CMMD"),
        ("cmmd", "inception", "MMD-inception"),
    ],
)
def test_famous_names_belong_to_their_networks(metric, network, name):
    assert label(metric, Identity(network, None, "", "float32")) == name


def test_files_of_moments(digits, pair, tmp_path, cli):
    x, real = pair
    moments = {"mu": real.mean(0, dtype=float), "sigma": np.cov(real.T)}
    np.savez(tmp_path / "moments.npz", **moments)
    np.savez(tmp_path / "both.npz", digits.images[:100], **moments)
    np.save(tmp_path / "x.npy", x)

    alone, both = (relfit.score({"x": x}, tmp_path / name) for name in ("moments.npz", "both.npz"))
    assert [scores["x"]["fid"].value for scores in (alone, both)] == pytest.approx([relfit.fid(x, real)] * 2)
    assert "kid" not in alone["x"]
    assert both["x"]["kid"].value == pytest.approx(relfit.kid(x, digits.features[:100]), rel=1e-4)
    assert any("FID uses its mu and sigma" in warning for warning in both.warnings)
    assert (
        "kid needs samples"
        in cli("score", tmp_path / "moments.npz", tmp_path / "x.npy", "--metrics", "kid", code=2).err
    )
    assert "Unknown metric" in cli("score", tmp_path / "x.npy", tmp_path / "x.npy", "--metrics", "psnr", code=2).err
    with pytest.raises(relfit.InputError, match="number of features"):
        relfit.score({"x": x[:, :3]}, tmp_path / "moments.npz")


@pytest.mark.parametrize("count", [15, 200])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_vendi_score_agrees_with_its_package(count, rng):
    from vendi_score import vendi

    x = rng.normal(1, 1, (count, 40))
    assert relfit.vendi_score(x) == pytest.approx(vendi.score_dual(x), rel=1e-9)
    assert relfit.score({"x": x}, x + 1, metrics="vendi", device="cpu")["x"]["vendi"].value == relfit.vendi_score(x)


def test_fids_standard_error_is_the_spread_of_fresh_samples(rng):
    draws = (rng.normal(size=(2, 200, 8)) for _ in range(150))
    figures = [relfit.score({"x": x + 0.5}, y, metrics="fid", progress=False)["x"]["fid"] for x, y in draws]
    assert np.mean([each.stderr for each in figures]) == pytest.approx(
        np.std([each.value for each in figures]), rel=0.15
    )


def test_real_against_real_is_shown_only_at_the_models_own_sizes(rng):
    real, model = rng.normal(size=(2, 600, 4))
    for count, is_shown in [(600, False), (300, False), (60, True)]:
        scores = relfit.score({"m": model[:count]}, real, progress=False)
        assert ("real against real" in repr(scores), "real against real" in scores.to_table()) == (is_shown, is_shown)
        assert (scores.baseline["fid"].misleading is None, scores.baseline["fid"].count) == (is_shown, min(count, 300))
    assert relfit.score({"a": model[:60], "b": model[:50]}, real, progress=False).baseline["fid"].count == 50


def test_the_fixed_bandwidth_is_shown_only_on_features_of_unit_length(rng):
    x, y = 30 * rng.normal(size=(2, 50, 8))
    scores = relfit.score({"x": x}, y)
    assert ("cmmd" in scores.shown, scores["x"]["cmmd"].value) == (False, pytest.approx(2000 / 50, rel=0.01))
    assert (
        "cmmd"
        in relfit.score({"x": x / np.linalg.norm(x, axis=1)[:, None]}, y / np.linalg.norm(y, axis=1)[:, None]).shown
    )
    with pytest.warns(relfit.InputWarning, match="fixed bandwidth"):
        assert relfit.score({"x": x}, y, metrics="cmmd").shown == ["cmmd"]


def test_the_unbeaten_are_those_of_rel_kid_with_the_groups_that_are_found(rng):
    *samples, real = rng.normal(size=(4, 200, 3))
    models = {name: each + shift for name, each, shift in zip("abc", samples, (0, 0.05, 0.6), strict=True)}
    assert relfit.score(models, real).unbeaten == relfit.rank(models, real, metric="kid").best_set
    assert sorted(relfit.score(models, real).unbeaten) == ["a", "b"]
    grouped = relfit.score(models | {"a": samples[0][:50].repeat(4, 0) + rng.normal(size=(200, 3)) / 9}, real)
    assert (grouped.design.groups["a"], grouped["a"]["fid"].stderr, "c" in grouped.unbeaten) == (50, None, False)
