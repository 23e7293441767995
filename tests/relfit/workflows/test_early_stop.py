import json
import time
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import binomtest, t

import relfit
from feature_extractors import FeatureSet
from feature_extractors.images import decode
from feature_extractors.sources import base
from relfit.core.level import Level
from relfit.core.sets import Sets, with_checked_columns
from relfit.core.splits import Schedule
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, Standings
from relfit.workflows import reference as look
from tests.helpers import Counting, assert_holds_level, by_hand, noise_images, write_images, write_named

pytestmark = pytest.mark.usefixtures("short_searches")
whitened_mmd = partial(relfit.rel_mmd, kernel="whitened")


def quick(models, reference, **options):
    return relfit.compare(models, reference, **{"stop_early": True, "tests": "rel-mmd", "progress": False} | options)


def used(comparison):
    return {each.name: each.used for each in [comparison.reference, *comparison.models]}


def offered(counts, paired=None, groups=None):
    named = {name: torch.empty(count, 0) for name, count in zip(["p", "q", "reference"], counts, strict=True)}
    return with_checked_columns(Sets(dict.fromkeys("pq"), None, paired).holding(named), groups, None)


@pytest.mark.parametrize(
    ("count", "sizes"), [(124, []), (125, [100]), (1000, [100, 200, 400, 800]), (900, [100, 200, 400])]
)
def test_the_looks_double_and_their_shares_add_up_to_one(count, sizes):
    looks = Schedule.drawn(offered([50, count, 100]), 0)
    found, shares = zip(*looks.looks, strict=True)
    assert (list(found), sum(shares), shares[-1]) == ([*sizes, count], pytest.approx(1), 0.8 if sizes else 1)
    assert looks.rows("p", 100) is None


def test_a_look_holds_the_one_before_it_and_keeps_groups_and_pairs_whole():
    prompts = np.arange(2000) % 500
    looks = Schedule.drawn(offered([2000] * 3, "models", {"p": prompts}), 0)
    small, large = looks.rows("p", 100), looks.rows("p", 200)
    assert set(small) < set(large)
    assert np.unique(prompts[small], return_counts=True)[1].tolist() == [4] * 100
    assert small.tolist() == looks.rows("q", 100).tolist()
    assert len(looks.rows("reference", 100)) == 100
    assert small.tolist() != Schedule.drawn(offered([2000] * 3, "models", {"p": prompts}), 1).rows("p", 100).tolist()


def test_an_early_look_is_the_plain_test_on_its_rows_at_its_share_of_alpha(rng):
    p, q, real = rng.normal(size=(3, 1000, 3))
    comparison = quick({"p": p + 0.8, "q": q}, real, tests=None)
    assert (comparison.better, comparison.early_stop.stopped_at, comparison.early_stop.looks) == ("q", 1, 5)
    rows = Schedule.drawn(offered([1000] * 3), 0).rows("p", 100)
    for name, function in [("rel-mmd", whitened_mmd), ("rel-kid", relfit.rel_kid)]:
        plain, found = function(p[rows] + 0.8, q[rows], real[rows]), comparison.tests[name]
        assert found.difference == pytest.approx(plain.difference)
        assert found.pvalue == pytest.approx(20 * plain.pvalue, rel=1e-6, abs=0)
        assert found.confidence_interval.high - found.difference == pytest.approx(
            t.isf(0.05 / 40, plain.degrees_of_freedom) * plain.stderr
        )


def alike_at_the_first_look(rng):
    """Two models of 200 rows that differ only in the rows that the first of two looks leaves out."""
    p, q, real = rng.normal(size=(3, 200, 3))
    rows = Schedule.drawn(offered([200] * 3), 0).rows("p", 100)
    p, q[rows] = p + 0.6, p[rows] + 0.6
    return p, q, real, rows


def test_the_last_look_has_four_fifths_of_alpha_and_keeps_only_a_plain_kernel(rng):
    p, q, real, rows = alike_at_the_first_look(rng)
    refitted = quick({"p": p, "q": q}, real, paired=False).tests["rel-mmd"]
    assert refitted.pvalue == pytest.approx(whitened_mmd(p, q, real).pvalue / 0.8, rel=1e-6, abs=0)
    comparison = quick({"p": p, "q": q}, real, paired=False, kernel="plain")
    plain = relfit.rel_mmd(p, q, real, kernel=relfit.rel_mmd(p[rows], q[rows], real[rows]).kernel)
    assert comparison.tests["rel-mmd"].pvalue == pytest.approx(plain.pvalue / 0.8, rel=1e-6, abs=0)
    assert "All 600 samples were needed" in " ".join(repr(comparison).split())


def test_exhibits_allow_for_the_looks(rng, monkeypatch):
    p, q, real, train = rng.normal(size=(4, 1000, 3))
    p[:500] += 9
    p[500:] = train[:500] + 1e-3
    early = quick({"p": p, "q": q}, real, train=train)
    rows = Schedule.drawn(offered([1000] * 3), 0).rows("p", 100)
    plain = quick({"p": p[rows], "q": q[rows]}, real[rows], train=train, stop_early=False)
    assert early.train.used == 1000
    for pick in (
        lambda each: each.findings["p"][0],
        lambda each: each.exhibits.galleries["q"],
        lambda each: each.memorisation["p"],
    ):
        assert pick(early).pvalue == pytest.approx(20 * pick(plain).pvalue, rel=1e-6, abs=0)
    assert all(image.row < 500 and int(image.file) == image.row for image in early.findings["p"][0].images)


@pytest.mark.usefixtures("without_exhibits")
def test_equal_models_hold_the_level_over_all_looks(rng):
    trials = (rng.normal(size=(3, 260, 2)) for _ in range(100))
    assert_holds_level(quick({"p": p + 0.5, "q": q - 0.5}, real).tests["rel-mmd"].pvalue for p, q, real in trials)


@pytest.mark.usefixtures("without_exhibits")
def test_sorted_sets_are_read_in_a_random_order(rng):
    p, q, real = rng.normal(size=(3, 1000, 2))
    assert quick({"p": p[p[:, 0].argsort()], "q": q + 0.6}, real).better == "p"


def test_beaten_models_are_left_behind(rng):
    *models, real = rng.normal(size=(5, 900, 3))
    named = {"far": models[0] + 2, "a": models[1], "b": models[2], "near": models[3] + 0.45}
    comparison = quick(named, real, tests="rel-mmd,rel-kid")
    assert (used(comparison)["far"], used(comparison)["a"], used(comparison)["reference"]) == (100, 900, 900)
    assert 100 < used(comparison)["near"] < 900
    assert (comparison.ranking.order[2:], comparison.early_stop.dropped) == (["near", "far"], ["far", "near"])
    assert sorted(comparison.ranking.best_set) == ["a", "b"]
    assert [comparison.ranking.gaps[name].alpha_share for name in comparison.ranking.order[1:]] == pytest.approx(
        [0.8, 0.2 / 3, 0.2 / 3]
    )
    assert set(comparison.findings) == set(named)
    assert set(comparison.distances["rel-kid"]) == {"a", "b"}
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["models"][0] == {
        "name": "far",
        "count": 900,
        "used": 100,
    }
    assert "far: 100 of 900" in comparison.to_html()


def test_the_other_tests_count_the_pairs_of_dropped_models(rng):
    p, q, real, _ = alike_at_the_first_look(rng)
    comparison = quick({"far": p + 3, "p": p, "q": q}, real, tests="rel-mmd,rel-kid", paired=False)
    assert used(comparison) == {"far": 100, "p": 200, "q": 200, "reference": 200}
    plain = relfit.rel_kid(p, q, real)
    assert comparison.tests["rel-kid"].pvalue == pytest.approx(3 / 0.8 * plain.pvalue, rel=1e-6, abs=0)


@pytest.mark.usefixtures("without_exhibits")
def test_a_gate_stops_when_it_is_settled_and_not_when_the_verdict_is(rng):
    p, q, other, real = rng.normal(size=(4, 2000, 2))
    models = {"base": p + 1, "new": q + 1.6}
    verdict, gate = quick(models, real), quick(models, real, require="new", margin=3)
    assert (verdict.better, gate.gate.passed) == ("base", True)
    assert used(verdict)["new"] < used(gate)["new"] < 2000
    failed = quick(models, real, require="new", margin=0.1)
    assert (failed.gate.passed, failed.gate.is_worse, used(failed)["new"] < 500) == (False, True, True)
    beaten = quick({"a": p, "b": other, "new": q + 2}, real, require="new")
    assert (beaten.gate.is_worse, len(beaten.ranking.best_set), used(beaten)["a"]) == (True, 2, 100)
    assert quick(models, real, margin=3).ranking.within_margin == ["base", "new"]


@pytest.mark.usefixtures("without_exhibits")
def test_a_look_with_too_few_of_a_class_is_passed_over(rng):
    labels = np.arange(1200) % 30
    p, q, real = rng.normal(size=(3, 1200, 2)) + labels[:, None]
    comparison = quick({"p": rng.permutation(p), "q": q}, real, labels=dict.fromkeys(["p", "q", "reference"], labels))
    assert (comparison.better, comparison.class_count) == ("q", 30)
    assert 200 < comparison.reference.used < 1200


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("early")
    for seed, name in enumerate(["real", "good", "bad"]):
        write_images(root / name, noise_images(450, seed) // (3 if name == "bad" else 1))
    return root


def test_only_the_files_that_are_used_are_decoded_and_the_cache_keeps_them(folders, monkeypatch):
    seen, extractor = set(), Counting()
    for module, name in [(base, "decode"), (decode, "check")]:
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda data, original=original: seen.add(data) or original(data))
    models = {name: folders / name for name in ("good", "bad")}
    first = quick(models, folders / "real", extractor=extractor, extractor_id="means")
    assert (first.better, len(seen), extractor.seen) == ("good", 300, 300)
    assert quick(models, folders / "real", extractor=extractor, extractor_id="means").to_dict() == first.to_dict()
    assert extractor.seen == 300
    quick(models, folders / "real", extractor=extractor, extractor_id="means", stop_early=False)
    assert extractor.seen == 1350


def test_images_in_parts_give_what_their_features_give(tmp_path):
    images = {name: noise_images(300, seed) for seed, name in enumerate(["real", "a", "b"])}
    images["b"] = images["a"] ^ 1
    write_images(tmp_path / "real", images["real"])
    write_images(tmp_path / "a", images["a"])
    write_named(tmp_path / "b", images["b"], "{}.png")  # which sort in another order
    extractor = Counting()
    of_files = quick({name: tmp_path / name for name in "ab"}, tmp_path / "real", extractor=extractor, paired="models")
    real, a, b = (relfit.embed(each, extractor=Counting(), progress=False) for each in images.values())
    of_features = quick({"a": a, "b": b}, real, paired="models")
    assert (extractor.seen, of_files.early_stop.stopped_at) == (900, 3)
    assert of_files.tests["rel-mmd"].pvalue == pytest.approx(of_features.tests["rel-mmd"].pvalue, rel=1e-3)


def test_broken_files_are_named_or_skipped_with_their_partners(tmp_path):
    for seed, name in enumerate(["real", "a", "b"]):
        write_images(tmp_path / name, noise_images(260, seed))
    for row in range(0, 260, 20):
        (tmp_path / "a" / f"{row:04}.png").write_bytes(b"broken")
    arguments = {name: tmp_path / name for name in "ab"}, tmp_path / "real"
    with pytest.raises(relfit.InputError, match=r"a/0\d[02468]0.png"):
        quick(*arguments, extractor="pixels:2")
    comparison = quick(*arguments, extractor="pixels:2", skip_unreadable=True, paired="models")
    assert (used(comparison), comparison.models[0].skipped) == ({"real": 260, "a": 247, "b": 247}, 13)


def test_a_dataset_is_read_only_as_far_as_needed():
    class Items(torch.utils.data.Dataset):
        def __init__(self, seed, scale):
            self.images, self.read = noise_images(1000, seed) / 255 * scale, set()

        def __len__(self):
            return 1000

        def __getitem__(self, row):
            self.read.add(row)
            return self.images[row]

    real, good, bad = Items(0, 1), Items(1, 1), Items(2, 0.6)
    assert quick({"good": good, "bad": bad}, real, extractor="pixels:2").better == "good"
    assert 100 <= len(bad.read) <= 108


def test_the_command_says_what_rests_on_few_images(folders, cli):
    arguments = [
        "compare",
        *(folders / name for name in ("real", "bad", "good")),
        "--extractor",
        "pixels:2",
        "--stop-early",
    ]
    text = " ".join(cli(*arguments, "--require", "good").out.split())
    assert "This used 300 of 1,350 samples, and ended at look 1 of 3." in text
    assert "The other tests, galleries, findings and search for repeats rest on 100 samples of each model" in text
    assert "cannot decide when to stop" in cli(*arguments, "--decide-by", "rel-fid", code=2).err


@pytest.mark.parametrize(("seconds", "stop_early", "tips"), [(0.01, False, 1), (30, False, 0), (0.01, True, 0)])
def test_a_long_run_mentions_the_flag_once(seconds, stop_early, tips, monkeypatch, capsys):
    monkeypatch.setattr("relfit.workflows.compare._LONG_RUN_SECONDS", seconds)
    p, q, real = (noise_images(30, seed) for seed in range(3))
    slow = lambda images: time.sleep(0.05) or images.mean((2, 3))  # noqa: E731
    quick({"p": p, "q": q}, real, extractor=slow, stop_early=stop_early, progress=True)
    assert capsys.readouterr().err.count("--stop-early") == tips


def test_a_model_that_was_dropped_beats_none_that_outlasted_it():
    def estimate(value):
        return by_hand(value, [-0.01, 0.01] * 20)

    first = Standings(Measurement({"a": estimate(3.0), "b": estimate(2.0), "c": estimate(1.0)}), Level(0.05, 0.2))
    last = Standings(Measurement({"a": estimate(0.5), "c": estimate(2.5)}), Level(0.05, 0.8), first)
    assert (last.ranking("mmd").order, last.ranking("mmd").best_set) == (["a", "c", "b"], ["a"])


def test_a_dropped_models_findings_allow_for_the_other_models(rng):
    p, q, real, rows = alike_at_the_first_look(rng)
    far = q + 9 * (np.arange(200) % 2)[:, None]
    early = quick({"far": far + 1, "p": p, "q": q}, real)
    plain = quick({"far": far[rows] + 1, "p": p[rows], "q": q[rows]}, real[rows], stop_early=False)
    assert early.early_stop.dropped == ["far"]
    assert early.findings["far"][0].pvalue == pytest.approx(5 * plain.findings["far"][0].pvalue, rel=1e-6, abs=0)


def test_a_sampler_with_sorted_labels_is_not_taken_in_order(rng):
    labels = np.arange(400) // 200
    stream = iter((rng.normal(size=(400, 2)) + 2).reshape(4, 100, 2))
    models = {"p": relfit.Sampler(lambda size: next(stream), 400), "q": rng.normal(size=(400, 2))}
    comparison = quick(models, rng.normal(size=(400, 2)), labels=dict.fromkeys(["p", "q", "reference"], labels))
    assert (comparison.better, comparison.early_stop.stopped_at) == ("q", 1)


def test_the_names_of_files_that_were_not_read_tell_their_kind_too(folders, tmp_path):
    for ending in ("before", "after"):
        write_named(tmp_path, noise_images(400, len(ending)) // 3, "{}_" + ending + ".png")
    comparison = quick({"mixed": tmp_path, "good": folders / "good"}, folders / "real", extractor="pixels:2")
    assert comparison.models[0].used == 100
    assert comparison.models[0].count == 400
    assert any("Only the 400 like 0_after.png" in warning for warning in comparison.warnings)


def test_the_intervals_of_findings_and_classes_allow_for_the_looks(rng):
    real, good, half = rng.normal(size=(3, 200, 3))
    sides = np.arange(200) % 2
    reference = FeatureSet(real + 9 * sides[:, None], [f"{'ab'[side]}/{row}" for row, side in enumerate(sides)])
    comparison = quick({"half": half, "good": good + 9 * sides[:, None]}, reference)
    assert (comparison.early_stop.stopped_at, comparison.early_stop.looks) == (1, 2)
    for shares in [comparison.findings["half"][0], comparison.class_shares["half"].shares["b"]]:
        confidence = 1 - 0.05 / 5 / shares.picked_among
        for count, interval in [
            (shares.model_count, shares.model_interval),
            (shares.reference_count, shares.reference_interval),
        ]:
            assert interval == pytest.approx(binomtest(count.hits, count.total).proportion_ci(confidence))


@pytest.mark.parametrize(("pvalue", "stopped_at"), [(0.004, 1), (0.007, 2)])
def test_a_margin_without_a_required_model_divides_alpha_among_the_models(pvalue, stopped_at, rng):
    """The first of two looks has α/5, and each of the two models gets half of that."""
    p, q, real = rng.normal(size=(3, 200, 2)) + np.array([[[2]], [[2]], [[0]]])
    rows = Schedule.drawn(offered([200] * 3), 0).rows("p", 100)

    def weaker_pvalue(margin):
        orders = [(p[rows], q[rows]), (q[rows], p[rows])]
        return max(whitened_mmd(*each, real[rows], margin=margin, alternative="greater").pvalue for each in orders)

    margin = brentq(lambda margin: weaker_pvalue(margin) - pvalue, 0.01, 5)
    assert quick({"p": p, "q": q}, real, margin=margin).early_stop.stopped_at == stopped_at


@pytest.mark.parametrize(("pvalue", "stopped_at"), [(0.0099, 1), (0.0101, 2)])
def test_an_early_look_stops_at_exactly_its_share_of_alpha(pvalue, stopped_at, rng):
    p, q, real = rng.normal(size=(3, 200, 2))
    rows = Schedule.drawn(offered([200] * 3), 0).rows("p", 100)
    shift = brentq(lambda shift: whitened_mmd(p[rows] + shift, q[rows], real[rows]).pvalue - pvalue, 0.2, 2)
    assert quick({"p": p + shift, "q": q}, real).early_stop.stopped_at == stopped_at


@pytest.mark.parametrize(("shift", "sizes"), [(2, [100]), (0, [100, 200])])
def test_each_look_is_measured_once(shift, sizes, rng, monkeypatch):
    measured = []
    monkeypatch.setattr(
        look,
        "measure",
        lambda *given: measured.extend((m, len(given[0].reference)) for m in given[1]) or measure(*given),
    )
    p, q, real = rng.normal(size=(3, 200, 2))
    quick({"p": p + shift, "q": q}, real, tests="mmd,kid")
    assert measured == [*(("mmd", size) for size in sizes), ("kid", sizes[-1])]
