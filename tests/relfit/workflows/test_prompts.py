import json
import sys
import zlib
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import relfit
from relfit.core.estimate import standard_error
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.critics_ratings import CriticsRatings, Pairs, critics_without
from relfit.exhibits.words import RatedRows, confirmed_words
from tests.helpers import assert_holds_level, write_images

pytestmark = pytest.mark.usefixtures("short_searches")
NOUNS = [first + second for first in "bcdfgh" for second in ("at", "og", "ow", "en", "um")]
PROMPTS = [f"a {first} with a {second} and a {third}" for first, second, third in combinations(NOUNS, 3)]
WORDS = {word: np.random.default_rng(zlib.crc32(word.encode())).normal(size=12) for word in NOUNS}
LOOKS = np.random.default_rng(0).normal(size=(12, 12)) / 3


def encode(texts):
    return np.array([sum(WORDS.get(word, np.zeros(12)) for word in text.split()) for text in texts])


def draw(prompts, rng, ignored=0.0):
    shown = np.where(rng.random(len(prompts)) < ignored, rng.choice(PROMPTS, len(prompts)), prompts)
    return encode(shown) @ LOOKS + rng.normal(size=(len(prompts), 12))


def compare(models, real, prompts, **options):
    given = prompts if isinstance(prompts, dict) else dict.fromkeys([*models, "reference"], prompts)
    return relfit.compare(models, real, prompts=given, **{"text_encoder": encode, "tests": "mmd"} | options)


@pytest.fixture
def prompts(rng):
    return rng.choice(PROMPTS, 600, replace=False).tolist()


def test_the_critic_is_regularised_canonical_correlation(rng):
    images, texts = rng.normal(size=(60, 5)), rng.normal(size=(60, 3))
    images[:, :3] += texts
    pairs = Pairs(torch.tensor(images).float(), torch.tensor(texts).float(), torch.arange(60))
    critic = next(critics_without(pairs, torch.arange(60) % 5, 5))
    is_seen, whitened = np.arange(60) % 5 > 0, []
    for each in (images, texts):
        values, vectors = np.linalg.eigh(np.cov(each[is_seen].T, bias=True))
        whitened.append((each - each[is_seen].mean(0)) @ vectors / np.sqrt(values + values.mean()))
    left, strengths, right = np.linalg.svd(whitened[0][is_seen].T @ whitened[1][is_seen], full_matrices=False)
    x, y = (each @ basis * strengths for each, basis in zip(whitened, (left, right.T), strict=True))
    x, y = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (x, y))
    fits, units = (x - x.mean(0)) @ y.T, np.arange(60) // 2
    wins = np.array(
        [[np.tanh(4 * (fits[i, i] - fits[i, j])) * (i // 2 != j // 2) for j in range(60)] for i in range(60)]
    )
    found = critic.ratings(pairs, torch.tensor(units), torch.tensor(rng.permutation(60)))
    np.testing.assert_allclose(found.T, [wins.sum(1) / 58, wins.sum(0) / 58], atol=1e-5)


def test_the_critics_disagreement_is_a_jackknife():
    rows, means = torch.zeros(50, 1), np.array([0.4, 0.45, 0.5, 0.55, 0.6])
    samples, ratings = Sets({"p": rows}, rows), dict.fromkeys(["p", "reference"], torch.full((50,), 0.5).double())
    units = {"p": np.arange(50), "reference": np.arange(50, 100)}
    following = CriticsRatings(samples, units, {}, [], ratings, ratings, {"p": torch.tensor(means)}).following("p")
    assert standard_error(following) == pytest.approx(np.sqrt(4 * means.var()) / 0.5)


def test_the_references_own_noise_counts_in_proportion_to_the_following():
    """The model's mean is exactly 0.3, and the reference's is 0.5 with a standard error of 0.1 / 7."""
    rows, units = torch.zeros(50, 1), {"p": np.arange(50), "reference": np.arange(50, 100)}
    ratings = {"p": torch.full((50,), 0.3).double(), "reference": torch.tensor([0.4, 0.6] * 25).double()}
    rated = CriticsRatings(
        Sets({"p": rows}, rows), units, {}, [], ratings, ratings, {"p": torch.full((5,), 0.3).double()}
    )
    assert standard_error(rated.following("p")) == pytest.approx(0.3 / 0.5**2 * 0.1 / 7)


def test_a_row_counts_for_its_own_rating_and_as_the_rival_of_the_others(rng, monkeypatch):
    own, as_rival = table = torch.tensor(rng.normal(size=(2, 40)))
    critic = SimpleNamespace(ratings=lambda *_: table.T)
    monkeypatch.setattr(sys.modules[CriticsRatings.__module__], "critics_without", lambda *_: [critic] * 5)
    rows = torch.zeros(40, 1)
    pairs = dict.fromkeys(["p", "reference"], Pairs(rows, rows, torch.arange(40)))
    mean = CriticsRatings.of(Sets({"p": rows}, rows), pairs, Shuffle(0)).of_reference
    assert float(mean.value) == pytest.approx(float(own.mean()))
    assert standard_error(mean) == pytest.approx(float((own + as_rival).std()) / 40**0.5)


def test_words_are_corrected_for_their_number(rng):
    def is_quiet():
        prompts = [(each,) for each in rng.choice(PROMPTS, 400)]
        return float(
            not confirmed_words(*(RatedRows(prompts, np.arange(400), rng.normal(size=400)) for _ in "pq"), Level(0.05))
        )

    assert_holds_level(is_quiet() for _ in range(60))


def test_two_questions_get_two_answers(prompts, rng):
    models = {"early": draw(prompts, rng, 1), "late": draw(prompts, rng) + 1}
    result = compare(models, draw(prompts, rng), prompts, require="early")
    assert str(result).startswith("early looks more like reference, but late follows its prompts better (")
    assert (result.better, result.prompts.better, result.gate.passed) == ("early", "late", False)
    assert "FAIL: early follows its prompts worse than late." in str(result)
    assert result.prompts.following == pytest.approx({"early": 0, "late": 1}, abs=0.12)
    assert (result.models[0].groups, result.prompts.words, result.warnings) == (None, [], [])
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))["prompts"]
    assert stored["least_followed"]["early"][0]["prompt"] == prompts[stored["least_followed"]["early"][0]["row"]]
    assert "Following" in result.to_table()
    assert "following_low" in result.to_table("csv")


def test_an_ignored_subject_is_named_once_and_shown(rng):
    prompts = rng.choice(PROMPTS, 1500, replace=False).tolist()
    is_cat = np.array(["cat" in each for each in prompts])
    asked = [each.replace("cat", "cat purring") for each in prompts]
    result = compare({"p": draw(prompts, rng, is_cat), "q": draw(prompts, rng)}, draw(prompts, rng), asked)
    (word,) = result.prompts.words
    assert (word.word, word.better, word.count) == ("cat", "q", is_cat.sum())
    assert [image.prompt for image in word.images["p"]] == [image.prompt for image in word.images["q"]]
    assert np.mean([is_cat[image.row] for image in result.prompts.least_followed["p"]]) > 0.8
    assert "q follows prompts with “cat” better than p does" in result.to_html()


def test_a_finding_is_named_by_its_words(rng):
    prompts = rng.choice(PROMPTS, 1000, replace=False).tolist()
    samples = draw(prompts, rng) + 15 * np.array(["dog" in each for each in prompts])[:, None]
    given = {"model": prompts, "reference": prompts}
    diagnosis = relfit.diagnose(samples, draw(prompts, rng), prompts=given, text_encoder=encode)
    assert diagnosis.findings[0].words == ["dog"]
    assert "Too many like these (prompts with “dog”)" in str(diagnosis)
    assert diagnosis.prompts.intervals["model"].high < 1
    assert "less well than real images" in diagnosis.to_html()


@pytest.mark.usefixtures("without_exhibits")
def test_the_level_holds_with_several_images_a_prompt_and_a_small_reference(rng):
    def pvalue():
        captions, asked = rng.choice(PROMPTS, 40), rng.choice(PROMPTS, 30, replace=False)
        models = {name: draw(asked, rng, 0.3).repeat(4, 0) + rng.normal(0, 0.1, (120, 12)) for name in "pq"}
        given = {"reference": captions, "p": asked.repeat(4), "q": asked.repeat(4)}
        return compare(models, draw(captions, rng), given).prompts.pvalue

    assert_holds_level(each for each in (pvalue() for _ in range(100)) if each is not None)


@pytest.mark.usefixtures("without_exhibits")
def test_the_gate_with_a_margin(prompts, rng):
    models, real = {"full": draw(prompts, rng) + 1, "small": draw(prompts, rng, 0.25) + 0.5}, draw(prompts, rng)
    gates = [compare(models, real, prompts, require="small", margin=margin).gate for margin in (0.1, 0.5)]
    assert [(gate.passed, gate.following.is_worse) for gate in gates] == [(False, True), (True, False)]


@pytest.mark.usefixtures("without_exhibits")
def test_a_tie_on_prompts_does_not_fail_the_gate(prompts, rng):
    """The models differ only in a last feature, which is constant in the reference, so the critic cannot see it."""
    near, real = (np.pad(draw(prompts, rng), [(0, 0), (0, 1)]) for _ in range(2))
    result = compare({"far": near + 5 * np.eye(13)[-1], "near": near}, real, prompts, require="near")
    assert (result.prompts.better, result.gate.follows, result.gate.passed) == (None, True, True)
    assert "It is not shown to follow its prompts less well." in str(result)


def test_a_critic_that_sees_nothing_gives_no_verdict(prompts, rng):
    models = {"p": draw(prompts, rng, 1) + 1, "q": draw(prompts, rng)}
    result = compare(models, draw(prompts, rng, 1), prompts, require="q", margin=0.1)
    assert (result.better, result.prompts.better, result.prompts.following, result.gate.passed) == (
        "q",
        None,
        {},
        False,
    )
    assert "cannot tell the captions of reference from shuffled ones" in result.warnings[0]
    assert "there is no verdict on following prompts" in result.to_html()


def test_embeddings_serve_as_prompts_and_far_ones_get_a_warning(prompts, rng):
    near, far = encode(prompts), rng.normal(size=(600, 12))
    models, real = {"p": draw(prompts, rng, 0.5), "q": draw(prompts, rng)}, draw(prompts, rng)
    with_vectors = compare(models, real, near, text_encoder=None)
    assert with_vectors.prompts.following == pytest.approx(compare(models, real, prompts).prompts.following)
    assert "lie far from the captions" in compare(models, real, {"p": far, "q": far, "reference": near}).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop_early": True}, "--stop-early.* cannot be combined with prompts"),
        ({"prompts": True}, "reference: has no prompts"),
        ({"prompts": ["a dog", "a cat"]}, "a dict by the sets' names"),
        ({"prompts": {"reference": PROMPTS[:39]}}, "40 rows, but 39 prompts"),
        ({"prompts": {"reference": [*PROMPTS[:39], None]}}, "1 of its 40 images have no prompt .* such as 39"),
        ({"prompts": dict.fromkeys(["p", "q", "reference"], PROMPTS[:4] * 10)}, "4 groups.* use --by-class"),
    ],
)
def test_refusals(options, message, rng):
    p, q, real = rng.normal(size=(3, 40, 2))
    with pytest.raises(relfit.InputError, match=message):
        relfit.compare({"p": p, "q": q}, real, **{"prompts": True, "text_encoder": encode} | options)


def test_the_command_on_real_digits_with_the_real_text_encoder(hub, digits, cli, tmp_path, rng):
    names = np.array(["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"])
    for name, rows in zip(["real", "follows", "ignores"], rng.permutation(5000)[:450].reshape(3, -1), strict=True):
        asked = names[rng.permutation(digits.labels[rows]) if name == "ignores" else digits.labels[rows]]
        texts = [f"the digit {word}, <i>by writer {row % 8}" for row, word in enumerate(asked)]
        table = pd.DataFrame({"file_name": [f"{row:04}.png" for row in range(150)], "text": texts})
        table.to_csv(write_images(tmp_path / name, digits.images[rows]) / "metadata.csv")
    command = ["compare", tmp_path / "real", tmp_path / "follows", tmp_path / "ignores", "--tests", "mmd", "--json"]
    plain = cli(*command)
    assert "Tip: follows has prompts in metadata.csv" in plain.err
    assert json.loads(plain.out)["prompts"] is None
    run = cli(*command, "--prompts", "--report", tmp_path / "report.html")
    assert "real: prompts from metadata.csv, such as “the digit" in run.err
    assert json.loads(run.out)["prompts"]["better"] == "follows"
    assert "<i>" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("count", [19, 20])
def test_few_prompts_get_the_warning_that_ratings_give(count, prompts, rng):
    asked = prompts[:count] * 4
    models, given = {name: draw(asked, rng) for name in "ab"}, {"a": asked, "b": asked, "reference": prompts[100:]}
    said = " ".join(compare(models, draw(prompts[100:], rng), given).warnings)
    assert (f"On following prompts: a has only {count} prompts" in said) == (count < 20)


@pytest.mark.parametrize("as_list", [list, np.ndarray.tolist, lambda rows: list(torch.tensor(rows))])
def test_a_list_of_vectors_is_embeddings(as_list, prompts, rng):
    model, real, vectors = draw(prompts[:100], rng), draw(prompts[:100], rng), encode(prompts[:100])

    def following(given):
        return relfit.diagnose(model, real, prompts={"model": given, "reference": given}).prompts.following

    assert following(as_list(vectors)) == following(vectors)
    with pytest.raises(relfit.InputError, match="differ in their length, from 3 to 12"):
        following([*as_list(vectors)[1:], vectors[0, :3]])


@pytest.mark.usefixtures("without_exhibits")
def test_different_kinds_of_prompts_get_no_verdict_on_following_and_fail_the_gate(prompts, rng):
    narrow = rng.choice([each for each in PROMPTS if "cat" in each], 150, replace=False).tolist()
    broad, other, captions = prompts[:150], prompts[150:300], prompts[300:]

    def against(asked):
        models = {"p": draw(asked, rng), "q": draw(broad, rng, 0.5) + 2}
        return compare(models, draw(captions, rng), {"p": asked, "q": broad, "reference": captions}, require="p")

    alike, unlike = against(other), against(narrow)
    assert (alike.prompts.better, alike.gate.passed, alike.warnings) == ("p", True, [])
    assert (unlike.better, unlike.prompts.following, unlike.gate.passed) == ("p", {}, False)
    assert "p and q were given different kinds of prompts" in unlike.warnings[0]
    assert "so p is not shown to follow them as well as the others" in " ".join(str(unlike).split())


@pytest.mark.usefixtures("without_exhibits")
@pytest.mark.parametrize(
    ("pvalue", "ignored", "better", "warning"),
    [(0.002, 1, None, "There is no verdict"), (0.04, 1, "p", "may be wrong"), (0.06, 1, "p", ""), (0.04, 0, None, "")],
)
def test_weaker_signs_of_different_prompts_cast_doubt_on_a_winner(
    pvalue, ignored, better, warning, prompts, rng, monkeypatch
):
    monkeypatch.setattr("relfit.stats.prompt_lists.permutation_test", lambda *_: SimpleNamespace(pvalue=pvalue))
    asked = {"p": prompts[:60], "q": prompts[60:120], "reference": prompts[300:]}
    models = {"p": draw(asked["p"], rng), "q": draw(asked["q"], rng, ignored)}
    result = compare(models, draw(asked["reference"], rng), asked)
    about_lists = [each for each in result.warnings if "different kinds of prompts" in each]
    assert result.prompts.better == better
    assert [warning in each for each in about_lists] == [True] * bool(warning)


def test_torchs_default_device_is_never_used(prompts, rng):
    asked, (p, q, real) = prompts[:60] * 2, (draw(prompts[:60] * 2, rng) for _ in range(3))
    options = {"text_encoder": encode, "device": "cpu"}

    def results():
        monitor = relfit.Monitor(real, prompts={"samples": asked, "reference": asked}, **options)
        diagnosis = relfit.diagnose(p, real, prompts={"model": asked, "reference": asked}, **options)
        return (
            monitor.update(p).following,
            diagnosis.to_dict(),
            compare({"p": p, "q": q}, real, asked, **options).to_dict(),
        )

    with torch.device("meta"):
        elsewhere = results()
    assert elsewhere == results()


def test_least_followed_leaves_out_prompts_that_the_critic_never_met(prompts, rng):
    """The first 90 images ignore their prompts, of which 60 have a word that no caption has."""

    def with_zebras(texts):
        return np.c_[encode(texts), [20 * ("zebra" in each) for each in texts]]

    asked = [f"{each} zebra" for each in prompts[:60]] + prompts[60:]
    images = draw([*rng.choice(PROMPTS, 90), *prompts[90:]], rng)
    given = {"model": asked, "reference": prompts}
    result = relfit.diagnose(images, draw(prompts, rng), prompts=given, text_encoder=with_zebras)
    rows = np.array([image.row for image in result.prompts.least_followed["model"]])
    assert (rows.min() >= 60, np.mean(rows < 90) > 0.7) == (True, True)
    table = result.per_image().query("set == 'model'")
    assert table["prompt"].tolist() == asked
    assert table["prompt_rating"][:90].mean() < 0.3 < table["prompt_rating"][90:].mean()
