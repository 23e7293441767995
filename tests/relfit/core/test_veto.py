"""Copies of the reference, and the veto on a model that copies or repeats itself."""

import json
import warnings

import numpy as np
import pytest
from scipy.stats import binom

import relfit
from relfit.core.veto import Conduct, Figure, Veto
from tests.helpers import noise_images, write_images

pytestmark = pytest.mark.usefixtures("without_exhibits")


def copy_of(real, rng, share=1.0):
    rows = rng.permutation(real) + 0.3 * rng.normal(size=real.shape)
    return np.where(np.arange(len(real))[:, None] < share * len(real), rows, rng.normal(size=real.shape))


def collapsed(rng, count=200, distinct=40):
    return rng.normal(size=(distinct, 32))[rng.integers(distinct, size=count)] + 0.05 * rng.normal(size=(count, 32))


def compared(models, real, **options):
    return relfit.compare(models, real, tests="mmd", progress=False, **options)


def test_copies_are_shown_beside_their_originals(rng):
    real, honest = rng.normal(size=(2, 30, 64))
    copier = np.roll(real, 5, 0) + 0.3 * rng.normal(size=real.shape)
    copier[12:] = rng.normal(size=(18, 64))
    result = compared({"copier": copier, "honest": honest}, real)
    found = result.reference_copies["copier"]
    assert {(copy.sample.row, copy.original.row) for copy in found.copies} == {
        (row, (row - 5) % 30) for row in range(12)
    }
    assert (found.share, found.expected) == (0.4, 0)
    assert found.pvalue == pytest.approx(2 * binom.sf(int(0.4 * found.units) - 1, found.units, 0.1))
    assert result.per_image().query("source == 'copier/7'")["copy_of"].tolist() == ["reference/2"]
    told = json.loads(json.dumps(result.to_dict()))
    assert (told["disqualified"], told["verdict"]["copiers"]) == ({"copier": "copies"}, ["copier"])
    assert told["reference_copies"]["honest"]["copies"] == []


@pytest.mark.parametrize("width", [1, 2, 4, 32])
@pytest.mark.parametrize("spread", [0.3, 1])
def test_honest_models_are_not_accused_of_copying(width, spread, rng):
    for count in (20, 100, 400):
        real, p, q = rng.normal(size=(3, count, width))
        assert compared({"p": spread * p, "q": spread * q + 0.5}, real).copiers == []


def test_the_verdict_and_the_gate_are_among_the_sound_models(rng):
    real, good, poor = rng.normal(size=(3, 200, 32))
    models = {"copier": copy_of(real, rng), "good": good + 0.15, "poor": poor + 0.4, "stuck": collapsed(rng)}
    for margin in (None, 0.1):
        result = compared(models, real, require="good", margin=margin)
        assert (result.better, result.order[:2], result.gate.passed) == ("good", ["good", "poor"], True)
    assert result.disqualified == {"copier": "copies", "stuck": "repeats"}
    assert result.ranking.within_margin == ["good"]
    sound = {name: models[name] for name in ("good", "poor")}
    among_all, alone = (compared(rivals, real, kernel=relfit.Gaussian(8)) for rivals in (models, sound))
    assert among_all.test.pvalue == pytest.approx(alone.test.pvalue, rel=1e-3, abs=0)
    assert result.summary().startswith("good is closer to reference than every other sound model")
    assert compared(models, real, stop_early=True).better == "good"
    with pytest.warns(relfit.InputWarning, match="copier is set aside"):
        assert relfit.score(models, real, metrics="kid").unbeaten == ["good"]


def test_a_model_that_was_dropped_early_wins_if_the_others_turn_out_flawed(rng):
    real, sound = rng.normal(size=(2, 800, 32))
    stuck = collapsed(rng, 800, 300)
    models = {"sound": sound + 0.6, "a": stuck, "b": rng.permutation(stuck)}
    result = relfit.compare(models, real, stop_early=True, progress=False)
    assert (result.early_stop.dropped, result.better, set(result.disqualified)) == (["sound"], "sound", {"a", "b"})


def test_noise_does_not_win_by_default(rng):
    real, noise = rng.normal(size=(2, 200, 32))
    for required in ("noise", "stuck"):
        result = compared({"noise": 3 * noise, "stuck": collapsed(rng)}, real, require=required)
        assert (result.better, result.gate.passed, result.disqualified) == (None, False, {"stuck": "repeats"})
        assert result.summary().startswith("No model wins, because the sound ones are far further")
        assert "is set aside" in result.to_html()


def test_if_all_are_flawed_they_are_ranked(rng):
    result = compared({"far": collapsed(rng) + 1, "near": collapsed(rng)}, rng.normal(size=(200, 32)), require="near")
    assert (result.better, result.disqualified, result.gate.passed) == ("near", {}, True)
    assert "But far and near repeat themselves." in result.summary()


def test_models_of_a_few_images_each_get_no_winner(rng):
    result = compared(
        {"far": collapsed(rng, distinct=2) + 1, "near": collapsed(rng, distinct=2)}, rng.normal(size=(200, 32))
    )
    assert (result.better, result.test.withheld) == (None, True)


def test_a_model_with_looser_twins_is_no_sound_rival_to_one_with_tight_ones(rng):
    def prompted(tight):
        spreads = np.where(np.arange(20) < tight, 0.3, 0.75)[:, None, None]
        rows = (1 - spreads**2) ** 0.5 * rng.normal(size=(20, 1, 64)) + spreads * rng.normal(size=(20, 6, 64))
        return rng.permutation(rows.reshape(120, 64))

    real = rng.normal(size=(120, 64))
    result = compared({"tight": prompted(15), "loose": prompted(6)}, real)
    assert (result.repeaters, result.design.origins["loose"], result.disqualified) == (["tight"], "twins", {})


@pytest.mark.parametrize(("share", "set_aside"), [(0.38, {}), (0.35, {"over": "repeats"})])
def test_a_rival_must_be_shown_to_be_sounder(share, set_aside):
    over, under = Conduct(["repeats"], {"repeats": Figure(0.5, 0.05)}), Conduct([], {"repeats": Figure(share, 0.05)})
    assert Veto.of({"over": over, "under": under}, 0.05).set_aside == set_aside


@pytest.mark.parametrize(("of_sound", "of_flawed", "is_trade_off"), [(0.7, 0, False), (0.8, 0, True), (2, 1.1, False)])
def test_a_sound_model_is_far_worse_only_if_it_is_like_noise(of_sound, of_flawed, is_trade_off):
    models = {"sound": Conduct(remoteness=of_sound), "flawed": Conduct(["copies"], remoteness=of_flawed)}
    assert Veto.of(models, 0.05).is_trade_off == is_trade_off


def followed(real, *checkpoints, **options):
    monitor = relfit.Monitor(real, **options)
    with warnings.catch_warnings(action="ignore"):
        return [monitor.update(samples) for samples in checkpoints]


def test_the_nearest_checkpoint_that_does_not_copy_is_kept(rng):
    real, *rows = rng.normal(size=(4, 100, 32))
    updates = followed(real, rows[0] + 2, rows[1] + 0.5, copy_of(real, rng), rows[2] + 0.3)
    assert [update.keep for update in updates] == [True, True, False, True]
    assert (updates[2].disqualified, updates[2].status) == ({"step 2": "copies"}, "regressed")


def test_after_noise_the_least_flawed_is_kept_until_a_sound_one_comes(rng):
    real, noise, sound = rng.normal(size=(3, 200, 32))
    updates = followed(
        real, noise + 2, copy_of(real, rng), copy_of(real, rng, 0.4) + 0.1, copy_of(real, rng), sound + 0.4
    )
    assert [update.keep for update in updates] == [True, True, True, False, True]
    scores = [np.float32(update.keep_score) for update in updates]
    assert (np.diff(scores) < 0).tolist() == [True, True, False, True]


def test_twins_in_a_row_are_a_collapse_unless_the_run_began_with_them(rng):
    real, sound, *clips = rng.normal(size=(4, 200, 32))
    clips = [rows[:40].repeat(5, 0) + 0.02 * rng.normal(size=(200, 32)) for rows in clips]
    assert followed(real, sound, clips[0])[1].collapsed == ["repeats"]
    assert [update.collapsed for update in followed(real, *clips)] == [[], []]


def test_a_checkpoints_twins_do_not_lower_its_distance(rng):
    real = rng.normal(size=(200, 64))
    loose = 0.66 * rng.normal(size=(15, 64))[rng.integers(15, size=200)] + 0.75 * rng.normal(size=(200, 64))
    (found,), (plain,) = (followed(real, loose, independent=off) for off in (False, True))
    assert found.design.origins == {"the checkpoint": "twins"}
    assert found.distance == pytest.approx(plain.distance, rel=1e-3)


def test_track_tests_for_copies_of_the_training_set(tmp_path, cli):
    real, train = (
        write_images(tmp_path / "real", noise_images(60, 0)),
        write_images(tmp_path / "train", noise_images(60, 1)),
    )
    write_images(tmp_path / "run" / "step1", noise_images(60, 2) // 8 * 7)
    write_images(tmp_path / "run" / "step2", noise_images(60, 1))
    command = ["track", real, tmp_path / "run", "--extractor", "pixels:8"]
    assert cli(*command).out.startswith("Keep step 2")
    text = cli(*command, "--train", train, "--report", tmp_path / "run.html").out
    assert text.startswith("Keep step 1")
    assert "it copies real images from step 2 on" in text
    assert "copies real images, as in its sample" in (tmp_path / "run.html").read_text()
