"""Judging a run from its files."""

import json
import os
import signal
import time

import numpy as np
import pytest
from PIL import Image

import relfit
from tests.children import Child, forks, run_module
from tests.helpers import assert_holds_level, noise_images, write_images


def run_of(shifts, rng, *, fixed=False, count=200):
    latents = rng.normal(size=(count, 4))
    return {
        10 * step: (latents if fixed else rng.normal(size=(count, 4))) + shift for step, shift in enumerate(shifts, 1)
    }


@pytest.fixture
def real(rng):
    return rng.normal(size=(400, 4))


def flat(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("fixed", [False, True])
def test_it_is_the_monitor_with_pairs_where_the_features_show_them(fixed, real, rng):
    run = run_of([1, 0.5, 0.02, 0.025, 0.6], rng, fixed=fixed)
    result, monitor = relfit.track(run, real), relfit.Monitor(real, paired=fixed, planned_updates=5)
    assert result.checkpoints == [monitor.update(samples, step) for step, samples in run.items()]
    assert (result.keep_step, result.paired, "fixed latents, so" in flat(result)) == (monitor.keep_step, fixed, fixed)
    assert (result.unbeaten, result.warnings) == ([30, 40], [])


def test_one_difference_must_hold_among_all_the_pairs_and_the_others_among_the_rivals(real, rng):
    def unbeaten(run, factor):
        pvalue = relfit.rel_mmd(run[10], run[20], real, kernel=kernel).pvalue
        return relfit.track(run, real, alpha=factor * pvalue, kernel="plain").unbeaten

    kernel = relfit.Gaussian(relfit.Monitor(real, kernel="plain").state_dict()["rules"]["bandwidths"])
    run = run_of([0.2, 0.45], rng)
    run |= {30: rng.permutation(run[10]) + 0.001, 40: rng.permutation(run[10]) + 0.002}
    assert [unbeaten(run, factor) for factor in (5.9, 6.1)] == [[10, 20, 30, 40], [10, 30, 40]]
    run[40] += 1
    assert [unbeaten(run, factor) for factor in (2.9, 3.1)] == [[10, 20, 30], [10, 30]]


@pytest.mark.parametrize(
    ("shifts", "course"),
    [
        (np.linspace(1.5, 0.3, 12), "gaining"),
        (np.linspace(0.3, 0.8, 12), "worsening"),
        (0.5 + 0.001 * (np.arange(12) % 2), "levelled off"),
        (0.5 + 0.2 * (np.arange(12) % 2), "unclear"),
        ([*np.linspace(1.5, 0.5, 8), *[0.5] * 4], "levelled off"),
        ([*np.linspace(2, 0.5, 20), 0.5, 0.5, 0.5, 0.5], "levelled off"),  # its gain has ended within the last third
        ([0.1, *np.linspace(1.5, 0.5, 11)], "unclear"),  # it falls, but not to where it had been
    ],
)
def test_the_course_of_a_run(shifts, course, real, rng):
    assert relfit.track(run_of(shifts, rng, fixed=True), real).course == course


def test_a_flat_run_on_drifting_latents_is_seldom_gaining_or_worsening(real, rng):
    def course():
        latents, run = rng.normal(size=(40, 4)), {}
        for step in range(5):
            run[step] = latents + 0.3
            latents = np.cos(0.1) * latents + np.sin(0.1) * speeds
        return relfit.track(run, real[:100]).course

    courses = []
    for _ in range(20):
        speeds = rng.normal(size=(40, 4))  # each latent moves on steadily, so the distances lie on a smooth line
        courses.append(course())
    assert_holds_level(float(course not in ("gaining", "worsening")) for course in courses)


def test_scattered_ties_are_told_in_a_sentence(real, rng):
    result = relfit.track(run_of([0, 2] * 10, rng, count=40), real)
    assert "9 other checkpoints cannot be told from it. They are scattered from step" in flat(result)


@pytest.mark.parametrize("fixed", [False, True])
def test_checkpoints_of_sixteen_samples_are_pooled(fixed, real, rng):
    run = run_of([2.5, 2, 2, 0.01, 0, 1.5, 1.5], rng, fixed=fixed, count=16)
    result = relfit.track(run, real)
    assert [(update.step, update.count, update.collapsed.count("repeats")) for update in result.checkpoints] == [
        (step, 32, 0) for step in (30, 50, 70)
    ]
    assert (result.keep_step, result.pooled, "3 pools of 2 neighbouring" in flat(result)) == (50, 2, True)
    assert (result.warnings, list(result.design.groups.values()), list(result.design.found)) == ([], [16], [])
    with pytest.raises(relfit.InputError, match="setting 10 has 16, like the others"):
        relfit.track(run, real, sweep=True)


def test_a_checkpoint_that_cannot_be_read_is_passed_over_unless_most_cannot(real, rng):
    run = run_of([1, 0.5, 0.2], rng)
    result = relfit.track(run | {15: np.zeros((200, 5))}, real)
    assert (result.keep_step, "Not judged: step 15." in flat(result), "features" in result.warnings[0]) == (
        30,
        True,
        True,
    )
    with pytest.raises(relfit.InputError, match="features"):
        relfit.track(run | dict.fromkeys([40, 50, 60], np.zeros((200, 5))), real)


def test_a_lost_class_and_a_collapse_are_named_with_their_steps(digits):
    real, rows = np.split(np.random.default_rng(0).permutation(5000), [1500])
    rows = dict(enumerate(np.split(rows, 5), 1))
    rows[3], rows[5] = rows[3][digits.labels[rows[3]] != 7], rows[5][digits.labels[rows[5]] == 0]
    run = {step: digits.features[own] for step, own in rows.items()} | {6: np.full((30, 10), np.nan)}
    result = relfit.track(run, digits.features[real], labels={"reference": digits.labels[real]})
    assert "The run has collapsed: its variety has halved from step 5 on." in flat(result)
    assert "Lost for a while: the class 7 (step 3)." in flat(result)
    assert (result.unbeaten, result.checkpoints[-1].status) == ([1, 2, 4], "failed")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["checkpoints"][2]["lost"] == ["7"]


def test_a_doubt_about_one_early_checkpoint_is_no_warning(real, rng):
    run = run_of([1, 0.5, 0], rng)
    assert relfit.track(run | {10: run[10][:100].repeat(2, 0)}, real).warnings == []
    shared = relfit.track(run | {30: np.concatenate([real[:20], run[30]])}, real).warnings
    assert shared[0].startswith("step 30 shares 20 identical samples")


def test_a_sweep_speaks_of_no_training(real, rng, cli, tmp_path):
    np.save(tmp_path / "real.npy", real)
    for value, samples in zip((1.5, 3, 7.5), run_of([1, 0.6, 0.2], rng).values(), strict=True):
        (tmp_path / "sweep").mkdir(exist_ok=True)
        np.save(tmp_path / "sweep" / f"cfg{value}.npy", samples)
    command = ["track", tmp_path / "real.npy", tmp_path / "sweep"]
    text = cli(*command, "--report", tmp_path / "sweep.html", "--plot", tmp_path / "plot.svg").out
    assert text.startswith(f"The best is cfg 7.5: {tmp_path / 'sweep' / 'cfg7.5.npy'}")
    assert "at the edge of the sweep, so a higher value may be better still" in flat(text)
    assert ">cfg</text>" in (tmp_path / "plot.svg").read_text()
    page = (tmp_path / "sweep.html").read_text().partition("<main>")[2]
    assert [word for word in ("checkpoint", "training", " run") if word in text + page] == []
    assert cli(*command, "--no-sweep").out.startswith("Keep step 7.5")
    assert cli(*command, "--format", "csv").out.count("\n") == 4
    assert r"\textbf{7.5}" in cli(*command, "--format", "latex").out
    assert "suffix" in cli(*command, "--plot", tmp_path / "plot.gif", code=2).err


def test_a_hundred_grids_fit_on_a_screen_and_in_three_megabytes(tmp_path, monkeypatch):
    """Noise is what compresses worst. Ten checkpoints stand for a hundred."""
    real = write_images(tmp_path / "real", noise_images(50, side=96))
    (tmp_path / "run").mkdir()
    for step in range(11):
        grid = noise_images(25, step + 1, side=96).reshape(5, 5, 96, 96, 3).swapaxes(1, 2).reshape(480, 480, 3)
        Image.fromarray(grid).save(tmp_path / "run" / f"fakes{step:06}.bmp")
    result, few = (relfit.track(tmp_path / "run" / each, real, extractor="pixels:2") for each in ("", "*[01].bmp"))
    assert (result.tile, result.checkpoints[0].count, len(str(result).splitlines()) <= 20) == ((96, 96), 25, True)
    size, base = len(result.to_html()), len(few.to_html())
    assert base + (size - base) / 8 * 97 < 3e6


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@forks
def test_watching_a_writer_in_another_process(tmp_path, cache_folder, monkeypatch):
    real, run, report = write_images(tmp_path / "real", noise_images(40)), tmp_path / "run", tmp_path / "run.html"
    command = ["relfit", "track", real, run, "--extractor", "pixels:2", "--report", report, "--watch"]
    watcher = Child(run_module, *command)

    def has(step):
        return report.exists() and f"<b>step {step}</b>" in report.read_text()

    for step in (1, 2):
        write_images(run / f"checkpoint-{step}", noise_images(30, step) // (4 - step))
    wait_for(lambda: has(2))
    write_images(run / "checkpoint-3", noise_images(30, 3)[:25])
    time.sleep(3)
    assert not has(3)
    write_images(run / "checkpoint-3", noise_images(30, 3)[25:], first=25)
    wait_for(lambda: has(3))
    os.kill(watcher.process.pid, signal.SIGINT)
    ended = watcher.finish()
    lines = ended.stdout.splitlines()
    assert [line.partition(":")[0] for line in lines[:4]] == ["step 1", "step 2", "step 3", "Keep step 3"]
    assert (ended.returncode, "with 30 samples each" in flat(ended.stdout)) == (0, True)
    monkeypatch.setattr("feature_extractors.networks.pixels.Pixels.preprocess", None)
    assert relfit.track(run, real, extractor="pixels:2").keep_step == 3


def test_a_checkpoint_that_has_lost_more_is_beaten_though_its_distance_ties(real, rng):
    run = run_of([0.3], rng)
    run[20] = run[10][:100].repeat(2, axis=0)
    result = relfit.track(run, real)
    assert (result.checkpoints[1].status, result.checkpoints[1].collapsed) == ("regressed", ["repeats"])
    assert result.unbeaten == [10]


def test_the_seed_does_not_sway_a_run_with_a_small_reference(rng):
    real, run = rng.normal(size=(128, 4)), run_of([0.5, 0.3, 0.31], rng, count=128)
    first, second = (relfit.track(run, real, rng=seed).checkpoints for seed in (1, 2))
    for ours, theirs in zip(first, second, strict=True):
        assert ours.distance == pytest.approx(theirs.distance)
        assert [value for value, _ in ours.amounts.values()] == pytest.approx(
            [value for value, _ in theirs.amounts.values()]
        )
