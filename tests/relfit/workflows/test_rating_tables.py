"""What a table's columns mean is told by their values, and a guess is stated or asked about."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import relfit

IDS = np.arange(30).repeat(4)
TEXTS, FILES = [f"a photo of thing {each}" for each in IDS], [f"{row:05}.png" for row in range(120)]
CATEGORIES = [f"Kind {each % 11}" for each in IDS]


@pytest.fixture
def scores(rng):
    """Four images for each of 30 prompts."""
    return {name: rng.normal(lead, 1, 30)[IDS] + rng.normal(0, 0.5, 120) for name, lead in [("base", 0), ("ours", 0.3)]}


def by_prompt(scores):
    return stats.ttest_rel(*(scores[name].reshape(30, 4).mean(1) for name in ("ours", "base")))


def long(scores, rating="score", **columns):
    return pd.concat([pd.DataFrame({"model": name, **columns, rating: own}) for name, own in scores.items()])


def assert_counts_prompts(result, scores):
    assert result.ranking.between("base", "ours").statistic == pytest.approx(by_prompt(scores).statistic)
    assert [each for each in result.warnings if "less sure" not in each] == []


@pytest.mark.parametrize(
    "columns",
    [
        {"file": FILES, "captions": TEXTS},
        {"id": range(120), "prompt_text": TEXTS},
        {"prompt_id": range(120), "txt": [f"p{each}" for each in IDS]},
        {"prompt_id": range(120), "description": TEXTS},
        {"file_name": FILES, "scene": [f"s{each}" for each in IDS], "category": CATEGORIES},
        {"image_id": range(120), "patient_id": IDS},
        {"prompt": TEXTS, "category": CATEGORIES, "prompt_type": CATEGORIES, "row": range(120)},
        {"prompt_idx": IDS, "negative_prompt": "blurry and of low quality", "rater_id": np.arange(120) % 24},
    ],
    ids=",".join,
)
def test_the_unit_is_the_prompt_whatever_else_a_table_has(columns, scores):
    table = long(scores, **columns)
    assert_counts_prompts(relfit.compare_ratings(table), scores)
    assert_counts_prompts(relfit.compare_ratings(dict(list(table.groupby("model")))), scores)
    assert_counts_prompts(relfit.compare_ratings(pd.DataFrame(columns | scores)), scores)


@pytest.mark.parametrize("index", [IDS, TEXTS, pd.Index(TEXTS, name="what")])
def test_the_index_may_repeat_the_prompts(index, scores):
    frames = {name: pd.DataFrame({"file": FILES, "score": own}, index) for name, own in scores.items()}
    for ratings in (frames, {n: f.score for n, f in frames.items()}, {n: pa.table(f) for n, f in frames.items()}):
        assert_counts_prompts(relfit.compare_ratings(ratings), scores)


def test_paths_through_each_models_folder_match(scores):
    tables = {
        name: pd.DataFrame({"path": [f"out/{name}/{row}.{suffix}" for row in range(120)], "score": own})
        for (name, own), suffix in zip(scores.items(), ("png", "jpg"), strict=True)
    }
    tables["ours"] = tables["ours"][::-1]
    with pytest.warns(relfit.InputWarning, match="neighbouring rows are far more alike"):
        result = relfit.compare_ratings(tables)
    assert result.test.statistic == pytest.approx(stats.ttest_rel(scores["ours"], scores["base"]).statistic)


def test_paired_matches_by_place_where_the_keys_do_not(rng):
    values = dict(zip("ab", rng.normal(size=(2, 40)), strict=True))
    tables = {
        name: pd.DataFrame({"file": [name + each for each in FILES[:40]], "x": own}) for name, own in values.items()
    }
    result = relfit.compare_ratings(tables, paired=True)
    assert result.test.statistic == pytest.approx(stats.ttest_rel(values["b"], values["a"]).statistic)
    assert "matched by their place" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("order", "is_warned"),
    [("runs", True), ("rounds", True), ("shuffled", False), ("sorted", False), ("categories", False)],
)
def test_alike_neighbours_are_noticed_under_a_running_number(order, is_warned, rng):
    values = rng.normal(size=(100, 1)) + rng.normal(size=(100, 10))
    rows = {
        "runs": values.ravel(),
        "rounds": values.T.ravel(),
        "shuffled": rng.permutation(values.ravel()),
        "sorted": np.sort(values.ravel()),
        "categories": rng.normal(size=1000) + rng.normal(size=8).repeat(125),
    }[order]
    table = long({"a": rows, "b": rng.normal(size=1000)}, question_id=range(1000))
    assert any("more alike than chance" in each for each in relfit.compare_ratings(table).warnings) == is_warned


def test_few_raters_are_named_below_the_verdict(scores):
    result = relfit.compare_ratings(long(scores, prompt=TEXTS, rater=np.arange(120) % 4))
    said = "The verdict is about the 4 values of rater in the table"
    assert said in " ".join(str(result).split("\n\n")[0].split())
    assert (result.to_dict()["few_judges"], said in result.to_html()) == ({"rater": 4}, True)


SIDES = np.where(np.arange(120) % 3, "base", "ours"), np.where(np.arange(120) % 3, "ours", "base")
X = np.linspace(0, 1, 120) ** 2


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"mos_quality": X, "std_quality": X}, {}, "mos_quality, std_quality seem to be measures, not models"),
        ({f"{m}|{each}": X for m in "ab" for each in ("psnr", "lpips")}, {}, "seem to be measures"),
        ({"model_a": SIDES[0], "model_b": SIDES[1], "winner": "model_a"}, {}, "pairwise votes, since model_a and"),
        ({"left": SIDES[0], "right": SIDES[1], "label_0": X > 0.5, "label_1": X <= 0.5}, {}, "pairwise votes"),
        ({"Alpha": "[0.5,1]", "Beta": "[1,1]"}, {}, r"one number in each cell. Its first row .* Alpha = '\[0.5,1\]'"),
        ({"marks": [[1, row % 2] for row in range(120)], "mean": X}, {"column": "mean"}, "holds one model's ratings"),
        ({"rater": ["r1", "r2"] * 60, "score": X}, {}, "holds one model's ratings"),
        ({"model": SIDES[0], "val_loss": X}, {"require": "ours"}, "val_loss is named like a loss"),
    ],
)
def test_what_the_content_speaks_against_is_asked(columns, options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.compare_ratings(pd.DataFrame({"prompt": TEXTS, **columns}), **options)


def test_a_distance_that_is_read_as_a_merit_gets_a_warning(scores):
    table = long(scores, "LPIPS", prompt=TEXTS)
    assert "Pass --lower-is-better" in relfit.compare_ratings(table).warnings[0]
    assert_counts_prompts(relfit.compare_ratings(table.assign(LPIPS=-table.LPIPS), higher_is_better=False), scores)


def test_columns_on_different_scales_get_a_warning_unless_they_were_named():
    table = pd.DataFrame({"prompt": TEXTS, "hps": X, "pick": 20 + X[::-1]})
    assert "hps and pick do not overlap" in relfit.compare_ratings(table).warnings[0]
    assert relfit.compare_ratings(table, column=["hps", "pick"]).warnings == []


def test_an_empty_column_of_prompts_is_no_key(rng):
    result = relfit.compare_ratings(long(dict(zip("ab", rng.normal(size=(2, 30)), strict=True)), prompt=""))
    assert (result.columns.key, result.row_counts["a"]) == (None, 30)


def records(table):
    return table.to_dict("records")


WRITERS = {
    "pandas": lambda t, path: t.to_csv(path),
    "no index": lambda t, path: t.to_csv(path, index=False),
    "quoted": lambda t, path: t.to_csv(path, quoting=1, index=False),
    "R": lambda t, path: t.set_axis(np.arange(1, len(t) + 1).astype(str)).to_csv(path, quoting=2),
    "Excel": lambda t, path: t.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n"),
    "European Excel": lambda t, path: t.to_csv(path, index=False, sep=";", decimal=","),
    "tabs": lambda t, path: t.to_csv(path, index=False, sep="\t"),
    "JSON Lines": lambda t, path: t.to_json(path, orient="records", lines=True),
    "JSON": lambda t, path: path.write_text(json.dumps({"results": records(t)})),
    "Parquet": lambda t, path: t.set_index("prompt").to_parquet(path),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("shape", ["long", "wide"])
def test_clean_tables_get_no_warning(writer, shape, scores, tmp_path):
    columns = {"file_name": FILES, "prompt": TEXTS, "category": CATEGORIES, "seed": np.arange(120), "width": 512}
    table = long(scores, "clip_score", **columns) if shape == "long" else pd.DataFrame(columns | scores)
    WRITERS[writer](table.reset_index(drop=True), tmp_path / "table")
    result = relfit.compare_ratings(tmp_path / "table")
    assert_counts_prompts(result, scores)
    assert result.warnings == []
