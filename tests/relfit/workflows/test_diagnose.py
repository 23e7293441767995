import json

import numpy as np
import pytest

import relfit
from feature_extractors.feature_set import FeatureSet
from tests.helpers import noise_images, write_images


@pytest.fixture
def copier_folders(tmp_path):
    train, copier = noise_images(100, 1), noise_images(100, 2)
    copier[:25] = train[50:75] ^ 3
    sets = {"real": noise_images(100), "copier": copier, "honest": noise_images(100, 3), "train": train}
    return [write_images(tmp_path / name, images) for name, images in sets.items()]


def test_the_command_the_json_and_python_agree(digit_folders, cli):
    real, bad = digit_folders / "real", digit_folders / "bad"
    diagnosis, result = relfit.diagnose(bad, real), json.loads(cli("diagnose", real, bad, "--json").out)
    assert result == diagnosis.to_dict()
    assert (result["format"], result["test"]["rejected"], result["memorisation"]) == (1, True, None)
    assert result["findings"] == sorted(result["findings"], key=lambda finding: finding["pvalue"])
    assert all((digit_folders / image["source"]).is_file() for image in result["findings"][0]["images"])
    assert {label for label, each in result["class_shares"]["shares"].items() if each["confirmed"]} == set("56789")
    text = cli("diagnose", real, bad).out
    assert text.startswith("bad differs from real (overall test, p < 1e-10).")
    assert all(part in text for part in ("- Too few like these", "- Too few of the class 7: 0.", "of the real ones"))


def test_a_good_model_gets_no_blame(digit_folders, cli):
    text = cli("diagnose", digit_folders / "real", digit_folders / "good").out
    assert text.startswith("The data show no difference between good and real")
    assert "No fault of good was confirmed." in text


@pytest.mark.parametrize("count", [20, 50, 200])
def test_constant_and_few_samples(count):
    reference = FeatureSet(np.ones((count, 3)), [f"{row % 2}/{row}" for row in range(count)])
    diagnosis = relfit.diagnose(np.ones((count, 3)), reference)
    assert (diagnosis.test.pvalue, diagnosis.findings) == (1, [])
    assert any("findings need 50" in warning for warning in diagnosis.warnings) == (count < 50)
    json.dumps(diagnosis.to_dict(), allow_nan=False)
    assert "no difference" in diagnosis._repr_html_()


def test_a_small_alpha_can_be_reached(rng):
    assert relfit.diagnose(rng.normal(2, 1, (30, 1)), rng.normal(size=(30, 1)), alpha=1e-4).test.rejected


def test_every_model_of_a_ranking_gets_findings_in_the_terminal(digit_folders, digits, tmp_path, cli):
    np.save(tmp_path / "more.npy", digits.images[3::17])
    folders = [digit_folders / name for name in ("real", "bad", "good")]
    text = cli("compare", *folders, tmp_path / "more.npy", "--tests", "mmd", "--details").out
    assert all(part in text for part in ("What bad gets wrong:\n- Too", "- Too few of the class 7"))
    assert "No fault of more.npy or good was" in text or "No fault of good or more.npy was" in text
    assert "good fits the classes " in cli("compare", *folders, "--tests", "mmd", "--details").out


def test_a_copiers_verdict_says_so_everywhere(copier_folders, tmp_path, cli):
    real, copier, honest, train = copier_folders
    flags = ["--train", train, "--extractor", "pixels:8"]
    output = cli("compare", real, copier, honest, *flags, "--report", tmp_path / "report.html")
    assert output.out.splitlines()[0].endswith("copier is set aside: it copies its training set.")
    assert "it copies its training set.</h1>" in (tmp_path / "report.html").read_text()
    result = json.loads(cli("compare", real, copier, honest, *flags, "--json").out)
    assert (result["verdict"]["copiers"], result["memorisation"]["honest"]["copies"]) == (["copier"], [])
    first = json.loads(cli("diagnose", real, copier, *flags, "--json").out)["memorisation"]["copies"][0]
    assert (first["train_row"], first["train_source"]) == (first["row"] + 50, f"train/{first['row'] + 50:04}.png")


def test_the_training_set_is_checked_before_any_embedding(copier_folders, cache_folder, cli):
    output = cli("diagnose", *copier_folders[:2], "--train", "nowhere", "--extractor", "pixels:8", code=2)
    assert ("nowhere: no such file" in output.err, cache_folder.exists()) == (True, False)


def test_a_copier_that_ties_is_not_left_to_look_as_good(rng):
    real, honest, train = rng.normal(size=(3, 100, 10))
    text = str(relfit.compare({"honest": honest, "copier": train + 0.01}, real, train=train))
    assert text.startswith("honest is the only sound model")


def test_the_report_knows_each_images_finding(rng):
    model, real = rng.normal(size=(2, 500, 3))
    model[100:150] += 9
    diagnosis = relfit.diagnose(model, real)
    own, (finding,) = diagnosis.images["model"], diagnosis.findings
    assert own["row"].tolist() == list(range(500))
    assert own["finding"][100:150].mean() > 0.9
    counts = [int(diagnosis.images[name]["finding"].sum()) for name in ("model", "reference")]
    assert counts == [finding.model_count.hits, finding.reference_count.hits]
