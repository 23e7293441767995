"""Realism and variety in the verdict, the gate and the tables."""

import json

import numpy as np
import pytest

import relfit
from feature_extractors import is_serious

pytestmark = pytest.mark.usefixtures("without_exhibits")


def mixture(count, rng, kinds=8, junk=0.0):
    """Eight clusters. Junk lies where none of them does, but has their mean."""
    rows = 5 * np.eye(8)[rng.integers(kinds, size=count)] + rng.normal(size=(count, 8))
    is_junk = rng.random(count) < junk
    rows[is_junk] = 5 / 8 + 0.3 * rng.normal(size=(is_junk.sum(), 8))
    return rows


def compared(models, real, **options):
    return relfit.compare(models, real, **{"tests": "rel-mmd", "progress": False} | options)


def text_of(result):
    return " ".join(result.summary().split())


def test_the_headline_grows_only_for_a_trade_off(rng):
    real, right, junk, narrow = (
        mixture(1000, rng),
        mixture(1000, rng),
        mixture(1000, rng, junk=0.3),
        mixture(1000, rng, 6),
    )
    plain = compared({"right": right, "narrow": narrow}, real)
    assert (plain.better, plain.variety.better) == ("right", "right")
    assert text_of(plain).startswith("right is closer to reference than narrow is (Rel-MMD")
    traded = compared({"junk": junk, "narrow": narrow}, real)
    assert (traded.better, traded.realism.better, traded.variety.better) == ("narrow", "narrow", "junk")
    assert text_of(traded).startswith(
        "narrow is closer to reference, and its samples are more realistic, but junk has more variety (Rel-MMD"
    )


def test_a_tie_says_what_does_not_tie(rng):
    """Shrinking most of the rows and widening a few keeps the mean and the covariance, which are all that FID sees."""
    real, right, odd = rng.normal(size=(3, 600, 12))
    odd *= np.where(np.arange(600) % 10, 0.4, 2.93)[:, None]
    result = compared({"odd": odd + 0.3, "right": right + 0.33}, real, tests="fid,mmd", decide_by="fid")
    assert result.better is None
    assert "the samples of right are more realistic" in text_of(result).split("(Rel-FID")[0]
    assert "Rel-FID gives the verdict, but not every test ties: Rel-MMD" in text_of(result)


def test_three_models_are_ranked_and_reach_the_tables(rng):
    models = {"right": mixture(800, rng), "junk": mixture(800, rng, junk=0.4), "narrow": mixture(800, rng, 4)}
    result = compared(models, mixture(800, rng))
    assert (result.realism.better, result.variety.ranking.order) == ("right", ["right", "junk", "narrow"])
    assert result.variety.values["narrow"] == pytest.approx(0.5, abs=0.06)
    told = json.loads(json.dumps(result.to_dict(), allow_nan=False))["variety"]
    low, high = told["intervals"]["narrow"]
    assert low < told["values"]["narrow"] < high < 0.65
    assert f"{told['values']['narrow']:.2f} [{low:.2f}, {high:.2f}]" in result.to_table("markdown")
    assert result.to_records()[0]["realism"] == result.realism.values["right"]


def test_the_extremes_are_the_junk_and_the_missing_kind(rng):
    real, model = mixture(400, rng), mixture(400, rng, 7)
    model[:10] = 5 / 8 + 0.3 * rng.normal(size=(10, 8))
    found = relfit.diagnose(model, real, progress=False).extremes
    assert sorted(image.row for image in found.least_realistic) == list(range(10))
    assert [real[image.row].argmax() for image in found.least_covered] == [7] * 10


def test_diagnose_says_whether_each_figure_is_lower_than_that_of_real_images(rng):
    real = mixture(600, rng)
    right, narrow = (relfit.diagnose(mixture(600, rng, kinds), real, progress=False) for kinds in (8, 4))
    assert text_of(right).count("which is not shown to be lower than the 1 of real images") == 2
    assert text_of(narrow).count("which is lower than the 1 of real images") == 2
    assert narrow.variety.pvalue < 1e-6


def gate_on_outliers(share, rng, **options):
    """A few gross outliers bring a model that is too narrow closer to the data."""
    real, model = rng.normal(size=(1200, 10)), 0.85 * rng.normal(size=(1200, 10))
    broken = model.copy()
    broken[: round(1200 * share)] = 4 * rng.normal(size=(round(1200 * share), 10))
    return compared({"model": model, "broken": broken}, real, paired=True, require="broken", **options)


@pytest.mark.parametrize("margin", [None, 0.01])
def test_a_winner_whose_realism_is_lower_fails_the_gate(margin, rng):
    result = gate_on_outliers(0.05, rng, margin=margin)
    assert (result.better, result.gate.passed, "realism" in result.gate.lower) == ("broken", False, True)
    amount = "more than 0.01 " if margin else ""
    assert f"FAIL: the realism of broken is {amount}lower than that of model" in text_of(result)
    assert not result.warnings


def test_a_loss_within_the_margin_passes_with_a_serious_warning(rng):
    result = gate_on_outliers(0.05, rng, margin=0.2)
    assert (result.gate.passed, result.gate.lower) == (True, {})
    assert "broken passes the gate, but its realism is shown to be lower than that of model" in result.warnings[0]
    assert is_serious(result.warnings[0])


def test_an_unchanged_model_passes_in_silence(rng):
    real, model = rng.normal(size=(600, 10)), 0.85 * rng.normal(size=(600, 10))
    models = {"base": model, "copy": model + 0.01 * rng.normal(size=model.shape)}
    result = compared(models, real, paired=True, require="copy", margin=0.1)
    assert (result.gate.passed, result.warnings) == (True, [])


def test_within_class_a_model_that_ignores_its_labels_is_not_realistic(rng):
    real, right, deaf = (mixture(800, rng, 4) for _ in range(3))
    labels = {"reference": real.argmax(1) % 2, "right": right.argmax(1) % 2, "deaf": rng.integers(2, size=800)}
    assert compared({"right": right, "deaf": deaf}, real).realism.better is None
    assert compared({"right": right, "deaf": deaf}, real, labels=labels).realism.better == "right"


def test_runs_differ_by_luck_as_well_as_by_their_samples(rng):
    def methods(*shares):
        runs = [relfit.Runs([mixture(600, rng, junk=each) for each in own]) for own in shares]
        return compared(dict(zip("ab", runs, strict=True)), mixture(600, rng)).realism

    assert methods([0.1, 0.1, 0.1], [0.5, 0.5, 0.5]).better == "a"
    lucky = methods([0.1, 0.1, 0.1], [0.0, 0.6, 0.9])
    assert (lucky.better, lucky.values["a"] > lucky.values["b"] + 0.25) == (None, True)


def test_stopping_early_keeps_the_figures_of_a_dropped_model(rng):
    models = {"a": mixture(1000, rng), "b": mixture(1000, rng, junk=0.05), "narrow": mixture(1000, rng, 2)}
    result = compared(models, mixture(1000, rng), stop_early=True)
    assert "narrow" in result.early_stop.dropped
    assert (result.variety.values["narrow"] < 0.5, set(result.variety.above("narrow"))) == (True, {"a", "b"})
    assert set(result.repeats) == set(models)


def test_a_reference_of_moments_gives_neither(rng, tmp_path):
    np.savez(tmp_path / "stats.npz", mu=np.zeros(4), sigma=np.eye(4))
    result = relfit.compare(dict(zip("ab", rng.normal(size=(2, 100, 4)), strict=True)), tmp_path / "stats.npz")
    assert [result.to_dict()[key] for key in ("realism", "variety", "repeats")] == [None, None, {}]
    assert "Realism" not in result.summary() + result.to_table("markdown") + result.to_html()
