import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import relfit
from relfit.core.naming import name_paths
from tests.helpers import Counting, noise_images, write_images

pytestmark = pytest.mark.usefixtures("short_searches")


@pytest.fixture
def folders(digit_folders):
    return [digit_folders / name for name in ("real", "bad", "good")]


def test_the_sentence_then_the_table(folders, cli):
    output = cli("compare", *folders)
    assert output.out.startswith("good is closer to real than bad is (Rel-MMD, p")
    assert [line.split()[0] for line in output.out.splitlines() if line.endswith(" good")] == [
        "Rel-MMD",
        "Rel-UME",
        "Rel-KID",
        "Rel-FID",
    ]
    assert "real: found 400 images" in output.err


def test_json_matches_python_and_the_single_tests(folders, cli):
    result = json.loads(cli("compare", *folders, "--json", "--seed", 3, "--alpha", 0.01).out)
    real, bad, good = folders
    assert result == relfit.compare({"bad": bad, "good": good}, real, rng=3, alpha=0.01).to_dict()
    assert (result["format"], result["seed"], result["verdict"]) == (1, 3, {"better": "good", "test": "rel-mmd"})
    assert result["reference"] == {"name": "real", "count": 400, "used": 400}
    assert len(result["extractor"]["weights"]) == 64
    assert all((real.parent / image["source"]).is_file() for image in result["examples"]["good"]["images"])
    assert sorted(result["classes"]) == list("0123456789")

    features = [relfit.embed(folder) for folder in (bad, good, real)]
    alone = {
        "rel-mmd": relfit.rel_mmd(*features, kernel="whitened", rng=3),
        "rel-ume": relfit.rank(
            dict(zip("pq", features, strict=False)), features[2], metric="ume", kernel="whitened", rng=3
        ).between("p", "q"),
        "rel-kid": relfit.rel_kid(*features),
        "rel-fid": relfit.rel_fid(*features, rng=3),
    }
    assert {k: v["statistic"] for k, v in result["tests"].items()} == pytest.approx(
        {k: v.statistic for k, v in alone.items()}
    )
    plain = json.loads(cli("compare", *folders, "--json", "--no-debias").out)
    for test, distance in [("rel-kid", relfit.kid), ("rel-fid", relfit.fid)]:
        assert plain["tests"][test]["distances"]["bad"] == pytest.approx(distance(features[0], features[2]))


@pytest.mark.usefixtures("without_exhibits")
def test_choosing_the_tests(folders, cli):
    linear = json.loads(cli("compare", *folders, "--json", "--tests", "rel-ume").out)
    assert (list(linear["tests"]), linear["verdict"]["test"]) == (["rel-ume"], "rel-ume")
    assert "(Rel-KID, p" in cli("compare", *folders, "--decide-by", "kid").out


def test_three_models_are_ranked(folders, digits, tmp_path, cli):
    np.save(tmp_path / "more.npy", digits.images[np.random.default_rng(5).choice(5000, 300, replace=False)])
    result = json.loads(cli("compare", *folders, tmp_path / "more.npy", "--json").out)
    assert (result["ranking"]["order"][2], set(result["ranking"]["best_set"])) == ("bad", {"good", "more.npy"})
    assert (result["verdict"]["better"], set(result["examples"])) == (None, {"good", "more.npy"})
    assert cli("compare", *folders, tmp_path / "more.npy").out.startswith("The data do not tell which of ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["real", "good"], "at least two models"),
        (["real", "good", "nowhere"], "nowhere: no such file"),
        (["real", "good", "real/0/0000.png"], "single image"),
        (["real", "good", "real", "--paired"], "good has 300, real (2) has 400"),
        (["real", "good", "bad", "--alpha", "2"], "alpha"),
        (["real", "good", "bad", "--tests", "rel-mmd,psnr"], "Unknown test 'psnr'"),
        (["real", "good", "bad", "--tests", "ume", "--decide-by", "fid"], "not among the tests"),
        (["real", "good", "bad", "--report", "nowhere/report.html"], "nowhere does not exist"),
        (["real", "good", "bad", "--report", "real"], "it is a folder"),
    ],
)
def test_bad_input_ends_before_any_embedding(arguments, message, digit_folders, cache_folder, cli, monkeypatch):
    monkeypatch.chdir(digit_folders)
    output = cli("compare", *arguments, code=2)
    assert message in output.err
    assert not output.out
    assert not cache_folder.exists()


def test_the_last_input_is_checked_before_the_first_is_embedded(tmp_path):
    network, real = Counting(), noise_images(30)
    broken = write_images(tmp_path / "broken", noise_images(30, 1))
    (broken / "zz.png").write_bytes(b"")
    for last, message in [
        (broken, r"zz\.png"),
        (real[:3], "last: too few"),
        (np.full((30, 3), np.nan), "last: 30 of 30 rows"),
    ]:
        with pytest.raises(relfit.InputError, match=message):
            relfit.compare({"first": real, "last": last}, real, extractor=network)
    assert network.seen == 0
    with pytest.raises(relfit.InputError, match="last has 9"):
        relfit.compare({"first": real, "last": np.ones((30, 9))}, real, extractor=network)
    assert network.seen == 1


def test_embed_does_not_overwrite_its_input(tmp_path, cli):
    np.savez(tmp_path / "samples.npz", noise_images(3))
    assert "also an input" in cli("embed", tmp_path / "samples.npz", "-o", tmp_path / "samples.npz", code=2).err


def test_a_skipped_image_takes_its_partner_with_it(digits, tmp_path):
    images = digits.images[::50]
    a, b = write_images(tmp_path / "a", images), write_images(tmp_path / "b", images)
    (a / "0003.png").write_bytes(b"broken")
    comparison = relfit.compare({"a": a, "b": b}, digits.images[1::50], paired="models", skip_unreadable=True)
    assert [model.count for model in comparison.models] == [99, 99]
    assert comparison.tests["rel-mmd"].stderr < 1e-4
    assert "a: skipped 1 unreadable image (0003.png)." in comparison.warnings


FLAWS = {
    "b: 7 of 40 samples are exact duplicates": lambda folder, real: write_images(
        folder, noise_images(1, 2).repeat(8, 0)
    ),
    "b shares 3 identical samples with the reference": lambda folder, real: write_images(folder, real[:3], ".bmp", 40),
    "a and b hold the same samples": lambda folder, real: shutil.copytree(
        folder.with_name("a"), folder, dirs_exist_ok=True
    ),
}


@pytest.mark.parametrize("warning", FLAWS)
def test_warnings_reach_terminal_json_and_report(warning, tmp_path, cli):
    folders = [write_images(tmp_path / name, noise_images(40, seed)) for seed, name in enumerate(["real", "a", "b"])]
    command = ["compare", *folders, "--extractor", "pixels:2", "--json", "--report", tmp_path / "report.html"]
    assert warning not in cli(*command).err
    FLAWS[warning](folders[2], noise_images(40))
    for _ in ("cold", "cached"):
        output = cli(*command)
        assert warning in output.err
        assert warning in " ".join(json.loads(output.out)["warnings"])
        assert warning in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("width", "warned"), [(59, False), (60, True)])
def test_few_samples_for_fid(width, warned, rng):
    p, q, real = rng.normal(size=(3, 60, width))
    warnings = relfit.compare({"p": p, "q": q}, real, tests="mmd,fid").warnings
    assert ["n ≤ d" in warning for warning in warnings] == [True] * warned


@pytest.mark.parametrize("count", [20, 21, 49, 50, 200])
def test_constant_features_give_finite_results_and_a_report(count):
    comparison = relfit.compare(dict.fromkeys("pq", np.ones((count, 1))), np.ones((count, 1)))
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["verdict"]["better"] is None
    assert "do not tell" in comparison.to_html()


def test_sets_are_named_by_their_shortest_telling_tail():
    paths = ["data/real/", "runs/a/samples", "runs/b/samples", "x/../data/real"]
    assert name_paths(paths) == ["real", "a/samples", "b/samples", "real (2)"]


def test_help_needs_no_torch():
    program = "import sys; sys.modules['torch'] = None; from relfit.cli import main; main()"
    run = subprocess.run([sys.executable, "-c", program, "compare", "--help"], capture_output=True, text=True)
    assert (run.returncode, "decide-by" in run.stdout) == (0, True)


def test_every_public_name_loads():
    assert all(callable(getattr(relfit, name)) for name in relfit.__all__)


def test_the_demo_does_not_overwrite_a_users_folder(tmp_path, cli):
    (tmp_path / "real").mkdir()
    assert "the demo did not make it" in cli("demo", "--out", tmp_path, code=2).err


@pytest.mark.parametrize(("flags", "paired"), [([], None), (["--paired"], "models"), (["--paired-reference"], "all")])
def test_the_pairing_flags_reach_the_test(flags, paired, tmp_path, cli, rng):
    real = rng.normal(size=(60, 2))
    sets = {"real": real, "p": real + rng.normal(0.3, 0.3, (60, 2)), "q": real + rng.normal(0, 0.3, (60, 2))}
    for name, features in sets.items():
        np.save(tmp_path / name, features)
    result = json.loads(
        cli("compare", *(tmp_path / f"{name}.npy" for name in sets), "--json", "--independent", *flags).out
    )
    expected = relfit.rel_mmd(sets["p"], sets["q"], real, paired=paired, kernel="whitened").statistic
    assert (result["paired"], result["tests"]["rel-mmd"]["statistic"]) == (paired, pytest.approx(expected))


def test_the_interval_follows_the_order_of_the_models(rng):
    good, bad, real = rng.normal(size=(3, 40, 2))
    test = relfit.compare({"good": good, "bad": bad + 2}, real, tests="rel-mmd").tests["rel-mmd"]
    assert test.confidence_interval == pytest.approx(
        relfit.rel_mmd(good, bad + 2, real, kernel="whitened").confidence_interval
    )


@pytest.mark.usefixtures("without_exhibits")
def test_the_chosen_test_decides(rng):
    """Two spikes have the data's mean and variance, and not its shape."""
    models = {"spikes": rng.choice([-1.0, 1], (1000, 1)), "wide": rng.normal(0, 1.3, (1000, 1))}
    real = rng.normal(size=(1000, 1))
    assert [relfit.compare(models, real, decide_by=test).better for test in ("mmd", "fid")] == ["wide", "spikes"]
