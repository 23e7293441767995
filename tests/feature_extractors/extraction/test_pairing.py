import numpy as np
import pytest

import relfit
from feature_extractors import EmbedOptions, extract
from tests.helpers import noise_images, serious_warnings, write_named

IMAGES = noise_images(30)


def paired(sources, **options):
    options = EmbedOptions(extractor="pixels:8", progress=False, **options)
    return extract(sources, options, paired=list(sources))


def assert_in_step(extraction, count=30):
    first, *others = (each.features for each in extraction.sets.values())
    assert len(first) == count
    for features in others:
        np.testing.assert_array_equal(features, first)


@pytest.mark.parametrize("other", ["{:05}.png", "{}.bmp", "sample_{}.png", "seed{:03}-cfg7.png"])
def test_files_are_paired_in_natural_order(other, tmp_path):
    sources = {"a": write_named(tmp_path / "a", IMAGES, "{}.png"), "b": write_named(tmp_path / "b", IMAGES, other)}
    assert_in_step(paired(sources | {"array": IMAGES}))


def test_a_list_is_paired_by_name_or_else_in_its_own_order(tmp_path):
    a, b = write_named(tmp_path / "a", IMAGES, "{}.png"), write_named(tmp_path / "b", IMAGES, "{:03}.png")
    backwards = sorted(b.iterdir(), reverse=True)
    assert_in_step(paired({"a": a, "b": backwards}))
    assert_in_step(paired({"array": IMAGES[::-1], "b": backwards}))


def test_a_feature_file_keeps_its_order_and_is_paired_by_name(tmp_path, cli):
    cli("embed", write_named(tmp_path / "a", IMAGES, "{}.png"), "-o", tmp_path / "a.npz", "--extractor", "pixels:8")
    assert np.load(tmp_path / "a.npz")["names"][:3].tolist() == ["0.png", "1.png", "10.png"]
    assert_in_step(paired({"a": tmp_path / "a.npz", "b": write_named(tmp_path / "b", IMAGES, "{:03}.png")}))


def test_a_skipped_file_takes_its_own_partner(tmp_path):
    a, b = write_named(tmp_path / "a", IMAGES, "{}.png"), write_named(tmp_path / "b", IMAGES, "{:03}.png")
    (a / "3.png").write_bytes(b"broken")
    (b / "021.png").write_bytes(b"broken")
    assert_in_step(paired({"a": a, "b": b}, skip_unreadable=True), 28)


def test_names_that_only_partly_match(tmp_path):
    a, b = write_named(tmp_path / "a", IMAGES, "{}.png"), write_named(tmp_path / "b", IMAGES // 2 * 2, "{}.png")
    (b / "7.png").rename(b / "99.png")
    assert "only some of their file names" in serious_warnings({"a": a, "b": b}, paired=["a", "b"])


def test_pairs_that_are_no_more_alike_than_random_ones(rng):
    latents, noise = rng.normal(size=(2, 200, 5))
    for partner, warned in [(latents + 2 * noise, False), (np.roll(latents, 1, 0) + 2 * noise, True)]:
        said = serious_warnings({"a": latents, "b": partner}, paired=["a", "b"], extractor="auto")
        monitor = relfit.Monitor(noise, paired=True)
        monitor.update(latents)
        monitor.update(partner)
        assert ["no more alike" in text for text in (said, " ".join(monitor.state_dict()["warnings"]))] == [warned] * 2
