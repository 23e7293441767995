"""Groups, classes, gates and advice, as users reach them."""

import io
import json

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import relfit
from feature_extractors import FeatureSet
from tests.helpers import noise_images, write_images, write_named

pytestmark = pytest.mark.usefixtures("short_searches")
PIXELS = ["--extractor", "pixels:2", "--quiet"]


def saved(folder, **sets):
    for name, features in sets.items():
        np.save(folder / name, features)
    return [folder / f"{name}.npy" for name in sets]


def test_groups_from_file_names(tmp_path, cli, rng):
    folders = [write_images(tmp_path / "real", noise_images(80, 0, 2))]
    for seed, (name, pattern) in enumerate([("a", "prompt{}_{{}}.png"), ("b", "prompt{:03}_{{}}.png")], 1):
        for prompt, image in enumerate(noise_images(55, seed, 2) // 2):
            write_named(
                tmp_path / name, image + rng.integers(20, size=(3, 2, 2, 3), dtype="u1"), pattern.format(prompt)
            )
        folders.append(tmp_path / name)
    assert "a has 55 groups by its names" in cli("compare", *folders, *PIXELS).out
    assert "nothing else was looked for" in cli("compare", *folders, *PIXELS, "--independent").out
    output = cli("compare", *folders, *PIXELS, "--group-by", r"prompt(\d+)", "--json")
    result = json.loads(output.out)
    assert (
        "neighbouring" in output.err,
        [each.get("groups") for each in (result["reference"], *result["models"])],
    ) == (False, [None, 55, 55])
    ids = {
        key: [int(file.name[6:].split("_")[0]) for file in sorted(folder.iterdir())]
        for key, folder in zip("pq", folders[1:], strict=True)
    }
    features = [relfit.embed(folder, extractor="pixels:2") for folder in (*folders[1:], folders[0])]
    assert result["tests"]["rel-mmd"]["pvalue"] == pytest.approx(
        relfit.rel_mmd(*features, groups=ids, kernel="whitened").pvalue
    )
    diagnosis = json.loads(cli("diagnose", *folders[:2], *PIXELS, "--group-by", r"prompt(\d+)", "--json").out)
    assert diagnosis["test"]["count"] == 55 + 80
    for pattern, message in [
        ("prompt", "in brackets"),
        ("(", "not valid"),
        ("(x)", "matches no path"),
        (r"t(\d\d)_", "but not"),
    ]:
        assert message in cli("compare", *folders, *PIXELS, "--group-by", pattern, code=2).err


def test_given_groups_follow_their_rows_through_skipping_and_pairing(tmp_path):
    a, b, real = (noise_images(60, seed, 2) for seed in range(3))
    folders = {"a": write_named(tmp_path / "a", a, "{}.png"), "b": write_images(tmp_path / "b", b)}
    (folders["b"] / "0004.png").write_bytes(b"broken")
    groups, kept = np.arange(60) // 3, np.arange(60) != 4
    in_path_order = groups[sorted(range(60), key=lambda row: f"{row}.png")]
    options = {"extractor": "pixels:2", "paired": "models", "tests": "kid"}
    from_files = relfit.compare(folders, real, groups={"a": in_path_order}, skip_unreadable=True, **options)
    from_arrays = relfit.compare({"a": a[kept], "b": b[kept]}, real, groups={"a": groups[kept]}, **options)
    assert from_files.tests["rel-kid"].stderr == pytest.approx(from_arrays.tests["rel-kid"].stderr)


@pytest.fixture
def labelled(digits, rng):
    """Real digits, a model that follows its labels and one that ignores them, each as images with labels."""
    real, follows, ignores = rng.permutation(5000)[:900].reshape(3, -1)
    rows = {"real": (real, real), "follows": (follows, follows), "ignores": (ignores, rng.permutation(ignores))}
    return {name: (digits.images[images], digits.labels[labels]) for name, (images, labels) in rows.items()}


def test_by_class_from_sub_folders(labelled, tmp_path, cli):
    for name, (images, labels) in labelled.items():
        for label in range(10):
            write_images(tmp_path / name / str(label), images[labels == label])
    folders = [tmp_path / name for name in labelled]
    assert cli("compare", *folders, "--tests", "mmd").out.startswith("The data do not tell")
    text = cli("compare", *folders, "--by-class", "--details").out
    assert text.startswith("follows is closer to real than ignores is (Rel-MMD class by class")
    assert "What ignores gets wrong:\n- Too many that look like another class than their label" in text
    assert "No fault of follows" in text
    assert "0 has no classes" in cli("compare", *folders[:2], folders[2] / "0", "--by-class", code=2).err


def test_by_class_from_the_labels_of_datasets_and_loaders(labelled):
    datasets = {name: TensorDataset(*map(torch.tensor, each)) for name, each in labelled.items()}
    records = [{"image": image, "label": int(label)} for image, label in zip(*labelled["ignores"], strict=True)]
    models = {"follows": DataLoader(datasets["follows"], 64), "ignores": DataLoader(records, 64, collate_fn=list)}
    found = relfit.compare(models, datasets["real"], labels="folders", tests="mmd")
    images = {name: images for name, (images, _) in labelled.items()}
    labels = {name.replace("real", "reference"): labels for name, (_, labels) in labelled.items()}
    real = images.pop("real")
    assert found.tests == relfit.compare(images, real, labels=labels, tests="mmd").tests
    assert (found.better, found.class_count) == ("follows", 10)


@pytest.mark.usefixtures("without_exhibits")
def test_the_gate(tmp_path, cli, rng):
    real, base, same, worse = rng.normal(size=(4, 1500, 2)) + np.array([[[0]], [[1.5]], [[1.5]], [[2.2]]])
    real, base, same, worse, few, perfect = saved(
        tmp_path, real=real, base=base, same=same, worse=worse, few=same[:25], perfect=real[::-1] + 0.01
    )

    def gate(first, second, *flags, code):
        return cli("compare", real, first, second, "--tests", "mmd", "--require", second, *flags, code=code).out

    assert "PASS: the data show that same.npy is at most 20% further than base.npy" in gate(
        base, same, "--margin", 0.2, code=0
    )
    assert "FAIL: the data do not show that same.npy is closer" in gate(base, same, code=1)
    assert "FAIL: worse.npy is more than 10% further than base.npy" in gate(base, worse, "--margin", 0.1, code=1)
    assert "showing it would take about" in gate(base, few, "--margin", 0.1, code=1)
    assert json.loads(gate(worse, base, "--json", code=0))["gate"]["passed"]
    for format in ("csv", "latex", "markdown", "json"):
        failed = cli("compare", real, base, worse, "--tests", "mmd", "--require", worse, "--format", format, code=1)
        assert "FAIL: worse.npy is further than base.npy" in failed.err
    assert "No margin can be shown" in gate(perfect, real, "--margin", 0.1, code=1).replace("(2)", "")
    assert "is not one of" in cli("compare", real, base, same, "--require", "other", code=2).err
    three = ["compare", real, base, same, worse, "--tests", "mmd", "--margin", 0.2]
    assert "FAIL: worse.npy" in cli(*three, "--require", "worse.npy", code=1).out
    assert set(json.loads(cli(*three, "--json").out)["ranking"]["within_margin"]) == {"base.npy", "same.npy"}


def test_a_tie_and_a_win_are_given_as_shares(rng):
    real, p, q = rng.normal(size=(3, 200, 2))
    tie, win = (relfit.compare({"p": p + shift, "q": q + 1}, real, tests="mmd") for shift in (1, 2))
    assert f"would find a difference of {tie.outlook.detectable_share:.0%} of the distance" in str(tie)
    assert "One of 10% would take about" in tie.to_html()
    share = 1 - win.distances["rel-mmd"]["q"] / win.distances["rel-mmd"]["p"]
    assert (win.outlook, win.to_dict()["tests"]["rel-mmd"]["share"]) == (None, pytest.approx(share))
    assert f"Its distance is {share:.0%} smaller than that of p." in str(win)
    perfect = relfit.compare({"p": p, "q": q}, real, tests="mmd")
    assert (perfect.share("rel-mmd", "p", "q"), "too near zero" in str(perfect)) == (None, True)


def test_tests_that_disagree_say_what_each_sees(rng):
    models = {"spikes": rng.choice([-1.0, 1], (1000, 1)), "wide": rng.normal(0, 1.3, (1000, 1))}
    text = str(relfit.compare(models, rng.normal(size=(1000, 1)), tests="mmd,fid"))
    assert "Rel-MMD, which compares whole distributions, finds wide closer; Rel-FID, which compares only means" in text
    assert "FID less its sample-size bias for Rel-FID" in text


def test_a_deciding_test_that_cannot_be_trusted_says_why(rng):
    real, p, q = rng.normal(size=(3, 30, 40))
    comparison = relfit.compare({"p": 0.5 * p, "q": q, "r": q + 1}, real, tests="fid", require="p")
    assert (comparison.better, comparison.gate.passed) == (None, False)
    assert ("Rel-FID cannot be trusted here" in str(comparison), "no verdict" in comparison.to_html()) == (True, True)
    json.dumps(comparison.to_dict(), allow_nan=False)


def test_ume_is_one_test_everywhere(rng):
    real, p, q = rng.normal(size=(3, 100, 2))
    metric = relfit.RelativeFit(metric="ume")
    metric.update(p + 1, q, real)
    statistic = relfit.compare({"p": p + 1, "q": q}, real, tests="ume", kernel="plain").tests["rel-ume"].statistic
    ranked = relfit.rank({"p": p + 1, "q": q}, real, metric="ume").gaps["p"].statistic
    assert (float(metric.compute()["statistic"]), ranked) == pytest.approx((statistic, statistic))


def test_a_monitor_keeps_its_groups_and_labels(rng):
    real, first, second = rng.normal(size=(3, 180, 2))
    prompts, classes = np.arange(180) // 3, np.arange(180) // 90
    monitor = relfit.Monitor(
        real, metric="kid", groups={"samples": prompts}, labels={"samples": classes, "reference": classes}
    )
    by_class = np.mean([relfit.kid(first[classes == c] + 1, real[classes == c]) for c in (0, 1)])
    assert relfit.Monitor(real, metric="kid", labels={"samples": classes, "reference": classes}).update(
        first + 1
    ).distance == pytest.approx(by_class)
    monitor.update(first + 1)
    torch.save(monitor.state_dict(), file := io.BytesIO())
    resumed = relfit.Monitor(real)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = relfit.rel_kid(
        first + 1,
        second,
        real,
        groups=dict.fromkeys("pq", prompts),
        labels=dict.fromkeys(["p", "q", "reference"], classes),
    )
    assert resumed.update(second).pvalue == pytest.approx(expected.pvalue)
    assert "Keep step 1." in resumed.to_html()
    with pytest.raises(relfit.InputError, match="has 90 rows, but 180 groups"):
        resumed.update(second[:90])


def test_combinations_that_are_not_supported_are_named(rng):
    real, p, train = rng.normal(size=(3, 60, 2))
    with pytest.raises(relfit.InputError, match="train cannot be combined with groups in reference"):
        relfit.diagnose(p, real, train=train, groups={"reference": np.arange(60) // 2})
    with pytest.raises(relfit.InputError, match="groups is not supported for density models"):
        relfit.rank(dict.fromkeys("ab", relfit.Score(torch.neg)), real, groups={"reference": np.arange(60)})


def test_numbered_classes_keep_the_references_spelling(rng):
    def folders(*names):
        return FeatureSet(rng.normal(size=(150, 2)), [f"{names[row % 3]}/{row}" for row in range(150)])

    diagnosis = relfit.diagnose(folders("7", "01", "1"), folders("007", "01", "1"), labels="folders")
    assert sorted(diagnosis.classes.shares) == ["007", "01", "1"]
