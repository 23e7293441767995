"""What the monitor says of realism, variety, repeats, lost kinds and prompts."""

import io
import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import relfit
from feature_extractors import FeatureSet
from relfit.core.veto import Figure
from relfit.exhibits.single_model import ModelReport
from relfit.training.checkpoint import Checkpoint
from relfit.training.falls import could_show_a_loss, find_fall, has_fallen
from relfit.training.history import Loss, Strip, Update
from relfit.training.watch import Album, Kinds, Subject, Watch, has_lost_more
from tests.helpers import assert_holds_level, write_images
from tests.relfit.workflows.test_prompts import PROMPTS, draw, encode

pytestmark = pytest.mark.filterwarnings("error::relfit.InputWarning")
CLASSES = np.arange(1000) % 5


def mixture(shares, rng, count=1000):
    return 6 * np.eye(5)[rng.choice(5, count, p=np.divide(shares, np.sum(shares)))] + rng.normal(size=(count, 5))


@pytest.fixture
def real(rng):
    return rng.permutation(CLASSES), rng.normal(size=(1000, 5))


def monitor_of(real, classes=True, **options):
    labels, noise = real
    return relfit.Monitor(6 * np.eye(5)[labels] + noise, labels={"reference": labels} if classes else None, **options)


def resumed(monitor, fresh):
    torch.save(monitor.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


def test_the_figures_are_those_of_diagnose(rng):
    real, model = mixture([1] * 5, rng, 300), mixture([3, 1, 1, 1, 0], rng, 300)
    update, diagnosis = relfit.Monitor(real).update(model), relfit.diagnose(model, real, progress=False)
    expected = diagnosis.realism.values["model"], diagnosis.variety.values["model"], diagnosis.repeats.share
    assert [update.scalars()[f"relfit/{key}"] for key in ("realism", "variety", "repeats")] == pytest.approx(expected)


def test_the_distances_error_is_its_spread(rng):
    """Near the data, the reference's own term cancels much of what its luck does to the rest."""
    monitors = (relfit.Monitor(rng.normal(size=(200, 2))) for _ in range(60))
    values, errors = np.transpose([each.update(rng.normal(0.3, 1, (400, 2))).figures["distance"] for each in monitors])
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)


def test_an_amount_from_like_samples_is_no_surer_than_a_count(real, rng):
    """Forty samples are all but the same, and a class is due eight of them."""
    with pytest.warns(relfit.InputWarning, match="repeats itself"):
        amount = monitor_of(real).update(6 * np.eye(5)[0] + 0.5 + rng.normal(size=(40, 5)) / 1e4).amounts["0"]
    assert amount.stderr == pytest.approx((amount.value / 8 / 2) ** 0.5)
    assert amount.value > 1


def test_an_amount_is_a_classes_share_over_that_of_the_data(real, rng):
    amounts = monitor_of(real).update(mixture([4, 3, 2, 1, 0], rng, 3000)).amounts
    assert [each.value for each in amounts.values()] == pytest.approx([2, 1.5, 1, 0.5, 0], rel=0.15, abs=0.02)


@pytest.mark.parametrize(
    ("now", "before", "fallen"),
    [
        ((0.1, 0.02), (0.7, 0.05), True),
        ((0.4, 0.02), (0.7, 0.02), False),  # not halved
        ((0.1, 0.1), (0.7, 0.1), False),  # not shown
        ((0.03, 0.001), (0.08, 0.001), False),  # never there
        ((0.6, 0.02), (3, 0.02), False),  # a surplus that has ended
        ((0.4, 0.15), (4, 0.1), False),  # and one whose end is all that is shown
    ],
)
def test_what_counts_as_a_fall(now, before, fallen):
    assert has_fallen(Figure(*now), [Figure(*before)], 5) == fallen


def lost_after(*earlier, now, **last):
    """The kinds that are lost, of two with these amounts. The update has a threshold of 0.004."""
    reference = torch.eye(2).repeat(15, 1)
    watch = Watch(Kinds.of(reference, ["a", "b"] * 15, None), FeatureSet(reference), 0.004)
    plain = {"step": 0, "status": "unchanged", "distance": 1, "count": 1000}
    plain |= {"figures": {"distance": Figure(1, 1)}}
    *before, update = (Update(**plain, amounts=dict.fromkeys("ab", Figure(*each))) for each in (*earlier, now))
    before[-1] = replace(before[-1], **last)
    album = Album({Subject(None, True, name): Strip("step 0", []) for name in "ab"})
    album = replace(album, losses=dict.fromkeys(album.peaks, Loss("", [])))
    return watch.review(
        update,
        Checkpoint(0, reference, {}, None),
        ModelReport(findings=[], repeats=SimpleNamespace(rejected=False)),
        before,
        album,
    )[0].lost


def test_the_threshold_is_divided_among_the_kinds_and_the_earlier_updates():
    """Two of each leave 0.001, which takes 3.09 standard errors."""
    earlier = (0.8, 0.2), (0.5, 0.2)
    assert [lost_after(*earlier, now=(0.8 - 0.2 * errors, 0)) for errors in (3.05, 3.15)] == [[], ["a", "b"]]


def test_a_loss_lasts_without_new_proof():
    assert lost_after((0.8, 0.2), (0.1, 0), now=(0.35, 0), lost=["a"]) == ["a"]


def test_a_checkpoint_that_repeats_itself_sets_no_standard():
    assert lost_after((0.05, 0), (3, 0), now=(0.05, 0), collapsed=["repeats"]) == []


@pytest.mark.parametrize("classes", [True, False])
def test_a_lost_class_is_told_once_and_is_not_kept(real, classes, rng):
    """The later checkpoints are closer, because the first has too many of one class."""
    monitor = monitor_of(real, classes)
    first = monitor.update(mixture([3.7, 1, 1, 1, 1], rng, 4000), 9000)
    told = "the class 3: it draws 0.0" if classes else r"kind \d+, of real images like row \d+: it draws"
    with pytest.warns(relfit.InputWarning, match=f"step 9500 has lost {told}.* down from 0.[5-8].* at step 9000"):
        second = monitor.update(mixture([1.9, 1, 1, 0, 1], rng, 4000), 9500)
    monitor = resumed(monitor, monitor_of(real if classes else [each[::-1] for each in real], classes))
    third, fourth = (monitor.update(mixture(shares, rng, 4000)) for shares in ([1.9, 1, 1, 0, 1], [1] * 5))
    assert (second.distance < first.distance, second.keep, third.keep, fourth.keep) == (True, False, False, True)
    assert (first.lost, third.lost, fourth.lost) == ([], second.lost, [])
    assert second.scalars()["relfit/lost"] == len(second.lost)
    assert second.lost == ["3"] if classes else 2 <= len(second.lost) <= 6
    assert f"; lost {second.lost[0]}" in str(second)


def test_equal_checkpoints_lose_nothing(real, rng):
    def stays_whole():
        monitor = monitor_of(real)
        with warnings.catch_warnings(action="ignore"):
            return not any(monitor.update(mixture([1] * 5, rng, 30)).flaws for _ in range(10))

    assert_holds_level(float(stays_whole()) for _ in range(20))


def test_more_samples_are_no_loss(rng):
    """Balls that are due five of 2,000 samples would be too small for these rough ones."""
    flat = np.repeat([1, 0], [2, 6])
    monitor = relfit.Monitor(rng.normal(size=(1200, 8)) * flat)
    few, many = (monitor.update(rng.normal(size=(count, 8)) * np.maximum(flat, 0.1)) for count in (60, 1200))
    assert (many.flaws, many.realism) == ([], pytest.approx(few.realism, abs=0.15))


def test_raw_weights_have_not_lost_what_only_their_average_had(real, rng):
    monitor = monitor_of(real)
    monitor.update(mixture([1] * 5, rng), 0, name="ema")
    assert monitor.update(mixture([1, 1, 1, 1, 0], rng), 0, name="raw").lost == []


def test_a_checkpoint_that_repeats_itself_is_told_and_not_kept(rng):
    real, sound = rng.normal(size=(2, 400, 8))
    monitor, few = relfit.Monitor(real), rng.normal(size=(150, 8))
    first = monitor.update(sound + 0.1)
    with pytest.warns(relfit.InputWarning, match="step 1 repeats itself: 9.% of its samples") as caught:
        update = monitor.update(few[rng.integers(150, size=400)] - few.mean(0) + real.mean(0))
    assert (len(caught), update.collapsed, update.distance < first.distance) == (1, ["repeats"], True)
    assert not update.keep


def test_a_collapse_of_variety_is_told_where_there_is_only_one_kind(rng):
    monitor = relfit.Monitor(rng.normal(size=(45, 3)))
    monitor.update(rng.normal(size=(45, 3)))
    with pytest.warns(relfit.InputWarning, match="step 1 has lost much of its variety: it is 0.[123]"):
        update = monitor.update(rng.normal(1.2, 0.4, (45, 3)))
    assert (update.collapsed, update.lost) == (["variety"], [])


def test_the_picture_and_the_size_of_the_state(digits, rng):
    real, rows = np.split(rng.permutation(5000), [1000])
    monitor = relfit.Monitor(digits.images[real], labels={"reference": digits.labels[real]}, progress=False)
    assert monitor.update(digits.images[rows[:1000]]).picture() is None
    with pytest.warns(relfit.InputWarning, match="lost the class 7"):
        update = monitor.update(without := digits.images[rows[digits.labels[rows] != 7][:1000]])
    assert (update.picture().shape, update.picture().dtype) == ((3 * 66, 150 + 5 * 66, 3), np.uint8)
    shown = [relfit.embed(np.stack(each.pictures), progress=False).argmax(1) == 7 for each in update.losses[0].strips]
    assert [each.mean() > 0.7 for each in shown] == [True, True, False]

    def size():
        torch.save(monitor.state_dict(), file := io.BytesIO())
        return file.tell()

    monitor.update(without)
    before = size()
    assert np.array_equal(monitor.update(without).picture(), update.picture())
    assert size() - before < 2000


@pytest.fixture
def captions(rng):
    return rng.choice(PROMPTS, 1000, replace=False).tolist()


def test_following_is_that_of_compare_and_the_critic_is_fitted_once(captions, rng, monkeypatch):
    real, asked, fits = draw(captions[:600], rng), captions[600:], []
    good, deaf = draw(asked, rng), draw(asked, rng, ignored=0.8)
    prompts = {"reference": captions[:600], "samples": asked}
    expected = relfit.diagnose(deaf, real, prompts={"reference": captions[:600], "model": asked}, text_encoder=encode)
    fit = relfit.discrepancies.critics_ratings.critics_without
    monkeypatch.setattr("relfit.discrepancies.critics_ratings.critics_without", lambda *a: fits.append(1) or fit(*a))
    monitor = relfit.Monitor(real, prompts=prompts, text_encoder=encode)
    assert monitor.update(good).following == pytest.approx(1, abs=0.1)
    with pytest.warns(relfit.InputWarning, match="step 1 has lost much of its following"):
        update = monitor.update(deaf)
    assert (update.scalars()["relfit/following"], fits) == (pytest.approx(expected.prompts.following["model"]), [1])
    again = resumed(monitor, relfit.Monitor(real, prompts=prompts, text_encoder=encode)).update(deaf)
    assert (again.following, again.collapsed) == (update.following, ["following"])


def test_the_conditions_are_the_prompts_and_repeated_ones_are_groups(captions, rng):
    real, asked = draw(captions[:600], rng), captions[600:650] * 4
    monitor = relfit.Monitor(real, conditions=asked, prompts={"reference": captions[:600]}, text_encoder=encode)
    assert monitor.update(lambda batch: draw(batch, rng)).following == pytest.approx(1, abs=0.2)
    assert len(set(monitor.state_dict()["rules"]["groups"]["samples"])) == 50


def test_prompts_beside_the_files_must_stay_the_same(captions, tmp_path, rng):
    def folder(name, texts):
        path = write_images(
            tmp_path / name, (128 + 12 * draw(texts, rng)).clip(0, 255).astype("u1").reshape(-1, 2, 2, 3)
        )
        for row, text in enumerate(texts):
            (path / f"{row:04}.txt").write_text(text)
        return path

    monitor = relfit.Monitor(folder("real", captions[:300]), prompts=True, text_encoder=encode, extractor="pixels:2")
    assert min(monitor.update(folder(name, captions[300:400])).following for name in "ab") > 0.7
    with pytest.raises(relfit.InputError, match="step 2 has other prompts"):
        monitor.update(folder("c", captions[400:500]))
    assert len(monitor.history) == 2


def test_a_blind_critic_gives_no_figure(captions, rng):
    prompts = {"reference": captions[:200], "samples": captions[200:300]}
    monitor = relfit.Monitor(rng.normal(size=(200, 12)), prompts=prompts, text_encoder=encode)
    with pytest.warns(relfit.InputWarning, match="cannot tell the captions"):
        assert math.isnan(monitor.update(rng.normal(size=(100, 12))).scalars()["relfit/following"])


def test_neighbours_are_pooled_where_one_checkpoint_shows_too_little():
    """Four of them halve the error, and make eight comparisons of seven. So 0.008 takes 3.09 standard errors."""
    for errors, pooled in [(3.0, None), (3.2, 4)]:
        before = [*[Figure(0.9, 2 * 0.9 / errors)] * 4, *[Figure(0, 0)] * 3]
        fall = find_fall(Figure(0, 0), before, 0.011, 4)
        assert (fall and fall.pooled) == pooled
    assert find_fall(Figure(0, 0), before, 0.011, 2) is None


def test_whether_a_loss_could_have_shown():
    sure, vague, unlearnt = ([Figure(*figure)] * 8 for figure in [(1, 0.1), (1, 0.35), (0.05, 0.001)])
    assert [could_show_a_loss(figures, 0.01, 1) for figures in (sure, vague, unlearnt)] == [True, False, False]
    assert could_show_a_loss(vague, 0.01, 4)


def test_a_slow_collapse_in_small_grids_is_found_and_a_short_run_gets_no_all_clear(real, rng):
    features, labels = 6 * np.eye(5)[real[0]] + real[1], real[0]
    run = {step: mixture([1, 1, 1, 1, step < 40], rng, 25) for step in range(64)}
    result = relfit.track(run, features, labels={"reference": labels})
    assert (result.checkpoints[-1].lost, result.checkpoints[39].lost) == (["4"], [])
    short = relfit.track({step: run[step] for step in range(3)}, features, labels={"reference": labels})
    assert short.losses() == ["No collapse was found, but these samples could not show the loss of a kind of image."]
    large = relfit.track(
        {step: mixture([1] * 5, rng, 1000) for step in range(3)}, features, labels={"reference": labels}
    )
    assert large.losses() == ["No collapse and no lost kind of image was found."]


def test_a_sweeps_winner_does_not_depend_on_the_order_of_its_settings(real, rng):
    """The closest setting lacks a class, which shows only beside another that has it."""
    features, labels = 6 * np.eye(5)[real[0]] + real[1], real[0]
    counts = [233, 233, 233, 233, 68], [372, 157, 157, 157, 157], [600, 100, 100, 100, 100]
    centres = (6 * np.eye(5).repeat(of_classes, 0) for of_classes in counts)
    settings = [rng.permutation(rows) + rng.normal(size=(1000, 5)) for rows in centres]
    for order in ([0, 1, 2], [2, 1, 0]):
        sweep = {value: settings[place] for value, place in enumerate(order)}
        result = relfit.track(sweep, features, labels={"reference": labels}, sweep=True)
        lacking = result.checkpoints[order.index(0)]
        assert (result.keep_step, lacking.lost, lacking.distance < result.keep.distance) == (1, ["4"], True)


def test_a_loss_beats_a_checkpoint_only_if_the_kept_one_is_shown_to_have_more():
    def update(amount, lost):
        amounts = {"a": Figure(amount, 0.05), "b": Figure(0.1, 0.05)}
        return Update(step=0, status="unchanged", distance=1, count=500, amounts=amounts, lost=lost)

    lacking = update(0.1, ["a", "b"])
    assert [has_lost_more(lacking, update(amount, ["b"]), 0.05) for amount in (0.22, 0.9)] == [False, True]


def test_the_references_folders_go_with_a_list_of_the_samples_labels(digit_folders, digits):
    unseen = np.sort(np.random.default_rng(0).permutation(5000)[-200:])
    made, asked = digits.images[unseen], digits.labels[unseen]
    for labels in ({"samples": asked}, {"samples": asked, "reference": "folders"}):
        monitor = relfit.Monitor(digit_folders / "real", labels=labels)
        monitor.update(made)
        with pytest.warns(relfit.InputWarning, match="has lost"):
            assert monitor.update(made[::-1]).status == "regressed"


def test_the_balls_of_few_samples_do_not_span_several_kinds(digits):
    """A ball that is due five of 25 samples would hold a fifth of all digits."""
    monitor = relfit.Monitor(digits.features[::2], labels={"reference": digits.labels[::2]}, independent=True)
    others = digits.features[1::2][digits.labels[1::2] != 4]
    assert monitor.update(others[::90]).amounts["4"].value < 0.1
