"""Which network and precision a job takes when it is told none."""

import numpy as np
import pytest
import torch

import relfit
from feature_extractors.networks import _precision, dinov2
from scripts.peers import write_seeded_dinov2
from tests.helpers import layered, noise_images, smooth_images, write_images

pytestmark = pytest.mark.usefixtures("without_exhibits")


@pytest.fixture(scope="module")
def seeded_file(tmp_path_factory):
    return write_seeded_dinov2(tmp_path_factory.mktemp("weights") / "dinov2.pth", depth=10)


@pytest.fixture
def downloaded(seeded_file, monkeypatch):
    """Seeded weights stand for those of the hub, and images go in at 28 px."""
    monkeypatch.setattr(dinov2, "weights_of", lambda *arguments: seeded_file)
    monkeypatch.setitem(dinov2.SIZES, dinov2.LAYERS, dinov2.Size("", 384, 10))
    monkeypatch.setattr(dinov2.Dinov2Layers, "sides", (28,))


def has_bfloat16(monkeypatch, answer):
    monkeypatch.setattr("feature_extractors.networks.has_fast_bfloat16", lambda device: answer)


def network_for(real, model):
    return relfit.compare({"a": model[:20], "b": model[20:40]}, real, tests="kid", progress=False).extractor.network


def test_only_a_reference_of_digits_gets_the_digit_classifier(digits, downloaded):
    real, others = digits.images[::125], digits.images[1::125]
    noise = noise_images(40, side=28, channels=1)
    assert [network_for(each, noise) for each in (real, real.repeat(3, axis=3))] == ["mnist", "mnist"]
    strokes = np.where(smooth_images(40, side=28, channels=1) > 215, 255, 0).astype("u1")
    assert [network_for(each, others) for each in (noise, strokes)] == ["dinov2-layers", "dinov2-layers"]


def test_the_choice_is_said(digits, downloaded, capsys):
    relfit.embed(digits.images[:3])
    assert "Extractor: mnist, because the images are digits" in capsys.readouterr().err
    assert relfit.embed(noise_images(3, side=28, channels=1)).shape == (3, 2688)
    assert "Extractor: dinov2-layers, because" in capsys.readouterr().err


def test_offline_the_error_gives_the_ways_out(tmp_path, cli):
    folders = [write_images(tmp_path / name, smooth_images(20, seed)) for seed, name in enumerate(["real", "a", "b"])]
    error = " ".join(cli("compare", *folders, code=2).err.split())
    for way_out in ("Run once with a network", "--extractor dinov2-layers --weights FILE", "such as pixels"):
        assert way_out in error


def test_scores_and_diff_stay_with_inception(tmp_path, cli, downloaded):
    folders = [write_images(tmp_path / name, smooth_images(20, seed)) for seed, name in enumerate(["real", "a"])]
    for command in ("score", "fid", "diff"):
        assert "Inception weights could not be downloaded" in " ".join(cli(command, *folders, code=2).err.split())


def test_weights_say_which_network_is_meant(seeded_file, inception_weights, downloaded):
    widths = [relfit.embed(smooth_images(1), weights=file).shape[1] for file in (seeded_file, inception_weights)]
    assert widths == [2688, 2048]


def test_a_feature_file_keeps_its_extractor_and_its_precision(tmp_path, cli, downloaded, monkeypatch):
    real, models = write_images(tmp_path / "real", smooth_images(20)), smooth_images(40, 1)
    cli("embed", real, "-o", tmp_path / "pixels.npz", "--extractor", "pixels:2")
    assert network_for(tmp_path / "pixels.npz", models) == "pixels:2"
    for stored, is_fast_now in [("float32", True), ("bfloat16", False)]:
        cli("embed", real, "-o", tmp_path / f"{stored}.npz", "--precision", stored)
        has_bfloat16(monkeypatch, is_fast_now)
        assert relfit.diagnose(models, tmp_path / f"{stored}.npz").extractor.precision == stored


def test_bare_features_of_the_default_network_are_joined_by_images(downloaded):
    assert network_for(relfit.embed(smooth_images(20)), smooth_images(40, 1)) == "dinov2-layers"


@pytest.mark.parametrize(("is_fast", "fastest"), [(True, "bfloat16"), (False, "float32")])
def test_only_verdicts_are_rounded(is_fast, fastest, inception_weights, seeded_file, downloaded, monkeypatch):
    has_bfloat16(monkeypatch, is_fast)
    real, model = smooth_images(20), smooth_images(20, 1)
    assert relfit.diagnose(model, real).extractor.precision == fastest
    assert relfit.Monitor(real).state_dict()["extractor"]["precision"] == fastest
    assert relfit.diagnose(model, real, precision="float32").extractor.precision == "float32"
    assert relfit.diagnose(model, real, extractor="pixels").extractor.precision == "float32"
    assert relfit.diff({"model": model}, real, extractor="dinov2-layers").extractor.precision == "float32"
    assert (
        relfit.diagnose(model, real, extractor="inception:64", weights=inception_weights).extractor.precision
        == "float32"
    )
    small = {"extractor": "dinov2-small", "weights": seeded_file}
    monkeypatch.setitem(dinov2.SIZES, "dinov2-small", dinov2.SIZES[dinov2.LAYERS])
    monkeypatch.setattr(dinov2.Dinov2, "sides", (28,))
    assert relfit.diagnose(model, real, **small).extractor.precision == fastest
    assert relfit.diagnose(model, relfit.embed(real, **small), **small).extractor.precision == "float32"
    assert relfit.score({"model": model}, real, metrics="kid", **small).extractor.precision == "float32"


def test_on_a_card_the_verdicts_of_other_networks_take_tf32(monkeypatch):
    has_bfloat16(monkeypatch, True)
    asked = [("fastest", "inception"), ("auto", "inception"), ("fastest", "custom"), ("auto", "dinov2-layers")]
    taken = [_precision(precision, family, torch.device("cuda")) for precision, family in asked]
    assert taken == ["tf32", "float32", "float32", "bfloat16"]


def test_a_saved_monitor_keeps_its_extractor_and_its_kernel(downloaded):
    real, first, second = (smooth_images(20, seed) for seed in range(3))
    unbroken, resumed = relfit.Monitor(real, extractor="pixels:2", kernel="plain"), relfit.Monitor(real)
    unbroken.update(first)
    state = unbroken.state_dict()
    resumed.load_state_dict(state)
    assert resumed.update(second).distance == pytest.approx(unbroken.update(second).distance)
    with pytest.raises(relfit.InputError, match="extractor"):
        relfit.Monitor(real, extractor="pixels:4").load_state_dict(state)


def test_a_saved_monitor_keeps_its_precision_on_other_hardware(downloaded, monkeypatch):
    has_bfloat16(monkeypatch, True)
    state = relfit.Monitor(smooth_images(20)).state_dict()
    has_bfloat16(monkeypatch, False)
    resumed = relfit.Monitor(smooth_images(20))
    resumed.load_state_dict(state)
    resumed.update(smooth_images(20, 1))
    assert resumed.state_dict()["extractor"]["precision"] == "bfloat16"


def test_all_but_the_whitened_kernel_sees_the_class_token_alone(rng):
    sets = [layered(40, rng, subject=shift, texture=1) for shift in (0.2, 0.1, 0)]
    tokens = [rows[:, :384] for rows in sets]
    compared = relfit.compare({"p": sets[0], "q": sets[1]}, sets[2], tests="mmd,kid", progress=False)
    assert compared.tests["rel-kid"].statistic == pytest.approx(relfit.rel_kid(*tokens).statistic, rel=1e-4)
    assert compared.test.statistic == pytest.approx(relfit.rel_mmd(*sets, kernel="whitened").statistic)
    for test in (relfit.rel_mmd, relfit.rel_kid):
        assert test(*sets).statistic == pytest.approx(test(*tokens).statistic, rel=1e-4)
    assert relfit.fid(*map(torch.tensor, sets[:2])) == pytest.approx(relfit.fid(*tokens[:2]))
    assert relfit.kid(sets[0] - 20, sets[1] - 20) != pytest.approx(relfit.kid(tokens[0] - 20, tokens[1] - 20), rel=0.1)
