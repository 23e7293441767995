import json

import numpy as np
import pytest
import torch
from scipy import stats

import relfit
from relfit.cli.compare import _as_runs
from relfit.core.estimate import Estimate, Influence
from relfit.core.inference import relative_test, sensitivity
from relfit.core.level import Level
from relfit.core.runs import mean_over_runs
from tests.helpers import assert_holds_level, noise_images, write_images
from tests.relfit.workflows import test_prompts as prompted

pytestmark = pytest.mark.usefixtures("short_searches")


def by_hand(method, values, reference=(0.0,) * 6, own=(0.0, 0.0), units=None):
    def run(number, value):
        real = Influence(torch.tensor(reference).double(), is_reference=True)
        influences = {(method, number): Influence(torch.tensor(own).double(), units), "reference": real}
        return Estimate(torch.tensor(value).double(), influences)

    return mean_over_runs(method, [run(*each) for each in enumerate(values)])


def runs_of(shifts, rng, count=200):
    return relfit.Runs([rng.normal(size=(count, 4)) + shift for shift in shifts])


def test_without_sampling_noise_it_is_welchs_test_of_the_runs(rng):
    p, q = rng.normal(5, 1, 5), rng.normal(3, 3, 6)
    test, welch = relative_test(by_hand("p", p), by_hand("q", q), Level(0.05)), stats.ttest_ind(p, q, equal_var=False)
    assert (test.statistic, test.pvalue, test.degrees_of_freedom) == pytest.approx((*welch, welch.df))
    assert relative_test(by_hand("p", p[:2]), by_hand("q", q), Level(0.05)).degrees_of_freedom == 1


def test_noise_that_the_runs_share_is_added_and_their_own_is_not_counted_twice():
    def variance(**noise):
        return relative_test(by_hand("p", [0.0, 4.0, 8.0], **noise), by_hand("q", [1.0, 1.0]), Level(0.05)).stderr ** 2

    assert variance(own=(-1.0, 1.0)) == pytest.approx(16 / 3)
    assert variance(reference=(-1.0, 1.0) * 3) == pytest.approx(16 / 3 + 1 / 5)
    assert variance(own=(-1.0, 1.0), units="pairs") == pytest.approx(16 / 3 + 1)
    assert variance(own=(-6.0, 6.0)) == pytest.approx(36 / 3)  # runs cannot be steadier than their samples allow


def test_the_advised_runs_have_the_promised_power():
    ahead = sensitivity(by_hand("p", [9.0, 10.0, 11.0]), by_hand("q", [9.0, 10.0, 11.0]), 0.025)
    freedom = 2 * ahead.runs - 2
    assert stats.nct.sf(stats.t.isf(0.025, freedom), freedom, (ahead.runs / 2) ** 0.5) == pytest.approx(0.8, abs=0.02)
    assert ahead.factor is None


@pytest.mark.usefixtures("without_exhibits")
def test_a_lucky_seed_is_no_better_method(rng):
    def pvalues():
        p, q, real = (*(runs_of(rng.normal(1, 0.2, 3), rng, 100) for _ in "pq"), rng.normal(size=(100, 4)))
        single = {"p": p.sources["run0"], "q": q.sources["run0"]}
        return [relfit.rank(each, real).between("p", "q").pvalue for each in ({"p": p, "q": q}, single)]

    of_methods, of_models = np.transpose([pvalues() for _ in range(150)])
    assert_holds_level(of_methods)
    assert (of_models <= 0.05).mean() > 0.2


def test_a_comparison_of_methods(rng):
    real = rng.normal(size=(200, 4))
    models = {
        "base": runs_of([1.4, 1.5, 1.6], rng),
        "ours": runs_of([0.4, 0.45, 0.5, 0.55], rng),
        "old": real[::-1] + 3,
    }
    result = relfit.compare(models, real, require="ours")
    assert str(result).startswith(
        "ours is closer to reference than every other model, over 3 training runs of base and 4 of ours, with old as"
    )
    assert result.gate.passed
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    for test, each in stored["tests"].items():
        assert each["distances"]["base"] == pytest.approx(np.mean(list(each["runs"]["base"].values())))
        assert 2 <= result.tests[test].degrees_of_freedom < 100
    spread = np.std(list(stored["runs"]["base"].values()), ddof=1)
    assert result.to_records()[1]["mmd_sd"] == pytest.approx(spread)
    assert " ± " in result.to_table().splitlines()[2]
    assert result.to_html().count("<i title=") == 7


@pytest.mark.usefixtures("without_exhibits")
def test_the_median_run_is_shown(rng):
    models = {"p": runs_of([2, 3, 1], rng), "q": runs_of([4, 1, 3, 2], rng)}
    assert relfit.compare(models, rng.normal(size=(200, 4)), tests="mmd").shown_runs == {"p": "run0", "q": "run3"}


def test_one_runs_fault_is_not_the_methods(rng):
    broken, *sound, real = rng.normal(size=(4, 400, 4))
    broken[:100] += 8
    result = relfit.compare(
        {"ours": relfit.Runs([broken, *sound]), "base": runs_of([2, 2.1], rng, 400)}, real, tests="mmd"
    )
    assert (result.findings["ours"], result.shown_runs["base"]) == ([], "run0")
    assert "What base (run0) gets wrong" in str(result)
    assert result.findings["base"][0].images[0].source.startswith(("base/run0/", "reference/"))
    assert any("only two runs of base" in warning for warning in result.warnings)


@pytest.mark.usefixtures("without_exhibits")
def test_a_tie_says_whether_runs_or_samples_would_help(rng):
    result = relfit.compare(
        {name: runs_of([0.9, 1, 1.1], rng, 1500) for name in "pq"}, rng.normal(size=(1500, 4)), tests="mmd"
    )
    assert f"would take {result.outlook.runs} runs of each method; more samples alone would not do" in str(result)


def test_pairs_groups_classes_and_copies(rng):
    train, real, latents = rng.normal(size=(3, 200, 4))
    models = {
        "p": relfit.Runs([latents + 1, latents + 1.1, latents + 1.2]),
        "q": relfit.Runs([latents, train, -latents]),
    }
    rows = np.arange(200)
    options = {
        "groups": {"p": rows // 2, "q": [rows // 2] * 3},
        "labels": dict.fromkeys([*"pq", "reference"], rows % 2),
    }
    assert relfit.rank(models, real, paired="models", **options).best_set == ["q"]
    result = relfit.compare(models, real, paired="models", tests="mmd", train=train, require="q", **options)
    assert (result.better, result.copiers, result.gate.passed) == (None, ["q/run1"], False)  # p is like noise


def test_prompts(rng):
    prompts = rng.choice(prompted.PROMPTS, 300, replace=False).tolist()
    models = {
        name: relfit.Runs([prompted.draw(prompts, rng, share) for share in shares])
        for name, shares in [("lucky", [0, 0.6]), ("steady", [0.5, 0.5, 0.5]), ("ours", [0, 0, 0])]
    }
    found = prompted.compare(models, prompted.draw(prompts, rng), prompts).prompts
    assert [found.ranking.between("steady", name).better for name in ("lucky", "ours")] == [None, "q"]
    assert found.following["lucky"] == pytest.approx(0.7, abs=0.1)
    assert found.least_followed["steady"][0].source.startswith("steady/run")


def test_densities(rng):
    def normal(mean):
        return torch.distributions.Normal(torch.full((2,), mean), 1.0)

    models = {"p": relfit.Runs(map(normal, [2.0, 2.1, 2.2])), "q": relfit.Runs(map(normal, [0.1, 0.2, 0.3]))}
    assert relfit.rank(models, rng.normal(size=(200, 2))).best_set == ["q"]


def test_what_cannot_work_is_refused_by_name(rng):
    runs, real = runs_of([0, 1], rng), rng.normal(size=(50, 4))
    for call, message in [
        (lambda: relfit.compare({"p": runs, "q": real}, real, stop_early=True), "--stop-early.* training runs"),
        (lambda: relfit.compare({"p": real, "q": real}, runs), "only for a model"),
        (lambda: relfit.diagnose(runs, real), "only in compare and rank"),
        (lambda: relfit.score({"p": runs}, real), "only in compare and rank"),
        (lambda: relfit.Runs([real]), "at least two"),
        (lambda: relfit.Runs("folder"), "a list or a dict"),
    ]:
        with pytest.raises(relfit.InputError, match=message):
            call()


def test_the_command(digits, digit_folders, cli, tmp_path):
    for seed in range(3):
        write_images(tmp_path / "ours" / f"seed{seed}", digits.images[seed::50])
        (tmp_path / "base").mkdir(exist_ok=True)
        np.save(tmp_path / "base" / f"{seed}.npy", digits.images[seed:1000:10])
    command = ["compare", digit_folders / "real", "--tests", "mmd", "--runs"]
    text = cli(*command, tmp_path / "base", tmp_path / "ours", "--require", tmp_path / "ours").out
    assert text.startswith("ours is closer to real than base is, over 3 training runs each (")
    result = json.loads(cli(*command, tmp_path / "ours/seed[01]", digit_folders / "real", "--json").out)
    assert [list(each) for each in result["runs"].values()] == [["seed0", "seed1"]]  # class folders are no runs
    assert (
        "none of good, bad holds several runs"
        in cli(*command, digit_folders / "good", digit_folders / "bad", code=2).err
    )


def test_one_runs_checkpoints_are_no_runs():
    with pytest.raises(relfit.InputError, match="seem to be checkpoints of one training run"):
        relfit.Runs(["ours/seed0/checkpoint-500", "ours/seed1/checkpoint-500", "ours/seed1/checkpoint-1000"])
    assert len(relfit.Runs(["ours/seed0/checkpoint-500", "ours/seed1/checkpoint-1000"]).sources) == 2


@pytest.mark.parametrize(("jobs", "inside", "runs"), [(4, "", 4), (2, "samples", 2), (2, "", 0)])
def test_a_sweeps_numbered_jobs_are_not_the_references_classes(jobs, inside, runs, tmp_path):
    for label in range(3):
        write_images(tmp_path / "real" / str(label), noise_images(2))
    for job in range(jobs):
        write_images(tmp_path / "sweep" / str(job) / inside, noise_images(2))
        write_images(tmp_path / "other" / f"seed{job}", noise_images(2))
    found = _as_runs({name: tmp_path / name for name in ("sweep", "other")}, tmp_path / "real")
    assert len(getattr(found["sweep"], "sources", ())) == runs
