"""Each output against its own target."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import pdist
from scipy.stats import binomtest, ttest_rel

import relfit
from relfit.demo import lsgan
from relfit.demo.folders import CHECKPOINTS
from relfit.discrepancies.fidelity import Share
from tests.helpers import smooth_images, write_images, write_named


@pytest.fixture
def base(rng):
    return rng.normal(size=(100, 16))


def spoiled(base, rows):
    outputs = base + 0.01
    outputs[rows] = -base[rows]
    return outputs


def flat(text):
    return " ".join(str(text).split())


def test_a_distance_is_in_units_of_that_between_unrelated_targets(base, rng):
    outputs = base + rng.normal(size=base.shape) * rng.random((100, 1))
    outputs[:3] = base[:3]
    expected = np.linalg.norm(outputs - base, axis=1) / np.median(pdist(base))
    result = relfit.diff({"port": outputs}, base)
    changed, count = result.changed["port"], int((expected > 0.5).sum())
    assert result.per_image()["distance"].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert [each.row for each in changed.images] == np.argsort(-expected)[:count].tolist()
    assert tuple(changed.interval) == pytest.approx(tuple(binomtest(count, 100).proportion_ci()))
    assert (result.means["port"], changed.identical, result.warnings) == (pytest.approx(expected.mean()), 3, [])


def test_the_psnr_is_of_the_pixels_and_finite_for_equal_images():
    targets = smooth_images(30) // 2
    outputs = targets + np.uint8([5] * 20 + [51] * 9 + [0])[:, None, None, None]
    result = relfit.diff({"port": outputs}, targets, by="psnr")
    assert result.means["port"] == pytest.approx((20 * 20 * np.log10(51) + 9 * 20 * np.log10(5) + 100) / 30)
    assert [each.row for each in result.changed["port"].images] == list(range(20, 29))
    assert result.changed["port"].images[0].distance == pytest.approx(51)
    assert "An identical image counts as 100 dB" in flat(result)


def test_a_copy_is_identical_and_gets_no_warning(base):
    result = relfit.diff({"copy": base.copy()}, base, max_changed=0.05)
    assert flat(result).startswith("All 100 images of copy are identical")
    assert (result.means, result.gate.passed, result.warnings) == ({"copy": 0}, True, [])


@pytest.mark.parametrize(("count", "passed", "needed"), [(58, False, 59), (59, True, None)])
def test_the_gate_takes_59_unchanged_images_to_show_five_per_cent(count, passed, needed, base):
    """0.95 to the power 59 is the first that is under 0.05."""
    result = relfit.diff({"port": base[:count] + 0.01}, base[:count], max_changed=0.05)
    assert (result.gate.passed, result.changed["port"].needed) == (passed, needed)
    assert ("would take 59 images" in flat(result)) != passed


@pytest.mark.parametrize("hits", [0, 3, 12])
def test_the_bound_is_where_the_exact_test_rejects(hits):
    assert binomtest(hits, 200, Share(hits / 200, 200).upper_bound(0.05), "less").pvalue == pytest.approx(0.05)


def test_a_group_counts_once(base):
    targets, groups = base.repeat(4, 0)[:160], {"targets": np.arange(160) // 4}
    targets = targets + np.linspace(0, 0.1, 160)[:, None]
    result = relfit.diff({"port": targets + 0.01}, targets, max_changed=0.05, groups=groups)
    assert (result.gate.passed, result.changed["port"].needed, result.groups) == (False, 4 * 59, 40)


def test_repeated_prompts_are_groups_whether_or_not_they_are_declared(tmp_path):
    images = smooth_images(60)
    for name in ("base", "port"):
        write_images(tmp_path / name, images)
    for row in range(60):
        (tmp_path / "base" / f"{row:04}.txt").write_text(f"a photo of thing {row % 15}")
    models, options = {"port": tmp_path / "port"}, {"by": "psnr", "max_changed": 0.05}
    found = relfit.diff(models, tmp_path / "base", **options)
    assert "a photo of thing 3" in found.per_image()["prompt"][3]
    assert (found.groups, found.design.found, found.gate.passed) == (15, ["groups"], False)
    assert relfit.diff(models, tmp_path / "base", independent=True, **options).gate.passed
    declared = relfit.diff(models, tmp_path / "base", prompts=True, **options)
    assert (declared.groups, declared.gate.passed, declared.warnings) == (15, False, [])


def test_two_models_get_the_paired_test_of_ratings(base, rng):
    models = {name: base + spread * rng.normal(size=base.shape) for name, spread in (("far", 0.11), ("near", 0.1))}
    far, near = (np.linalg.norm(each - base, axis=1) for each in models.values())
    result = relfit.diff(models, base, require="near")
    assert abs(result.test.statistic) == pytest.approx(ttest_rel(far, near).statistic, rel=1e-4)
    assert (result.better, result.gate.passed, result.wins["near"]) == ("near", True, (near < far).mean())
    assert not relfit.diff(models, base, require="far").gate.passed


def test_a_model_that_returns_another_images_target_loses(base):
    with pytest.warns(relfit.InputWarning, match="no more alike than random ones"):
        assert relfit.diff({"next": np.roll(base, 1, 0), "rough": base + 0.5}, base).better == "rough"


def test_a_winner_that_ruins_more_images_is_warned_of_and_fails_the_limit(base):
    models = {"ruins": spoiled(base, range(8)), "rough": base + 0.5}
    with pytest.warns(relfit.InputWarning, match="more of its images changed than of rough's: 8 against 0"):
        result = relfit.diff(models, base, require="ruins", max_changed=0.05)
    assert (result.better, result.gate.passed) == ("ruins", False)


@pytest.mark.parametrize("pattern", ["{:04}.png", "out{}.jpg"])
def test_an_image_without_a_partner_is_named(pattern, tmp_path, cli):
    write_images(tmp_path / "base", smooth_images(12))
    (write_named(tmp_path / "port", smooth_images(12), pattern) / pattern.format(7)).unlink()
    refusal = cli("diff", tmp_path / "base", tmp_path / "port", "--by", "psnr", code=2).err
    assert "base/0007.png has no partner in port" in refusal


def test_the_psnr_needs_pixels_of_one_size(base, tmp_path):
    write_images(tmp_path / "port", smooth_images(3))
    Image.new("RGB", (8, 12)).save(tmp_path / "port" / "0001.png")
    with pytest.raises(relfit.InputError, match=r"port/0001.png has 8 × 12 pixels, and its target 16 × 16"):
        relfit.diff({"port": tmp_path / "port"}, smooth_images(3), by="psnr")
    with pytest.raises(relfit.InputError, match="the PSNR needs the images"):
        relfit.diff({"port": base + 1}, base, by="psnr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_changed": 5}, "a share above 0 and below 1"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"by": "ssim"}, "by must be one of"),
        ({"require": "port"}, "For one model, use max_changed"),
    ],
)
def test_bad_options_are_refused_before_anything_is_read(options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.diff({"port": "not read"}, "not read either", **options)


def test_the_command_gates_and_reports_the_furthest_first(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    targets = smooth_images(70)
    outputs = targets | 1
    write_images(tmp_path / "base", targets)
    write_images(tmp_path / "fine", outputs)
    outputs[[5, 40]] = 255 - targets[5], targets[41]
    write_images(tmp_path / "broken", outputs)
    flags = "--extractor", "pixels:4", "--max-changed", 0.05
    passed = cli("diff", "base", "fine", *flags).out
    assert ("PASS" in passed, "need not be a worse one" in passed) == (True, False)
    failed = json.loads(cli("diff", "base", "broken", *flags, "--json", "--report", "diff.html", code=1).out)
    assert [each["source"] for each in failed["changed"]["broken"]["images"]] == ["broken/0005.png", "broken/0040.png"]
    page = (tmp_path / "diff.html").read_text()
    assert 0 < page.index('alt="base/0005.png"') < page.index('alt="broken/0005.png"') < page.index("base/0040.png")
    assert page.count("need not be a worse one") == 1
    assert "broken" in cli("diff", "base", "fine", "broken", "--by", "psnr", "--format", "latex").out


@pytest.mark.usefixtures("without_exhibits")
def test_compare_names_diff_where_that_answers_the_question(base, rng):
    near, far = (base + spread * rng.normal(size=base.shape) for spread in (0.01, 0.02))
    assert "`relfit diff` does" in flat(relfit.compare({"near": near, "far": far}, base, paired="all", tests="mmd"))
    same, other = rng.normal(size=(2, *base.shape))
    gated = relfit.compare({"base": same, "int8": other}, base, require="int8", margin=0.1, tests="mmd")
    assert "`relfit diff` tests" in flat(gated)
    assert "relfit diff" not in flat(relfit.compare({"a": same + 1, "b": other + 2}, base, require="b", tests="mmd"))


def test_a_generators_rough_digits_are_fit_targets():
    made = lsgan.sample(lsgan.load_generator(CHECKPOINTS["late"]), 100, 0)
    assert relfit.diff({"port": made.clone()}, made, value_range=(-1, 1)).warnings == []


def test_uneven_groups_count_for_less_than_their_number(base):
    groups = np.concatenate([np.zeros(50), np.arange(1, 51)])
    changed = relfit.diff({"port": base + 0.01}, base, groups={"port": groups}).changed["port"]
    effective = 100**2 / (50**2 + 50)
    assert changed.upper_bound == pytest.approx(1 - 0.05 ** (1 / effective))


def test_groups_follow_their_rows_when_partners_are_put_in_step(tmp_path):
    """The files are listed as 0, 1, 10, 11 and so on, and are paired as 0, 1, 2."""
    targets = smooth_images(30)
    outputs = np.concatenate([255 - targets[:10], targets[10:]])
    for name, images in [("base", targets), ("port", outputs)]:
        write_named(tmp_path / name, images, "{}.png")
    groups = {"port": [max(9, int(name)) for name in sorted(map(str, range(30)))]}  # the first ten are one group
    result = relfit.diff({"port": tmp_path / "port"}, tmp_path / "base", groups=groups, extractor="pixels:4")
    assert result.means["port"] == pytest.approx(result.per_image()["distance"][:10].mean() / 21)
