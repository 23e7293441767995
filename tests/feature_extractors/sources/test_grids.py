"""Grids of samples, and finding a run's checkpoints."""

import re
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torchvision.utils import make_grid

import relfit
from feature_extractors import InputError, find_checkpoints
from tests.helpers import noise_images, pixels_of, serious_warnings, write_images


def grid_of(images, **options):
    return make_grid(torch.tensor(images).permute(0, 3, 1, 2), **options).permute(1, 2, 0).numpy()


def saved(picture, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(picture).save(path)
    return path


@pytest.mark.parametrize(
    "layout",
    [
        lambda images: grid_of(images),
        lambda images: grid_of(images, padding=0, nrow=6),
        lambda images: grid_of(images, padding=4, nrow=5, pad_value=255),  # which 8 divides, as if it had no padding
        lambda images: grid_of(images, padding=1)[1:-1, 1:-1],
    ],
)
def test_tiles_come_back_exactly_without_the_blank_cells(layout, tmp_path):
    images = noise_images(23)
    np.testing.assert_array_equal(pixels_of(saved(layout(images), tmp_path / "grid.png"), tile=8), images)


@pytest.mark.parametrize(
    ("tile", "cause"), [(24, "cannot be cut"), (16, "seams"), (64, "seams"), (30, "cannot be cut")]
)
def test_a_cut_that_does_not_fit_is_refused(tile, cause, tmp_path):
    smooth = [Image.fromarray(each).resize((32, 32), Image.Resampling.BICUBIC) for each in noise_images(64, side=3)]
    path = saved(grid_of(np.stack(smooth), padding=0), tmp_path / "grid.png")
    assert len(relfit.embed(path, tile=32, extractor="pixels:2")) == 64
    with pytest.raises(InputError, match=rf"Cannot cut .*grid\.png into tiles of {tile} × {tile}: .*{cause}"):
        relfit.embed(path, tile=tile, extractor="pixels:2")


def test_other_commands_name_the_option_and_cut_all_but_the_real_images(tmp_path):
    real = write_images(tmp_path / "real", noise_images(40))
    for seed, name in enumerate(["fakes000", "fakes200", "reals"], 1):
        saved(grid_of(noise_images(16, seed), nrow=4), tmp_path / "run" / f"{name}.png")
    assert "cut them with --tile" in serious_warnings({"real": real, "run": tmp_path / "run"})
    large = write_images(tmp_path / "large", noise_images(40, side=16))
    for reference, count in [(real, 40), (large, 40), (saved(grid_of(noise_images(24)), tmp_path / "reals.png"), 24)]:
        result = relfit.diagnose(tmp_path / "run", reference, tile=8, extractor="pixels:2")
        assert (result.model.count, result.reference.count) == (32, count)


def made(root, names):
    for name in names:
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".safetensors":
            safetensors.torch.save_file({"a.weight": torch.ones(2, 2), "a.bias": torch.ones(2)}, path)
        elif path.suffix == ".pt":
            torch.save(torch.zeros(3, 3, 8, 8), path)
        else:
            path.touch()
    return root


@pytest.mark.parametrize(
    ("files", "word", "source"),
    [
        (
            ["checkpoint-{}/samples/0.png", "checkpoint-{}/model.safetensors", "logs/1.txt"],
            "checkpoint",
            "checkpoint-{}",
        ),
        (["checkpoint-{}/samples.npz", "checkpoint-{}/optimizer.pt"], "checkpoint", "checkpoint-{}/samples.npz"),
        (["fakes{:06}.png", "network-snapshot-{:06}.pkl", "reals.png", "fakes_init.png"], "fakes", "fakes{:06}.png"),
        (
            ["out/images/fake-{}.png", "out/images/real-{}.png", "out/w/G{}.safetensors"],
            "fake",
            "out/images/fake-{}.png",
        ),
        (["samples_64x64_step{}.npz", "model{}.pt", "loss_v2.png"], "step", "samples_64x64_step{}.npz"),
        (["samples{}.pt", "model{}.safetensors"], "samples", "samples{}.pt"),
        (["epoch{0}/samples_{0}.npy"], "epoch", "epoch{0}/samples_{0}.npy"),
    ],
)
def test_the_step_is_the_number_that_varies(files, word, source, tmp_path):
    run = made(tmp_path / "seed3", [each.format(step) for each in files for step in (1000, 50, 200)])
    assert find_checkpoints(run) == (word, {step: [run / source.format(step)] for step in (50, 200, 1000)})
    assert list(find_checkpoints(run).sources) == [50, 200, 1000]


def test_decimals_and_archives(tmp_path):
    run = made(tmp_path / "sweep", [f"cfg{each}/0.png" for each in (1.5, 7, 10.5)])
    assert list(find_checkpoints(run).sources) == [1.5, 7, 10.5]
    archive = tmp_path / shutil.make_archive(tmp_path / "all", "zip", tmp_path, "sweep")
    assert (
        find_checkpoints(archive).sources[7]
        == find_checkpoints(archive / "sweep").sources[7]
        == [archive / "sweep/cfg7"]
    )


def test_what_is_ambiguous_is_asked_and_a_pattern_answers(tmp_path):
    run = made(tmp_path / "run", [f"e{epoch}_s{epoch * 100}_{row}.png" for epoch in (1, 2) for row in range(3)])
    with pytest.raises(InputError, match=r"More than one number varies.*e\*_s\{step\}_\*\.png"):
        find_checkpoints(run)
    assert {step: len(each) for step, each in find_checkpoints(run / "e*_s{step}_*.png").sources.items()} == {
        100: 3,
        200: 3,
    }
    both = made(tmp_path / "both", [f"{kind}{step}.npz" for kind in ("ema", "raw") for step in (1, 2)])
    with pytest.raises(InputError, match=r"several series of samples.*ema\{step\}\.npz' or '.*raw\{step\}\.npz'"):
        find_checkpoints(both)
    assert find_checkpoints(both / "ema*.npz").sources[2] == [both / "ema2.npz"]
    with pytest.raises(InputError, match="found no numbered samples"):
        find_checkpoints(
            made(tmp_path / "weights", ["checkpoint-1/model.safetensors", "checkpoint-2/model.safetensors"])
        )


def offered_patterns(run):
    with pytest.raises(InputError) as error:
        find_checkpoints(run)
    return [Path(pattern) for pattern in re.findall(r"'([^']+)'", str(error.value))]


@pytest.mark.parametrize("zipped", [False, True])
def test_each_offered_pattern_picks_one_series(zipped, tmp_path):
    tails = ("-ema.png", "-mr.png", ".png")
    run = made(tmp_path / "run [1]", [f"{step}{tail}" for step in (1, 20, 300) for tail in tails])
    run = Path(shutil.make_archive(tmp_path / "run", "zip", run)) if zipped else run
    found = [find_checkpoints(pattern).sources for pattern in offered_patterns(run)]
    assert found == [{step: [run / f"{step}{tail}"] for step in (1, 20, 300)} for tail in tails]


def test_a_hash_is_no_step(tmp_path):
    names = {0: "samples_0_1ff9ba2a7ae2e2680282.png", 100: "samples_100_73841220165938012345.png"}
    assert find_checkpoints(made(tmp_path, names.values())).sources == {s: [tmp_path / n] for s, n in names.items()}


def test_the_folders_of_resumed_runs_and_of_validation_images_are_no_steps(tmp_path):
    folders = ["00000-faces", "00001-faces-resume", "00002-faces-resume"]
    runs = made(tmp_path / "runs", [f"{folder}/fakes{step:06}.png" for folder in folders for step in (0, 4)])
    assert list(find_checkpoints(offered_patterns(runs)[0]).sources) == [0, 4]
    shown = made(tmp_path / "shown", [f"{n}/{n}_{step}.png" for n in ("0801", "0802") for step in (500, 1000, 1500)])
    assert find_checkpoints(offered_patterns(shown)[1]).sources[500] == [
        shown / f"{n}/{n}_500.png" for n in ("0801", "0802")
    ]
    for number, name in enumerate(["checkpoint-{}/{}.png", "cfg{}/seed{}.png"]):
        run = made(tmp_path / str(number), [name.format(step, row) for step in (1, 2) for row in (0, 10, 20)])
        assert list(find_checkpoints(run).sources) == [1, 2]


def test_an_event_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"TensorBoard's event files, such as events\.out\.tfevents"):
        find_checkpoints(made(tmp_path, ["logs/events.out.tfevents.17.host"]))


def test_a_dim_grid_without_padding_is_cut_at_its_tiles(tmp_path):
    tiles = (noise_images(64, side=4) // 10).repeat(8, 1).repeat(8, 2)
    cut = relfit.embed(saved(grid_of(tiles, padding=0), tmp_path / "dim.png"), tile=32, extractor="pixels:4")
    np.testing.assert_array_equal(cut, relfit.embed(tiles, extractor="pixels:4"))


def test_an_archives_index_is_read_once_and_anew_when_it_changes(tmp_path):
    for step in (1, 2, 3):
        write_images(tmp_path / "run" / f"step{step}", noise_images(20, step))
    archive = Path(shutil.make_archive(tmp_path / "run", "zip", tmp_path / "run"))
    with mock.patch("zipfile.ZipFile", wraps=zipfile.ZipFile) as opening:
        assert len(relfit.track(archive, noise_images(30), extractor="pixels:2").checkpoints) == 3
    assert opening.call_count == 1
    shutil.rmtree(tmp_path / "run" / "step2")
    shutil.make_archive(tmp_path / "run", "zip", tmp_path / "run")
    assert list(find_checkpoints(archive).sources) == [1, 3]
