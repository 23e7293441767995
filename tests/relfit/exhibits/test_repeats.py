"""Models that repeat themselves, and those that only seem to."""

import json

import numpy as np
import pytest
from scipy.stats import binom

import relfit
from feature_extractors import FeatureSet
from tests.helpers import noise_images, write_images

pytestmark = pytest.mark.usefixtures("without_exhibits")


def jittered(distinct, count, rng, width=16):
    """The rows, and the image that each repeats."""
    originals = rng.integers(distinct, size=count)
    return rng.normal(size=(distinct, width))[originals] + 0.05 * rng.normal(size=(count, width)), originals


def compared(models, real, **options):
    return relfit.compare(models, real, tests="rel-mmd", progress=False, **options)


def repeats_of(model, real, **options):
    return compared({"model": model, "other": real[::-1] + 1}, real, **options).repeats["model"]


@pytest.mark.parametrize(("distinct", "count"), [(1, 100), (20, 60), (200, 600), (500, 3000)])
def test_the_share_of_twins_and_the_count_of_images(distinct, count, rng):
    model, originals = jittered(distinct, count, rng)
    found = repeats_of(model, rng.normal(size=(count, 16)))
    assert found.rejected
    assert found.share == pytest.approx(np.mean(np.bincount(originals)[originals] > 1), abs=0.03)
    assert found.distinct == pytest.approx(distinct, rel=0.2)
    assert found.expected <= 0.03
    assert np.mean([originals[first.row] == originals[second.row] for first, second in found.pairs]) > 0.9
    assert len({image.row for pair in found.pairs for image in pair}) == 2 * len(found.pairs)


def test_a_few_twins_are_counted_and_not_blamed(rng):
    model, real = rng.normal(size=(2, 600, 16))
    model[:75] = model[75:150] + 0.01
    found = repeats_of(model, real)
    assert (found.share, found.rejected, found.pairs) == (pytest.approx(0.26, abs=0.02), False, [])


@pytest.mark.parametrize("others", [1, 3])
def test_two_twins_are_one_trial_and_the_models_share_alpha(others, rng):
    model, real, *rest = rng.normal(size=(2 + others, 100, 64))
    model[:24] = model[24:48] + 0.01
    model = rng.permutation(model)
    repeats = compared({"model": model} | dict(zip("abc", rest, strict=False)), real).repeats["model"]
    allowed = repeats.expected + (1 - repeats.expected) / 3
    assert repeats.share == 0.48
    assert repeats.pvalue == pytest.approx((1 + others) * binom.sf(23, 50, allowed))
    assert repeats.pvalue < 1


@pytest.mark.parametrize("kind", ["narrow", "flat", "shifted", "in far clusters"])
def test_samples_that_lie_close_together_are_no_twins(kind, rng):
    model, real = rng.normal(size=(2, 400, 200))
    models = {
        "narrow": 0.5 * model,
        "flat": model * np.repeat([2, 0], [50, 150]),
        "shifted": model + 20,
        "in far clusters": model + 100 * np.eye(200)[rng.integers(10, size=400)],
    }
    assert repeats_of(models[kind], real).share < 0.1


def test_a_blurred_model_of_few_dimensions_has_no_more_twins_than_the_data(rng):
    model, real = rng.normal(size=(2, 400, 10))
    assert repeats_of(0.55 * model, real).share < 0.15


def test_duplicates_among_the_real_rows_hide_nothing(rng):
    real = rng.normal(size=(600, 16))
    real[:30] = real[30:60] + 0.005
    found = repeats_of(jittered(200, 600, rng)[0], real)
    assert (found.rejected, found.expected) == (True, pytest.approx(0.11, abs=0.02))


def test_data_that_repeat_themselves_excuse_the_model(rng):
    values = rng.normal(size=(30, 16))
    assert not repeats_of(*values[rng.integers(30, size=(2, 300))]).rejected


def test_a_collapsed_model_is_set_aside_and_fails_the_gate(rng):
    real, other = rng.normal(size=(2, 600, 16))
    result = compared({"gan": jittered(200, 600, rng)[0], "other": other + 0.3}, real, require="gan")
    assert result.values["gan"] < result.values["other"]
    assert (result.better, result.repeaters, result.gate.passed, result.gate.repeats) == ("other", ["gan"], False, True)
    text = " ".join(result.summary().split())
    assert "gan is set aside: it repeats itself." in text
    assert "FAIL: gan repeats itself" in text
    assert "% of its samples have a near twin, against " in text
    assert "gan is set aside" in result.to_table("markdown")
    told = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (told["verdict"]["repeaters"], told["repeats"]["other"]["rejected"]) == (["gan"], False)
    assert (told["disqualified"], told["warnings"]) == ({"gan": "repeats"}, told["remarks"])


def test_one_collapsed_run_sets_its_method_aside(rng):
    runs = [*rng.normal(size=(2, 300, 16)), jittered(100, 300, rng)[0]]
    models = {"ours": relfit.Runs(runs), "base": relfit.Runs(list(rng.normal(0.4, 1, (3, 300, 16))))}
    result = compared(models, rng.normal(size=(300, 16)), require="ours")
    assert (result.better, result.disqualified, result.gate.passed) == ("base", {"ours": "repeats"}, False)


@pytest.mark.parametrize("jitter", [0, 1])
def test_the_headline_says_it_and_no_warning_does(jitter, tmp_path, rng):
    images = noise_images(20, 1)[rng.integers(20, size=100)] // 2 + jitter * noise_images(100, 2) // 64
    folder = write_images(tmp_path / "gan", images)
    result = relfit.diagnose(folder, noise_images(100) // 2, extractor="pixels:8", progress=False)
    assert (result.repeats.rejected, result.caveat) == (True, "gan repeats itself.")
    assert not any("duplicates" in warning for warning in result.warnings)


def prompted(spreads, rng, scale=1, prompts=40, each=6):
    """Models whose images for one prompt differ by so much, where real ones differ by 1."""
    ids, centres = np.arange(prompts * each) % prompts, rng.normal(size=(prompts, 32))

    def draw(spread):
        shared = centres + (1 - spread**2) ** 0.5 * rng.normal(size=centres.shape)
        return shared[ids] + spread * rng.normal(size=(len(ids), 32))

    models = {name: scale * draw(spread) for name, spread in spreads.items()}
    return compared(models, draw(1), groups=dict.fromkeys([*models, "reference"], ids), require=next(iter(models)))


def test_one_image_for_each_prompt_is_said_loudly(rng):
    result = prompted({"stuck": 0.03, "right": 1}, rng)
    assert (result.repeaters, result.repeats["stuck"].rejected, result.gate.repeats) == (["stuck"], False, True)
    assert result.within_prompt.better == "right"
    assert result.within_prompt.values == pytest.approx({"stuck": 0.03 / 2**0.5, "right": 1 / 2**0.5}, rel=0.05)
    assert all(first.row % 40 == second.row % 40 for first, second in result.prompt_repeats["stuck"].pairs)
    assert "stuck gives nearly the same image for a group" in " ".join(result.summary().split())
    assert result.disqualified == {"stuck": "repeats"}


def test_a_little_less_spread_is_told_and_not_blamed(rng):
    result = prompted({"tight": 0.7, "right": 1}, rng)
    assert (result.within_prompt.better, result.repeaters, result.gate.repeats) == ("right", [], False)


@pytest.mark.parametrize("spread", [0.65, 0.05])
def test_groups_that_only_the_names_tell_are_not_taken_for_repeats(spread, rng):
    rows = (1 - spread**2) ** 0.5 * rng.normal(size=(30, 32)).repeat(8, 0) + spread * rng.normal(size=(240, 32))
    real, other = rng.normal(size=(2, 240, 32))
    assert repeats_of(rng.permutation(rows), real).rejected
    result = compared(
        {"model": FeatureSet(rows, [f"{row // 8}_{row % 8}.png" for row in range(240)]), "b": other}, real
    )
    assert (result.repeaters, result.design.origins) == ([], {"model": "names"})


def test_blurred_samples_are_not_said_to_be_one_image_for_each_prompt(rng):
    assert prompted({"a": 1, "b": 1}, rng, scale=0.45).repeaters == []
