import copy
import io
import json
import random
import re
from unittest import mock

import numpy as np
import pytest
import torch

import relfit
from relfit.demo import lsgan
from relfit.demo.folders import CHECKPOINTS
from relfit.exhibits.repeats import find_repeats
from tests.helpers import assert_holds_level, noise_images

SHIFTS = [2, 1, 1, 0.3, 1.5, 0.3, 0.3]
STATUSES = ["first", "improved", "unchanged", "improved", "regressed", "unchanged", "unchanged"]


@pytest.fixture
def real(rng):
    return rng.normal(size=(400, 3))


def shifted(shift):
    return lambda count: torch.randn(count, 3) + shift


def test_decisions(real, rng):
    monitor = relfit.Monitor(real)
    assert (monitor.keep_step, monitor.should_stop(1)) == (None, False)
    updates = [monitor.update(rng.normal(shift, 1, (400, 3)), step=10 * i) for i, shift in enumerate(SHIFTS)]
    assert [update.status for update in updates] == STATUSES
    assert [update.threshold for update in updates[1:4]] == pytest.approx([0.05 / 2, 0.05 / 6, 0.05 / 12])
    closest = min(updates, key=lambda update: update.distance)
    assert (monitor.keep_step, updates[-1].keep_score) == (closest.step, pytest.approx(closest.distance))
    assert json.loads(json.dumps(monitor.history, allow_nan=False))[4]["status"] == "regressed"


def test_an_update_is_the_relative_test(real, rng):
    first, second = rng.normal(0.3, 1, (2, 200, 3))
    monitor, buffer = relfit.Monitor(real, metric="kid", planned_updates=2), torch.tensor(first)
    assert monitor.update(buffer).distance == pytest.approx(relfit.kid(first, real))
    update = monitor.update(buffer.copy_(torch.tensor(second)))
    assert (update.pvalue, update.threshold) == pytest.approx((relfit.rel_kid(first, second, real).pvalue, 0.05))
    with pytest.warns(relfit.InputWarning, match="past its 2 planned"):
        monitor.update(second)


def test_equal_checkpoints_rarely_raise_a_flag(digits, rng):
    model = digits.features[digits.labels != 3]

    def stays_quiet():
        monitor = relfit.Monitor(rng.choice(digits.features, 60), progress=False)
        return all(monitor.update(rng.choice(model, 60)).status in ("first", "unchanged") for _ in range(15))

    assert_holds_level(float(stays_quiet()) for _ in range(60))


def test_a_sampling_function_is_paired_and_so_sees_more(real):
    monitor = relfit.Monitor(real)
    updates = [monitor.update(shifted(shift)) for shift in (0.5, 0.5, 0.49)]
    assert [(u.status, u.paired) for u in updates[1:]] == [("unchanged", True), ("improved", True)]
    assert updates[1].difference == 0


def test_the_demos_checkpoints_show_progress(digits):
    monitor = relfit.Monitor(digits.images[::10], latent_shape=lsgan.LATENT_SIZE, value_range=(-1, 1))
    statuses = [monitor.update(lsgan.load_generator(CHECKPOINTS[name])).status for name in ("early", "late", "early")]
    assert statuses == ["first", "improved", "regressed"]


@pytest.mark.parametrize("stop", [0, 1, 4])
def test_a_resumed_run_decides_as_an_unbroken_one(real, stop):
    unbroken, before, after = relfit.Monitor(real, rng=5), relfit.Monitor(real, rng=5), relfit.Monitor(real.copy())
    for monitor, shifts in [(unbroken, SHIFTS), (before, SHIFTS[:stop]), (after, SHIFTS[stop:])]:
        if monitor is after:
            torch.save(before.state_dict(), file := io.BytesIO())
            after.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for shift in shifts:
            monitor.update(shifted(shift))
    for resumed, expected in zip(after.history, unbroken.history, strict=True):
        # The reference's own term is found anew, as a difference of two sums, so a distance's last bit may differ.
        distances = {
            key: pytest.approx(expected[key], rel=0, abs=1e-15)
            for key in ("distance", "difference", "stderr")
            if expected[key] is not None
        }
        pvalue = expected["pvalue"] and pytest.approx(expected["pvalue"], rel=1e-11, abs=0)  # which magnifies that bit
        assert resumed == expected | distances | {"pvalue": pvalue}


def test_a_foreign_state_is_refused(real):
    state = relfit.Monitor(real).state_dict()
    for reference, stored, message in [
        (real + 0.1, state, "another reference"),
        (real, state | {"format": 3}, "format 3"),
        (real, {"format": 1}, "incomplete"),
    ]:
        with pytest.raises(relfit.InputError, match=message):
            relfit.Monitor(reference).load_state_dict(stored)


@pytest.mark.parametrize("through_closure", [False, True])
def test_training_is_left_untouched(digits, through_closure):
    generator = lsgan.generator()
    generator[5].eval()
    generator(torch.randn(2, lsgan.LATENT_SIZE)).sum().backward()

    def snapshot():
        tensors = [*generator.state_dict().values(), *(p.grad for p in generator.parameters()), torch.get_rng_state()]
        modes = [module.training for module in generator.modules()]
        settings = torch.is_autocast_enabled("cpu"), torch.is_grad_enabled(), torch.get_float32_matmul_precision()
        numpy_state = np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002
        return [t.flatten()[:500].tolist() for t in tensors], modes, settings, random.getstate(), numpy_state

    def closure(count):
        return generator(torch.randn(count, lsgan.LATENT_SIZE) + 0 * random.random() * np.random.rand())  # noqa: NPY002

    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            before = copy.deepcopy(snapshot())
            monitor = relfit.Monitor(
                digits.images[::100], value_range=(-1, 1), latent_shape=None if through_closure else 62
            )
            monitor.update(closure if through_closure else generator)
            assert snapshot() == before
            assert generator[0](torch.randn(2, lsgan.LATENT_SIZE)).requires_grad
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore:Using `torch.compile")
def test_a_compiled_generator_is_sampled_in_eval_mode_too(real):
    generator = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3))
    compiled = torch.compile(generator, backend="eager")
    compiled(torch.randn(100, 2))
    monitor = relfit.Monitor(real, latent_shape=2)
    assert monitor.update(lambda latents: compiled(latents)).distance == monitor.update(generator).distance
    assert (generator[1].num_batches_tracked, generator[1].training) == (1, True)


def test_missing_weights_fail_at_set_up(real):
    with pytest.raises(relfit.InputError, match="facebook/dinov2-small"):
        relfit.Monitor(noise_images(30))
    with pytest.raises(relfit.InputError, match="Inception weights"):
        relfit.Monitor(real, extractor="inception")


def test_a_bad_update_changes_nothing(real):
    monitor = relfit.Monitor(real)
    monitor.update(real + 1)
    for samples, message in [
        (real * np.nan, "step 1: 400 of 400 rows hold NaN"),
        (real[:5], "too few samples"),
        (real[:, :2], "number of features"),
        (lambda count: torch.ones(3, 3), "asked for 100 samples"),
        (torch.nn.Linear(2, 3), "latent_shape"),
    ]:
        with pytest.raises(relfit.InputError, match=message):
            monitor.update(samples)
    assert len(monitor.history) == 1


def test_an_extractor_that_trains_along_is_refused():
    network = torch.nn.Conv2d(3, 2, 8)
    monitor = relfit.Monitor(noise_images(30), extractor=network)
    torch.nn.init.ones_(network.bias)
    with pytest.raises(relfit.InputError, match="different extractors"):
        monitor.update(noise_images(30, 1))


def test_a_change_of_inferred_range_is_called_out(digits):
    monitor = relfit.Monitor(digits.images[:50])
    monitor.update(digits.images[50:100] / 255)
    with pytest.warns(relfit.InputWarning, match=r"read as \[0, 1\] before"):
        monitor.update(digits.images[50:100] / 127.5 - 1)


@pytest.mark.parametrize(("planned", "thresholds"), [(5, [0.05] * 4), (None, [0.1, 0.2 / 6, 0.2 / 12, 0.01])])
def test_alpha_is_shared_among_the_tests_of_a_run(real, planned, thresholds):
    monitor = relfit.Monitor(real, alpha=0.2, planned_updates=planned)
    assert [monitor.update(real + 1).threshold for _ in range(5)][1:] == pytest.approx(thresholds)


def test_a_flag_needs_the_share_of_alpha_and_not_the_whole(real, rng):
    first, second = rng.normal(0.5, 1, (200, 3)), rng.normal(0.3, 1, (200, 3))
    pvalue = relfit.rel_kid(first, second, real).pvalue
    for planned, status in [(2, "improved"), (3, "unchanged")]:
        monitor = relfit.Monitor(real, metric="kid", alpha=1.5 * pvalue, planned_updates=planned)
        monitor.update(first)
        assert monitor.update(second).status == status


def test_the_monitors_latents_are_not_paired_with_the_users(real):
    monitor = relfit.Monitor(real, paired=True)
    monitor.update(shifted(0))
    assert [monitor.update(samples).paired for samples in (real + 1, shifted(1))] == [False, True]


def test_a_failed_checkpoint_is_recorded_and_spends_none_of_alpha(digits):
    monitor = relfit.Monitor(digits.images[::100], value_range=(0, 1), tolerate_failures=True)
    sound = digits.images[1::100] / 255
    with pytest.warns(relfit.InputWarning, match="has failed") as caught:
        updates = [monitor.update(each) for each in (sound * np.nan, sound, sound * 40, sound)]
    failures = [str(each.message) for each in caught if "has failed" in str(each.message)]
    assert len(failures) == 2
    assert failures[0].startswith("The checkpoint at step 0 has failed, and was not judged.")
    assert "image 0 has NaN or infinite pixels" in failures[0]
    assert [(u.status, u.keep_step) for u in updates] == [
        ("failed", None),
        ("first", 1),
        ("failed", 1),
        ("unchanged", 1),
    ]
    assert (updates[3].threshold, updates[2].keep_score) == (0.025, updates[1].keep_score)
    assert (str(updates[2]), updates[2].scalars()["relfit/status"]) == ("step 2: failed", -2)
    assert [(u.keep, u.keep_step) for u in updates] == [(False, None), (True, 1), (False, 1), (False, 1)]
    assert set(updates[0].scalars()) == set(updates[1].scalars())
    monitor.load_state_dict(monitor.state_dict())
    assert json.loads(json.dumps(monitor.history, allow_nan=False))[0]["distance"] is None
    with pytest.raises(relfit.InputError, match="too few samples"):
        monitor.update(sound[:5])


def test_named_checkpoints_of_one_step_compete(real):
    monitor = relfit.Monitor(real)
    for step, shifts in enumerate([{"raw": 2, "ema": 1}, {"raw": 1.5, "ema": 1}]):
        updates = [monitor.update(shifted(shift), step, name=name) for name, shift in shifts.items()]
    monitor.load_state_dict(monitor.state_dict())
    assert (monitor.keep_step, monitor.keep_name) == (0, "ema")
    assert re.fullmatch(r"step 1 \(raw\): keep step 0 \(ema\) \(distance .*; regressed, p = .*\)", str(updates[0]))
    assert "Keep step 0 (ema)." in monitor.to_html()


@pytest.mark.parametrize("kind", [torch.tensor, np.array, lambda labels: list(map(str, labels))])
@pytest.mark.parametrize("latent_shape", [None, 3])
def test_a_function_gets_its_batch_of_the_conditions(real, kind, latent_shape):
    labels, given = [row % 4 for row in range(50)], []

    def sample(*arguments):
        given.append(arguments)
        return torch.randn(len(arguments[-1]), 3)

    monitor = relfit.Monitor(real, conditions=kind(labels), latent_shape=latent_shape, sample_batch_size=20)
    assert monitor.update(sample).count == 50
    assert [len(each) for each in given] == [2 if latent_shape else 1] * 3
    assert [int(label) for each in given for label in each[-1]] == labels
    assert monitor.update(sample).paired


def test_conditions_are_checked(real):
    prompts = [f"prompt {row // 4}" for row in range(60)]
    for options, message in [
        ({"conditions": "a cat"}, "one for each"),
        ({"conditions": prompts, "sample_count": 30}, "60 conditions"),
    ]:
        with pytest.raises(relfit.InputError, match=message):
            relfit.Monitor(real, **options)
    first, second = (relfit.Monitor(real, conditions=torch.arange(30) + start) for start in (0, 1))
    first.update(lambda labels: torch.randn(len(labels), 3))
    second.load_state_dict(first.state_dict())
    assert not second.update(lambda labels: torch.randn(len(labels), 3)).paired


def test_a_lasting_flaw_is_reported_once_whatever_its_figures_and_after_resuming(rng):
    real, *samples = rng.normal(size=(4, 100, 2))
    monitor, resumed = relfit.Monitor(real, independent=True), relfit.Monitor(real)
    with pytest.warns(relfit.InputWarning, match="the checkpoint: 30 of 130 samples are exact duplicates"):
        monitor.update(np.concatenate([samples[0], samples[0][:30]]))
    monitor.update(np.concatenate([samples[1], samples[1][:40]]))
    resumed.load_state_dict(monitor.state_dict())
    resumed.update(np.concatenate([samples[2], samples[2][:50]]))
    assert len(resumed.state_dict()["warnings"]) == 1
    resumed.update(np.concatenate([samples[2], real[:5]]))
    assert "shares 5 identical samples" in resumed.state_dict()["warnings"][1]


def test_the_galleries_allow_for_the_pairs_that_the_run_could_have_picked(rng):
    real, best, rival, *others = rng.normal(size=(5, 300, 2))

    def pvalue(*checkpoints):
        monitor = relfit.Monitor(real)
        for samples in checkpoints:
            monitor.update(samples)
        exhibits = monitor._session.judge.exhibits(monitor._run.kept, monitor._run.rival)
        return min(gallery.pvalue for gallery in exhibits.galleries.values())

    expected = 6 * pvalue(best, rival + 1)
    assert pvalue(best, others[0] + 2, others[1] + 2, rival + 1) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(("planned", "shares"), [(None, [1 / 2, 1 / 6, 1 / 12]), (11, [1 / 10] * 3)])
def test_the_search_for_repeats_spends_alpha_over_the_updates(planned, shares, rng):
    real, samples = rng.normal(size=(2, 100, 4))
    monitor = relfit.Monitor(real, planned_updates=planned)
    with mock.patch("relfit.exhibits.screening.find_repeats", wraps=find_repeats) as search:
        for _ in shares:
            monitor.update(samples)
    assert [call.args[2].alpha / 0.05 for call in search.call_args_list] == pytest.approx(shares)
