"""A run's pictures are cut only on evidence of a grid, and all in one way."""

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.utils import make_grid

import relfit
from feature_extractors.sources.grid_layouts import Profile
from tests.helpers import noise_images, write_images


def photos(count, side=32, seed=0):
    small = noise_images(count, seed, side=3) // 2 + noise_images(count, seed + 99, side=1) // 2
    return np.stack([Image.fromarray(image).resize((side, side), Image.Resampling.BICUBIC) for image in small])


def grid_of(images, **options):
    return make_grid(torch.tensor(images).permute(0, 3, 1, 2), **options).permute(1, 2, 0).numpy()


@pytest.fixture
def track(tmp_path):
    def run(pictures, suffix="png", real_side=32, **options):
        (tmp_path / "run").mkdir(exist_ok=True)
        for step, picture in enumerate(pictures):
            Image.fromarray(picture).save(tmp_path / "run" / f"{step}.{suffix}")
        return relfit.track(tmp_path / "run", photos(40, real_side, 50), extractor="pixels:2", **options)

    return run


def counts(result):
    return [update.count for update in result.checkpoints]


@pytest.mark.parametrize("padding", [0, 2])
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_grids_are_cut_without_a_flag(suffix, padding, track):
    result = track([grid_of(photos(24, seed=seed), padding=padding) for seed in range(3)], suffix)
    assert (result.tile, counts(result)) == ((32, 32), [24] * 3)


def test_unpadded_digits_show_by_a_brightness_that_repeats(digits, tmp_path):
    for step in range(2):
        Image.fromarray(grid_of(digits.images[step::200], padding=0, nrow=5)).save(tmp_path / f"{step}.png")
    result = relfit.track(tmp_path, digits.images[5::100])
    assert (result.tile, counts(result)) == ((28, 28), [25, 25])


def test_a_grid_of_digits_is_not_cut_into_blocks_of_four(digits):
    profile = Profile(grid_of(digits.images[::78][:64], padding=0))
    assert [profile.repeats_at((side, side)) for side in (28, 56)] == [True, False]


def test_the_gutters_tell_a_tile_that_is_not_the_references(track):
    assert track([grid_of(photos(24, seed=seed)) for seed in range(2)], real_side=28).tile == (32, 32)


def test_seams_of_another_tile_are_named(track):
    with pytest.raises(relfit.InputError, match="pass --tile 32"):
        track([grid_of(photos(64, seed=seed), padding=0) for seed in range(2)], real_side=24)


@pytest.mark.parametrize("options", [{}, {"tile": 32}])
def test_a_blocky_grid_follows_the_rest(options, track):
    blocky = noise_images(24, side=2).repeat(16, 1).repeat(16, 2)
    grids = [grid_of(images, padding=0) for images in (blocky, photos(24), photos(24, seed=1))]
    assert counts(track(grids, **options)) == [24] * 3


def test_a_stray_picture_is_passed_over(track):
    result = track([grid_of(photos(24)), photos(1, 101)[0], grid_of(photos(24, seed=1))])
    assert (counts(result), "1.png" in result.warnings[0]) == ([24, 0, 24], True)


def test_whole_samples_are_not_cut_into_quarters(tmp_path):
    for step in range(4):
        write_images(tmp_path / f"checkpoint-{step}", photos(10, 64, step))
    result = relfit.track(tmp_path, photos(40, seed=9), extractor="pixels:2")
    assert (result.tile, result.pooled, counts(result)) == (None, 2, [20, 20])


def test_one_whole_picture_is_no_grid(track):
    with pytest.raises(relfit.InputError, match=r"has 1, .* Nothing shows that its pictures are grids"):
        track(photos(3, 160))


def test_a_plotted_figure_is_named(track):
    page = np.full((150, 150, 3), 255, "u1")
    for place, panel in enumerate(photos(9, 31)):
        top, left = 17 + 39 * (place // 3), 21 + 41 * (place % 3)
        page[top : top + 31, left : left + 31] = panel
    with pytest.raises(relfit.InputError, match="plotted figure with margins"):
        track([page, page])


@pytest.mark.parametrize(("tiles", "steps"), [(24, [1, 2, 3, 4]), (16, [2, 4])])
def test_an_animations_frames_are_its_steps(tiles, steps, tmp_path):
    first, *others = (Image.fromarray(grid_of(photos(tiles, seed=gain) // gain)) for gain in (4, 3, 2, 1))
    first.save(tmp_path / "run.gif", save_all=True, append_images=others)
    result = relfit.track(tmp_path / "run.gif", photos(40, seed=9), extractor="pixels:2")
    assert (list(result.sources), result.keep_source) == (steps, f"{tmp_path / 'run.gif'}, frame 4")
    assert str(tmp_path) not in result.to_html()
