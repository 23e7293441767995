"""The table with a row for each image, and results that agree with themselves."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import relfit
from feature_extractors import FeatureSet
from relfit.core.inference import with_holm
from relfit.core.outcomes import Interval
from relfit.report import wording
from relfit.report.blocks import Names
from relfit.report.export import frame_as_csv


@pytest.fixture
def sets(rng):
    """One model invents a cluster in its first 60 rows, and the other lacks the first 60 real rows' kind."""
    invents, lacks, real = rng.normal(size=(3, 600, 4))
    invents[:60, 0] += 9
    invents[60:120, 1] += 9
    real[:60, 1] += 9
    return {"invents": invents, "lacks": lacks}, real


def test_a_finding_lists_all_its_images(sets):
    table = relfit.compare(*sets, tests="mmd").per_image()
    sizes = table.groupby(["model", "set"], sort=False).size()
    assert sizes.to_dict() == {(model, each): 600 for model in sets[0] for each in (model, "reference")}
    for model, name in [("invents", "invents"), ("lacks", "reference")]:
        rows = table.query(f"model == {model!r} and set == {name!r} and finding == 1")["row"]
        assert len(set(rows) ^ set(range(60))) <= 4
    own = table.query("set == 'invents'")
    assert own["source"].iloc[7] == "invents/7"
    assert own["realism"][:60].max() < 1 < own["realism"][60:].median()
    assert own["finding"][120:].isna().mean() > 0.95


def test_twins_copies_and_classes_are_in_the_table(rng):
    model, real, train = rng.normal(size=(3, 200, 16))
    model[:20], model[31] = train[40:60], model[30]
    real = FeatureSet(real, [f"{'ab'[row % 2]}/{row}.png" for row in range(200)])
    with pytest.warns(relfit.InputWarning):
        table = relfit.diagnose(model, real, train=train).per_image().set_index("source")
    assert (table["copy_of"]["model/3"], table["twin"]["model/31"]) == ("train/43", "model/30")
    assert table["class"]["reference/b/1.png"] == "b"


@pytest.mark.usefixtures("without_exhibits")
def test_every_run_has_its_rows_and_moments_have_none(rng):
    *runs, real = rng.normal(size=(4, 40, 3))
    table = relfit.compare({"a": relfit.Runs(runs[:2]), "b": runs[2]}, real, tests="mmd").per_image()
    assert table["model"].unique().tolist() == ["a/run0", "a/run1", "b"]
    table = relfit.compare({"a": runs[0], "b": runs[1]}, {"mu": np.zeros(3), "sigma": np.eye(3)}).per_image()
    assert (table["set"].unique().tolist(), table["realism"].isna().all()) == (["a", "b"], True)


@pytest.mark.parametrize("command", ["compare", "diagnose", "diff"])
@pytest.mark.usefixtures("without_exhibits")
def test_the_commands_write_it_and_a_name_stays_text(command, cli, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["real.npy", "=1+1.npy", "b.npy"][: 3 if command == "compare" else 2]
    for name in names:
        np.save(name, rng.normal(size=(30, 3)))
    cli(command, *names, "--per-image", "all.csv")
    assert pd.read_csv("all.csv")["source"][0].startswith("'=1+1")
    assert "twice" in cli(command, *names, "--per-image", "x", "--report", "x", code=2).err


def test_the_csv_has_whole_numbers_and_empty_cells(sets):
    text = frame_as_csv(relfit.diagnose(sets[0]["invents"], sets[1]).per_image())
    assert set(pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)["finding"]) == {"", "1"}


def test_a_region_at_the_searchs_limit_says_at_least(rng):
    model, real = rng.normal(size=(2, 400, 4))
    model[:30] += 9
    assert [each.at_least for each in relfit.diagnose(model, real).findings] == [False]
    model[:100, :] = 9 + rng.normal(size=(100, 4))
    diagnosis = relfit.diagnose(model, real)
    assert diagnosis.findings[0].at_least
    assert "at least 2" in str(diagnosis)


def test_findings_that_repeat_the_whole_set_stay_in_the_json_alone(rng):
    model, real = rng.normal(size=(2, 300, 8))
    diagnosis = relfit.diagnose(model + 3, real)
    assert diagnosis.whole_set.shares
    assert {each["repeats_whole_set"] for each in diagnosis.to_dict()["findings"]} == {True}
    assert ("like these" in str(diagnosis), "also accounts for" in str(diagnosis)) == (False, True)


@pytest.mark.usefixtures("without_findings")
def test_each_gallery_image_bears_out_its_caption(rng):
    """The two faults lie side by side, and the nearest images to one are mostly of the other."""
    p, q, real = rng.normal(size=(3, 400, 6))
    p[:, 0] += 1.5
    q[:, 1] += 1.5
    galleries = relfit.compare({"p": p, "q": q}, real, tests="mmd").exhibits.galleries
    shown = [{image.source for image in each.images if image.confirmed} for each in galleries.values()]
    assert all(shown)
    assert not set.intersection(*shown)


def test_an_interval_never_contradicts_holms_test(rng):
    test = relfit.rel_mmd(*rng.normal(size=(3, 30, 2)))
    family = [
        replace(
            test, difference=sign, statistic=sign, pvalue=pvalue, confidence_interval=Interval(sign - 1.1, sign + 1.1)
        )
        for sign, pvalue in [(1, 0.02), (-1, 0.001), (1, 0.5)]
    ]
    written = [wording.bounds("{:.1f}".format, *each.confidence_interval) for each in with_holm(family)]
    assert written == [("> 0", "2.1"), ("-2.1", "< 0"), ("-0.1", "2.1")]


@pytest.mark.usefixtures("without_exhibits")
def test_in_a_tie_the_tests_and_galleries_are_about_two_unbeaten_models(rng):
    """The second is beaten because it shares the first's latents. The third is further, but shares none."""
    latents, real = rng.normal(size=(2, 400, 2))
    models = {"best": latents + 0.5, "second": latents + 0.52, "noisy": latents[::-1] + 0.54}
    comparison = relfit.compare(models, real, paired=True, tests="mmd")
    assert (comparison.ranking.order, comparison.ranking.best_set) == (list(models), ["best", "noisy"])
    assert comparison.pair == tuple(comparison.exhibits.galleries) == ("noisy", "best")


def test_a_model_that_only_another_than_the_best_beats_says_so(rng):
    latents, real = rng.normal(size=(2, 400, 2))
    models = {"best": latents[::-1] + 0.5, "second": latents + 0.52, "third": latents + 0.54}
    result = relfit.compare(models, real, paired=True, tests="rel-mmd")
    assert [result.unbeaten_cell(name, Names()) for name in models] == [
        "yes",
        "yes",
        "no: second beats it",
    ]


@pytest.mark.usefixtures("without_exhibits")
def test_rel_fid_with_too_few_rows_is_shown_only_where_it_was_asked_for(rng):
    p, q, real = rng.normal(size=(3, 30, 40))
    unasked, asked = (relfit.compare({"p": p, "q": q}, real, tests=tests) for tests in (None, "mmd,fid"))
    assert unasked.to_dict()["tests"]["rel-fid"]["withheld"]
    assert "Rel-FID" not in " ".join([str(unasked), *unasked.warnings])
    assert "Rel-FID names no winner" in " ".join(asked.warnings)
