"""An option means the same at every entrance, and the manual's table says which entrance takes it."""

import io
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import typer

import relfit
from feature_extractors import FeatureSet
from relfit.cli import app
from relfit.core.caller import option_names

pytestmark = pytest.mark.usefixtures("short_searches")
NEAR, FAR = (relfit.Score(lambda at, mean=mean: mean - at) for mean in (0.1, 0.5))
FLAGS = {"groups": "--group-by", "labels": "--by-class", "debias": "--no-debias"}


def manuals_table():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    table = re.search(r"^\| entrance .*?\n\n", page, re.DOTALL | re.MULTILINE)[0]
    (_, *options), _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.strip().split("\n")
    )
    return options, {name: {key for key, cell in zip(options, cells, strict=True) if cell} for name, *cells in rows}


OPTIONS, TAKEN = manuals_table()


@pytest.mark.parametrize("entrance", TAKEN)
def test_the_manual_says_which_entrance_takes_which_option(entrance):
    if entrance.startswith("relfit "):
        command = typer.main.get_command(app).commands[entrance.removeprefix("relfit ")]
        flags = {flag for parameter in command.params for flag in parameter.opts}
        taken = {option for option in OPTIONS if FLAGS.get(option, f"--{option}".replace("_", "-")) in flags}
    else:
        taken = set(option_names(getattr(relfit, entrance))) & set(OPTIONS)
    assert taken == TAKEN[entrance]


def test_the_table_has_every_entrance_that_takes_groups():
    public = [name for name in [*relfit.__all__, "RelativeFit"] if not name.startswith(("Input", "Diff"))]
    assert {name for name in public if "groups" in option_names(getattr(relfit, name))} <= set(TAKEN)


@pytest.fixture
def sets(rng):
    return rng.normal(size=(3, 120, 2)) + np.array([[[0.6]], [[0.2]], [[0]]])


@pytest.mark.parametrize("by_batch", [False, True])
def test_the_metric_takes_groups_and_labels(by_batch, sets):
    prompts = np.array([f"a cat,\n{row // 3}" for row in range(120)])
    columns = {
        "groups": dict.fromkeys("pq", prompts),
        "labels": dict.fromkeys(["p", "q", "reference"], np.arange(120) // 60),
    }
    metric = relfit.RelativeFit(**{} if by_batch else columns)
    for rows in np.array_split(np.arange(120), 7):
        own = {key: {name: values[rows] for name, values in each.items()} for key, each in columns.items()}
        metric.update(*sets[:, rows], **own if by_batch else {})
    assert float(metric.compute()["pvalue"]) == pytest.approx(relfit.rel_mmd(*sets, **columns).pvalue)
    with pytest.raises(relfit.InputError, match="this batch of q has 0 rows, but 120 groups"):
        metric.update(p=sets[0], groups=columns["groups"])
    metric.update(p=sets[0])
    with pytest.raises(relfit.InputError, match="p has 240 rows, but 120 groups"):
        metric.compute()


@pytest.mark.parametrize("stop_early", [False, True])
def test_compare_takes_a_kernel(stop_early, sets):
    p, q, real = sets
    found = relfit.compare({"p": p, "q": q}, real, kernel=relfit.IMQ(0.7), stop_early=stop_early).tests
    assert found["rel-mmd"].statistic == pytest.approx(relfit.rel_mmd(*sets, kernel=relfit.IMQ(0.7)).statistic)
    assert found["rel-ume"].kernel == relfit.IMQ(0.7)
    with pytest.raises(relfit.InputError, match="kernel must be a kernel object"):
        relfit.compare({"p": "not read", "q": q}, real, kernel="rbf")


@pytest.mark.parametrize("debias", [False, True])
def test_rank_takes_debias(debias, sets):
    ranked = relfit.rank({"p": sets[0], "q": sets[1]}, sets[2], metric="fid", debias=debias).between("p", "q")
    assert ranked.statistic == pytest.approx(relfit.rel_fid(*sets, debias=debias).statistic)


def of_two(function, **options):
    return lambda p, q, real, **more: function({"p": p, "q": q}, real, **options, **more)


def of_the_data(function, *models, **options):
    return lambda p, q, real, **more: function(*models, real, **options, **more)


def conditional(p, q, real, **options):
    return relfit.fscd_test(relfit.Score(lambda x, y: x - y), p, q, locations=1, **options)


@pytest.mark.parametrize(
    ("call", "option", "idle"),
    [
        (relfit.rel_ume, {"train_fraction": 0.5}, {"locations": np.eye(2)}),
        (partial(relfit.rel_ume, locations=1), {"train_fraction": 0.5}, {"optimize": False}),
        (of_the_data(relfit.rel_fssd, NEAR, FAR, locations=1), {"train_fraction": 0.5}, {"optimize": False}),
        (of_the_data(relfit.fssd_test, NEAR), {"train_fraction": 0.5}, {"locations": torch.eye(2)}),
        (conditional, {"train_fraction": 0.5}, {"optimize": False}),
        (of_the_data(relfit.ksd_test, NEAR), {"n_resamples": 99}, {"linear": True}),
        (of_two(relfit.compare), {"debias": False}, {"tests": "mmd"}),
        (of_two(relfit.compare), {"kernel": relfit.IMQ()}, {"tests": "kid,fid"}),
        (partial(of_two(relfit.rank), metric="fid"), {"debias": False}, {"metric": "kid"}),
    ],
)
def test_an_option_without_an_effect_is_warned_of(call, option, idle, sets):
    with pytest.warns(relfit.InputWarning, match=f"{next(iter(option))}.* has no effect") as caught:
        assert any("has no effect" in text for text in call(*sets, **option, **idle).warnings)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error", category=relfit.InputWarning):
        call(*sets, **option)
        call(*sets, **idle)


def test_the_monitor_reads_paired_as_the_other_entrances_do(sets):
    for paired, is_paired in [(True, True), ("models", True), (np.True_, True), (False, False), (None, False)]:
        monitor = relfit.Monitor(sets[2], paired=paired)
        assert [monitor.update(each).paired for each in sets[:2]] == [False, is_paired]
    for paired, message in [("no", "got 'no'.$"), ("all", "cannot pair its samples with the reference's")]:
        with pytest.raises(relfit.InputError, match=message):
            relfit.Monitor(sets[2], paired=paired)


ENTRANCES = {
    **{name: getattr(relfit, name) for name in ("rel_mmd", "rel_kid", "rel_fid")},
    "rel_ume": partial(relfit.rel_ume, locations=np.eye(2)),
    "select_locations": partial(relfit.select_locations, candidates=np.eye(2), count=1),
    **{name: of_two(getattr(relfit, name)) for name in ("compare", "rank", "score")},
    "compare_ratings": lambda p, q, real, **more: relfit.compare_ratings({"p": p[:, 0], "q": q[:, 0]}, **more),
}


@pytest.fixture
def twins(rng):
    """Two models on one batch of latents. Only pairing shows that the second is closer."""
    latents, real = rng.normal(size=(2, 200, 2))
    return latents + 1.02, latents + 1, real


@pytest.mark.parametrize("name", ENTRANCES)
@pytest.mark.usefixtures("without_exhibits")
def test_paired_means_the_same_at_every_entrance(name, twins):
    found = {paired: ENTRANCES[name](*twins, paired=paired) for paired in (True, "models", False, None)}
    assert found[True].to_dict() == found["models"].to_dict() != found[False].to_dict()
    if name in ("compare", "score"):  # which look for pairs, unless they are told that there are none
        assert [found[paired].design.paired for paired in (None, False)] == ["models", None]
    else:
        assert found[False].to_dict() == found[None].to_dict()
    with pytest.raises(relfit.InputError, match=r"paired must be one of .*got 'no'"):
        ENTRANCES[name](*twins, paired="no")


def test_the_metric_reads_paired_as_the_other_entrances_do(twins):
    metric = relfit.RelativeFit(paired=True)
    metric.update(*twins)
    assert float(metric.compute()["statistic"]) == pytest.approx(relfit.rel_mmd(*twins, paired="models").statistic)


def test_score_bolds_what_compare_finds_unbeaten(twins):
    models, real = {"p": twins[0], "q": twins[1]}, twins[2]
    assert [relfit.score(models, real, paired=paired).unbeaten for paired in (False, True)] == [["q", "p"], ["q"]]


def test_score_leaves_the_rows_of_one_group_out_of_kid(rng):
    """Each row is there four times, so KID is that of the distinct rows."""
    p, q, real = rng.normal(size=(3, 60, 2)) + np.array([[[1.5]], [[0.2]], [[0]]])
    groups = {name: np.arange(240) // 4 + 100 * number for number, name in enumerate(["p", "q", "reference"])}
    models, repeated = {"p": p.repeat(4, 0), "q": q.repeat(4, 0)}, real.repeat(4, 0)
    assert relfit.score(models, repeated).design.groups == dict.fromkeys(groups, 60)
    scores = relfit.score(models, repeated, groups=groups)
    assert (scores["p"]["kid"].value, scores["p"]["kid"].stderr) == pytest.approx(
        relfit.kid_with_stderr(p, real), rel=0.05
    )
    assert scores["p"]["kid"].value == pytest.approx(relfit.kid(p, real))
    assert (scores.unbeaten, scores["p"]["fid"].stderr) == (["q"], None)
    assert all("both sides" in each.misleading for each in scores.baseline.values())


def test_score_refuses_pairs_with_a_set_that_has_no_rows(twins):
    with pytest.raises(relfit.InputError, match="pairs and groups need its samples"):
        relfit.score({"p": twins[0]}, {"mu": np.zeros(2), "sigma": np.eye(2)}, paired=True)


@pytest.mark.parametrize("resumes", [False, True])
def test_the_monitor_reads_groups_and_classes_from_each_checkpoints_files(resumes, rng):
    def files(count, shift):
        rows = np.arange(count)
        features = rng.normal(size=(count, 2)) + shift + 3 * (rows // 2 % 2)[:, None]
        return FeatureSet(features, [f"{row // 2 % 2}/p{shift}x{row // 2}_{row}.png" for row in rows])

    real, early, late = files(120, 0), files(160, 1), files(140, 0.5)
    design = {"groups": re.compile(r"/(P.*)_", re.IGNORECASE), "labels": "folders"}
    monitor = relfit.Monitor(real, metric="kid", **design)
    monitor.update(early)
    if resumes:
        torch.save(monitor.state_dict(), file := io.BytesIO())
        (monitor := relfit.Monitor(real)).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    update = monitor.update(late)
    expected = relfit.compare({"early": early, "late": late}, real, tests="kid", **design).tests["rel-kid"]
    assert (update.difference, update.stderr) == pytest.approx((expected.difference, expected.stderr))
    assert "[keep]" in monitor.to_html()


@pytest.mark.parametrize(
    ("call", "beginning"),
    [
        (relfit.rel_mmd, "Q fits better (p = "),
        (lambda p, q, real: relfit.rel_mmd(p, p[::-1], real), "The data do not tell which model fits better"),
        (partial(relfit.rel_mmd, margin=0.1, alternative="greater"), "Q is shown to be within the margin"),
        (partial(relfit.rel_mmd, margin=0.1, alternative="less"), "Q is not shown to be beyond the margin"),
        (lambda p, q, real: relfit.mmd_test(p, real), "The distributions differ (p = 0.001)."),
        (of_two(relfit.rank), "Closest first: q, p. Unbeaten at α = 0.05: q."),
        (of_two(relfit.compare), "q is closer to reference than p is"),
        (of_two(relfit.score), "Against reference"),
        (lambda p, q, real: relfit.diagnose(p, real), "model differs from reference (overall test, p"),
        (ENTRANCES["compare_ratings"], "p is rated higher than q"),
    ],
)
def test_every_result_has_a_summary(call, beginning, sets):
    assert call(sets[0] + 1, *sets[1:]).summary().startswith(beginning)


@pytest.mark.parametrize(
    "call",
    [
        relfit.compare,
        relfit.score,
        lambda named, _: relfit.compare_ratings(named),
        lambda named, _: relfit.Runs(named),
    ],
)
def test_names_that_read_the_same_are_refused(call):
    rows = np.zeros((30, 2))
    with pytest.raises(relfit.InputError, match="The names 1 and '1' read the same"):
        call({1: rows, "1": rows, "b": rows}, rows)
