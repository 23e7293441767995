import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import relfit
from feature_extractors import is_serious
from relfit.core.mean import Mean
from scripts.calibration import ratings as problems
from tests.helpers import assert_holds_level


@pytest.fixture
def wide(rng):
    difficulty = rng.normal(size=60)
    frame = pd.DataFrame({name: difficulty + rng.normal(lead, 0.5, 60) for name, lead in [("old", 0), ("new", 0.4)]})
    return frame.assign(prompt=[f"{row:03}" for row in range(60)])


def long_form(wide):
    return wide.melt("prompt", var_name="model", value_name="score").sample(frac=1, random_state=0)


def assert_is_scipys(test, expected):
    found = [test.statistic, test.pvalue, test.degrees_of_freedom, *test.confidence_interval]
    np.testing.assert_allclose(found, [*expected, expected.df, *expected.confidence_interval()], rtol=1e-8)


def test_it_is_students_paired_test_and_welchs(rng):
    p, q, longer = rng.normal(size=25), rng.normal(0.5, 3, 25), rng.lognormal(size=70)
    assert_is_scipys(relfit.compare_ratings({"p": p, "q": q}, paired=True).test, stats.ttest_rel(q, p))
    apart = relfit.compare_ratings({"p": longer, "q": q})
    assert_is_scipys(apart.test, stats.ttest_ind(q, longer, equal_var=False))
    assert apart.intervals["q"] == pytest.approx(stats.ttest_1samp(q, 0).confidence_interval())
    assert (apart.means["q"], apart.wins["q"]) == (q.mean(), None)


def test_every_layout_gives_the_paired_test(wide):
    long = long_form(wide)
    each = {name: long[long.model == name] for name in ("old", "new")}
    for ratings, options in [
        (wide, {}),
        (wide.assign(seed=1, other=2), {"column": ["old", "new"]}),
        (wide.assign(category=["a", "b"] * 30).set_index("prompt"), {}),
        (long, {}),
        (long.rename(columns={"model": "net", "prompt": "what"}), {}),
        (long.assign(other=1.5), {"column": "SCORE"}),
        (each, {}),
        ({name: own.set_index("prompt").score for name, own in each.items()}, {}),
        ({name: own.score for name, own in each.items()}, {"groups": {name: own.prompt for name, own in each.items()}}),
        ({"old": wide.old.sample(frac=1, random_state=0), "new": list(wide.new)}, {"paired": True}),
    ]:
        result = relfit.compare_ratings(ratings, **options)
        assert_is_scipys(result.ranking.between("old", "new"), stats.ttest_rel(wide.new, wide.old))
        assert (result.better, result.warnings) == ("new", [])
        assert result.wins["new"] == (wide.new > wide.old).mean()
    assert relfit.compare_ratings(wide, higher_is_better=False).better == "old"


@pytest.mark.parametrize(("higher_is_better", "wins"), [(True, {"a": 0.6, "b": 0.2}), (False, {"a": 0.2, "b": 0.6})])
def test_wins_and_leads_follow_the_direction_and_a_tie_is_nobodys_win(higher_is_better, wins):
    ratings = {"a": [5, 4, 3, 2, 1], "b": [3, 2, 2, 2, 2]}
    result = relfit.compare_ratings(ratings, paired=True, higher_is_better=higher_is_better)
    assert (result.wins, result.leads.tolist()) == (wins, [2, 2, 1, 0, -1])


def test_the_rows_of_a_prompt_count_once(wide):
    long = long_form(wide)
    again = long[long.prompt < "010"]
    repeated = pd.concat([long, again.assign(score=again.score + 1), again.assign(score=again.score - 1)])
    assert_is_scipys(
        relfit.compare_ratings(repeated).ranking.between("old", "new"), stats.ttest_rel(wide.new, wide.old)
    )
    blocks = {name: wide[name].to_numpy()[:, None] + [1, -1] for name in ("old", "new")}
    assert_is_scipys(relfit.compare_ratings(blocks, paired=True).test, stats.ttest_rel(wide.new, wide.old))
    assert_is_scipys(relfit.compare_ratings(blocks).test, stats.ttest_ind(wide.new, wide.old, equal_var=False))


def test_gaps_are_counted_and_never_filled(wide):
    old, new = wide[["prompt", "old"]].iloc[3:], wide[["prompt", "new"]].copy()
    new.loc[10, "new"] = np.nan
    result = relfit.compare_ratings({"old": old.rename(columns={"old": "x"}), "new": new.rename(columns={"new": "x"})})
    kept = wide.drop([0, 1, 2, 10])
    assert_is_scipys(result.test, stats.ttest_rel(kept.new, kept.old))
    empty, unshared = result.warnings
    assert empty.startswith("new: 1 of 60 rows had no rating, such as '010'")
    assert unshared.startswith("4 of 60 keys have no rating for some model")


def test_separate_prompts_get_welchs_test_and_a_warning(wide):
    long = long_form(wide)
    result = relfit.compare_ratings(long.assign(prompt=long.model + long.prompt))
    assert_is_scipys(result.ranking.between("old", "new"), stats.ttest_ind(wide.new, wide.old, equal_var=False))
    assert "as hard as the others" in result.warnings[0]


def test_a_margin_is_in_the_ratings_units(wide):
    for sign in (1, -1):
        frame = wide.assign(old=sign * wide.old - 100, new=sign * wide.new - 100)
        gates = [
            relfit.compare_ratings(frame, require="old", margin=margin, higher_is_better=sign > 0).gate
            for margin in (0.1, 0.4, 0.8)
        ]
        assert [(gate.passed, gate.is_worse) for gate in gates] == [(False, True), (False, False), (True, False)]
        assert gates[2].test.pvalue == pytest.approx(
            stats.ttest_1samp(wide.old - wide.new, -0.8, alternative="greater").pvalue
        )


def test_constant_ratings():
    ones = np.ones(20)
    for paired in (True, False):
        tie = relfit.compare_ratings({"a": ones, "b": ones}, paired=paired, require="b", margin=0.05)
        # A model that fails one prompt in twenty would often look like this.
        assert (tie.better, tie.test.pvalue, tie.gate.passed) == (None, 1, False)
        json.dumps(tie.to_dict(), allow_nan=False)
        assert "same rating throughout" in relfit.compare_ratings({"a": ones, "b": ones}, paired=paired).to_html()
        assert relfit.compare_ratings({"a": 0 * ones, "b": ones}, paired=paired).better == "b"
        assert relfit.compare_ratings({"a": [0, 0, 0], "b": [1, 1, 1]}, paired=paired).better is None
    assert tie.intervals["a"] == pytest.approx(stats.binomtest(20, 20).proportion_ci(method="wilson"))
    assert relfit.compare_ratings({"a": [1] * 200, "b": [1] * 200}, paired=True, require="b", margin=0.05).gate.passed
    assert relfit.compare_ratings({"a": 0.1 * ones + 0.2, "b": 0.3 * ones}, paired=True).better is None


def test_a_win_that_rests_on_a_missed_tail_is_flagged_and_a_plain_one_is_not(rng):
    results = [relfit.compare_ratings(**problems.rewards(rng, 20)) for _ in range(400)]
    assert np.mean([each.better is not None for each in results]) > 0.07
    assert_holds_level(1 if each.warnings else each.test.pvalue for each in results)
    wins = [relfit.compare_ratings(**problems.normal(rng, 50, lead=0.8)) for _ in range(100)]
    assert sum(bool(each.warnings) for each in wins) <= 5
    assert any(map(is_serious, relfit.compare_ratings(**problems.normal(rng, 19)).warnings))


@pytest.mark.parametrize("count", [50, 200])
def test_marks_that_never_differ_still_vary_as_much_as_the_margin_implies(count):
    """If one model were 0.3 of a mark behind, at least three prompts in ten would differ by a whole mark."""
    marks = np.arange(count) % 5
    gate = relfit.compare_ratings({"a": marks, "b": marks}, paired=True, require="b", margin=0.3).gate
    assert gate.test.stderr == pytest.approx((0.3 * 0.7 / count + 1 / count**2) ** 0.5)


@pytest.mark.parametrize(("tail", "is_flagged"), [(-1, True), (1, False)])
@pytest.mark.parametrize("margin", [None, 1])
def test_a_narrow_claim_is_flagged_only_if_the_long_tail_points_against_it(tail, is_flagged, margin):
    """The differences have the same mean and spread either way, and lie 2.1 standard errors inside the claim."""
    noise = tail * stats.expon.ppf(np.arange(0.5, 40) / 40)
    leads = noise - noise.mean() + 2.1 * stats.sem(noise) - (margin or 0)
    result = relfit.compare_ratings({"a": 0 * leads, "b": leads}, paired=True, require="b", margin=margin)
    claim = "That b is within the margin" if margin else "That b beats a"
    assert result.gate.passed
    assert any(warning.startswith(claim) for warning in result.warnings) == is_flagged


def test_the_allowance_for_skew_by_hand():
    """The rows add 1, 1, 1 and -3 over √12 to a mean of 1, whose variance is 1."""
    cubes = np.array([-1, -1, -1, 27]) / 12**1.5
    mean = Mean.of("p", torch.tensor([2.0, 2, 2, -2]).double())
    assert mean.variance_if_skewed() == pytest.approx(1 + cubes.sum() + 1.5 * np.linalg.norm(cubes))


def test_five_models_are_ranked_with_holms_correction(rng):
    ratings = {str(number): rng.normal(number / 3, 1, 80) for number in range(5)}
    ranking = relfit.compare_ratings(ratings, paired=True).ranking
    plain = {pair: stats.ttest_rel(*map(ratings.get, pair)).pvalue for pair in ranking.pairs}
    strongest = min(plain, key=plain.get)
    assert ranking.pairs[strongest].pvalue == pytest.approx(10 * plain[strongest])


def test_the_advice_after_a_tie(rng):
    p, q = rng.normal(size=(2, 400))
    tie = relfit.compare_ratings({"p": p, "q": q - q.mean() + p.mean() + 0.05}, paired=True)
    reach = stats.t.isf(0.025, 399) + stats.norm.ppf(0.8)
    assert tie.outlook.detectable == pytest.approx(reach * stats.sem(p - q))
    assert tie.outlook.count == np.ceil((reach * np.std(p - q, ddof=1) / 0.05) ** 2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(other=1.5), {}, "any of the columns score, other may hold the ratings"),
        (lambda t: t, {"column": "scor"}, r"no column 'scor'. Did you mean score\?"),
        (lambda t: t.rename(columns={"model": "net"}).assign(other=1.5), {}, "the column net may name the model"),
        (
            lambda t: t.assign(a=[f"x{int(p) % 20}" for p in t.prompt], b=[f"y{int(p) // 3}" for p in t.prompt]).drop(
                columns="prompt"
            ),
            {},
            "--key",
        ),
        (lambda t: t[t.model == "old"], {}, "At least two models"),
        (lambda t: t.drop(columns="model"), {}, "holds one model's ratings"),
        (lambda t: {"a": t, "b": t}, {}, "names 2 models"),
        (lambda t: t.assign(score=np.inf), {}, "is infinite"),
        (lambda t: t.assign(score=np.nan), {"column": "score"}, "too few samples"),
        (lambda t: t, {"require": "newer"}, "not one of"),
        (lambda t: t, {"margin": -1}, "ratings' own units"),
        (lambda t: {"a": [1, 2, 3], "b": [1, 2]}, {"paired": True}, "a has 3, b has 2"),
        (lambda t: {"a": ["x", "y"], "b": [1, 2]}, {}, "a: its ratings must be real numbers"),
        (
            lambda t: pd.DataFrame({"prompt": ["a", "b", "Mean"], "p": [1, 3, 2], "q": [1, 1, 1]}),
            {},
            "sum up the others",
        ),
    ],
)
def test_bad_input(change, options, message, wide):
    with pytest.raises(relfit.InputError, match=message):
        relfit.compare_ratings(change(long_form(wide)), **options)


def test_the_command(wide, cli, tmp_path):
    wide["prompt"] = "<b>a</b>, " + wide.prompt
    files = [tmp_path / "old.csv", tmp_path / "=new_&.jsonl"]
    wide[["prompt", "old"]].rename(columns={"old": "Clip Score"}).to_csv(files[0], sep=";", decimal=",")
    wide[["prompt", "new"]].rename(columns={"new": "clip_score"}).to_json(files[1], orient="records", lines=True)
    text = cli("ratings", *files, "--report", tmp_path / "report.html").out
    assert text.startswith("=new_& is rated higher than old (paired t-test, p = ")
    assert "Read the ratings from the column Clip Score. Rows were matched by prompt." in text
    page = (tmp_path / "report.html").read_text()
    assert "<b>a" not in page
    assert "&lt;b&gt;a" in page
    failed = cli("ratings", *files, "--json", "--require", files[0], "--margin", 0.1, code=1)
    assert failed.err.startswith("FAIL: old is rated more than 0.1 lower than =new_&.")
    result = json.loads(failed.out)
    assert (result["verdict"]["better"], result["gate"]["passed"]) == ("=new_&", False)
    assert result["means"]["old"] == pytest.approx(wide.old.mean())
    assert "\n'=new_&,60," in cli("ratings", *files, "--format", "csv").out
    assert r"\textbf{=new\_\&}" in cli("ratings", *files, "--format", "latex").out
    assert cli("ratings", *files, "--lower-is-better").out.startswith("old is rated lower than")
