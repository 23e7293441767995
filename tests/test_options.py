"""An option means the same at every entrance, and the manual's table says which entrance takes it."""

import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import typer

import relfit
from relfit.cli import app
from relfit.core.keywords import option_names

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
    public = [name for name in [*relfit.__all__, "RelativeFit"] if not name.startswith("Input")]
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
