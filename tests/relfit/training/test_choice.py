"""The checkpoint to keep, and when to stop."""

import warnings

import numpy as np
import pytest
from scipy import stats

import relfit
from relfit.core.veto import Figure
from relfit.training.choice import Trend, outlook_of, with_choice
from relfit.training.history import Update


def run_of(distances, name=lambda step: None, **by_step):
    """Updates that prove nothing, with a standard error of 0.01. None stands for a failure."""
    updates = []
    for step, distance in enumerate(distances):
        fields = {key: values[step] for key, values in by_step.items()} | {"step": step, "name": name(step)}
        status = "failed" if distance is None else "unchanged" if step else "first"
        fields = {"status": status, "distance": distance, "count": 500} | fields
        update = Update(**fields, figures={"distance": Figure(distance, 0.01)})
        updates.append(update if distance is None else with_choice(update, updates, 0.05))
    return updates


def first_stop(updates, patience):
    return next((each.step for each in updates if outlook_of(updates[: each.step + 1], patience).should_stop), None)


def test_the_lowest_distance_is_kept_and_the_score_falls_only_then():
    updates = run_of([0.5, 0.4, 0.45, 0.4, 0.39, 0.39 - 1e-12])
    assert [each.keep_step for each in updates] == [0, 1, 1, 1, 4, 4]
    assert [each.keep for each in updates[1:]] == list(np.diff([np.float32(each.keep_score) for each in updates]) < 0)


@pytest.mark.parametrize("flaw", [{"lost": [[], ["7"], ["7"]]}, {"collapsed": [[], ["variety"], ["variety"]]}])
def test_a_flawed_checkpoint_must_be_twice_as_close(flaw):
    assert [each.keep for each in run_of([0.4, 0.21, 0.18], **flaw)] == [True, False, True]
    assert [each.keep for each in run_of([0.001, -0.005, 0], **flaw)] == [True, False, False]


@pytest.mark.parametrize(("count", "risk"), [(5, 0.01), (12, 0.05)])
def test_the_bound_on_the_gain_is_that_of_a_regression(count, risk, rng):
    values = rng.normal(size=count)
    line = stats.linregress(np.arange(count), values)
    expected = (count - 1) * (-line.slope + stats.t.isf(risk, count - 2) * line.stderr)
    assert Trend(values, 0.1).gain.high == pytest.approx(expected)


def test_a_flat_run_stops_but_never_before_its_patience_is_spent():
    assert [first_stop(run_of([1.0] * 12), patience) for patience in (1, 3, 7)] == [2, 3, 7]
    closer_but_not_kept = ["first", *["improved"] * 11]
    assert first_stop(run_of([1.0] * 12, status=closer_but_not_kept), 4) == 4
    assert first_stop(run_of([1.0] * 3 + [0.999] * 9), 4) == 7


def test_a_run_goes_on_while_it_gains_behind_a_lucky_checkpoint():
    assert first_stop(run_of([0.1, *0.9 ** np.arange(20)]), 3) is None
    assert first_stop(run_of([0.1, *0.995 ** np.arange(20)]), 3) == 3


def test_every_name_must_be_over():
    distances = np.stack([np.full(15, 0.1), 0.9 ** np.arange(15)], 1).flatten()
    assert first_stop(run_of(distances, name=lambda step: ["raw", "ema"][step % 2]), 4) is None


def test_a_run_goes_on_while_it_learns_its_prompts():
    """It has learnt them at step 10, and by step 19 the later half of the run is flat."""
    assert 15 < first_stop(run_of([1.0] * 30, following=np.minimum(0.06 * np.arange(30), 0.6)), 3) <= 19


def test_a_run_that_only_fails_stops():
    assert first_stop(run_of([1.0, 0.5, None, None, None]), 2) == 3


def test_a_bend_is_not_taken_for_noise():
    updates = run_of(np.abs(np.arange(60) - 30) / 30 + 0.3)
    assert not any(outlook_of(updates[:count], 5).warning for count in range(1, 61))
    assert 35 < first_stop(updates, 5) < 45


def test_too_few_samples_are_told_once(rng):
    monitor = relfit.Monitor(rng.normal(size=(200, 4)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(30):
            monitor.update(rng.normal(0.3, 1, (25, 4)))
            monitor.should_stop(3)
    (text,) = (str(each.message) for each in caught)
    assert "cannot tell whether the run is still gaining" in text
    assert "25 samples are too few" in text


def test_a_slow_gain_is_kept_and_not_stopped(rng):
    """At each step five more of 500 samples come right, which a test can prove only over several steps."""
    real, samples = rng.normal(size=(2, 500, 4))
    monitor = relfit.Monitor(real, paired=True)
    for step in range(12):
        monitor.update(samples + 2 * (np.arange(500) < 250 - 5 * step)[:, None])
        assert (monitor.should_stop(2), monitor.keep_step) == (False, step)
    assert [row["status"] for row in monitor.history].count("unchanged") > 6


def test_following_half_as_well_counts_as_being_twice_as_far():
    updates = run_of([0.09, 0.19, 0.17, 0.18], following=[0.5, 0.98, 1.0, 1.2])
    assert [each.keep for each in updates] == [True, False, True, False]
    assert [each.keep for each in run_of([-0.001] * 3, following=[-0.1, 0.5, 0.9])] == [True] * 3


@pytest.mark.parametrize(("distance", "kept"), [(0.991, 0), (0.989, 1)])
def test_a_quarter_of_the_samples_must_be_a_standard_error_closer(distance, kept):
    assert run_of([1, distance], count=[400, 100])[-1].keep_step == kept
    assert run_of([distance, 1], count=[100, 400])[-1].keep_step == 1 - kept


def test_an_update_is_tested_against_the_kept_checkpoint_which_was_picked(rng):
    real, *samples = rng.normal(size=(5, 300, 3))
    monitor = relfit.Monitor(real, metric="kid")
    run = [samples[0] + 0.5, samples[0][::-1] + 0.49, samples[1] + 0.7, samples[2] + 0.2]
    _, lucky, further, closer = map(monitor.update, run)
    assert (lucky.keep, lucky.status, "unchanged" in str(lucky)) == (True, "unchanged", False)
    assert further.pvalue == pytest.approx(2 * relfit.rel_kid(run[1], run[2], real).pvalue)
    assert closer.pvalue == pytest.approx(relfit.rel_kid(run[1], run[3], real).pvalue)
    assert "step 3 [keep]" in monitor.to_html()
