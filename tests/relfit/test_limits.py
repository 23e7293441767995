"""Input past a limit is refused with its cause, and odd input within the limits gives a result."""

import base64
import json
import os
import re
from pathlib import Path
from xml.dom.minidom import parseString

import pytest
import torch
from PIL import Image

import relfit
from feature_extractors import as_values
from relfit.core import group_patterns
from tests.helpers import smooth_images, write_images, write_named


@pytest.fixture
def run(cli, tmp_path, monkeypatch, without_exhibits):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["real", "a", "b"]):
        write_images(tmp_path / name, smooth_images(24, seed))
    return lambda command, *others, code=0: cli(command, "--extractor", "pixels:2", *others, code=code)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("diff a b --tile 1", "tile must be a whole number of at least 2"),
        ("diff a b --num-workers 100000", "up to 256"),
        ("diff a b --extractor pixels:99999", "limit of 1,024"),
        ("diff a b --value-range 0 1e308", "value_range is past the limit"),
        ("diff a b --alpha 5e-324", "limit of 1e-100"),
        ("diagnose real a --alpha 1e-9", "limit of 0.0001"),
        ("compare real a b --margin 1e308", "limit of 1e+15"),
        ("diff a b --group-by (a{99999999999})", "is not valid"),
        ("diff a b --group-by ((a{100}){100}){100}", "limit of 100,000"),
        ("diff ~nobody-at-all/a b", "no such file"),
    ],
)
def test_odd_numbers_are_refused(line, cause, run):
    assert cause in run(*line.split(), code=2).err


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (torch.zeros(1, 1, 1, 1, dtype=torch.uint8).expand(10**5, 3, 16, 16), "holds only 1 bytes"),
        ({"features": torch.zeros(1, 1).expand(10**6, 8)}, "holds only 4 bytes"),
        (torch.empty(30, 8, device="meta"), "meta tensor"),
        (torch.eye(30).to_sparse(), "sparse"),
        (torch.eye(30) * 1e20, r"row 0 has a value of size 1e\+20, more than the limit"),
    ],
)
def test_a_tensor_must_hold_the_values_that_it_declares(tensor, cause, tmp_path):
    torch.save(tensor, tmp_path / "samples.pt")
    with pytest.raises(relfit.InputError, match=cause):
        relfit.embed(tmp_path / "samples.pt", extractor="pixels:2")


def test_grey_images_may_be_expanded_to_colour(tmp_path, monkeypatch):
    monkeypatch.setattr("feature_extractors.storage.array_files._HARMLESS_BYTES", 0)
    torch.save(torch.rand(5, 1, 8, 8).expand(5, 3, 8, 8), tmp_path / "samples.pt")
    assert relfit.embed(tmp_path / "samples.pt", extractor="pixels:2", progress=False).shape == (5, 12)


def test_half_an_emoji_in_a_prompt_is_replaced():
    assert as_values("a cat \ud83d") == ("a cat ?",)


def test_a_set_has_a_limit(monkeypatch):
    monkeypatch.setattr("feature_extractors.sources.base.MAX_IMAGES", 29)
    images = torch.zeros(30, 3, 8, 8)
    for source in (images, torch.utils.data.TensorDataset(images), relfit.Sampler(images.__getitem__, count=30)):
        with pytest.raises(relfit.InputError, match="has 30 images, more than the limit of 29"):
            relfit.embed(source, extractor="pixels:2")


def test_a_grid_has_a_limit(tmp_path):
    Image.new("L", (1288, 1288)).save(tmp_path / "grid.png")
    with pytest.raises(relfit.InputError, match="tiles, more than the limit of 100,000"):
        relfit.embed(tmp_path / "grid.png", extractor="pixels:2", tile=2)


def test_an_expression_that_backtracks_is_stopped(monkeypatch):
    monkeypatch.setattr(group_patterns, "_SPARE_SECONDS", 0.05)
    with pytest.raises(relfit.InputError, match="takes too long on paths such as aaa"):
        group_patterns.ids_in(["a" * 34 + "-b"], re.compile(r"^((a|aa)+)+b"))


def test_an_expression_keeps_its_flags():
    assert group_patterns.ids_in(["Xé7", "X07"], re.compile(r"x(\w+)", re.IGNORECASE | re.ASCII)) == [None, "7"]


def test_steps_may_be_time_stamps(run):
    steps = [202701021200000000001, 202701021200000000002]
    for step, name in zip(steps, "ab", strict=True):
        Path("run").mkdir(exist_ok=True)
        Path(name).rename(f"run/at{step}")
    said = json.loads(run("track", "real", "run", "--json", "--report", "r.html", "--plot", "p.svg").out)
    assert [checkpoint["step"] for checkpoint in said["checkpoints"]] == steps


def test_names_that_are_not_utf8_reach_the_tables_as_escapes(run):
    for name in ("c", "d"):
        write_named(Path(name), smooth_images(24, ord(name)), os.fsdecode(b"caf\xe9{}.png"))
    for command in ("diff", "diagnose"):
        run(command, "c", "d", "--per-image", f"{command}.csv")
        assert "d/caf\\udce90.png" in Path(f"{command}.csv").read_text()


def test_a_control_character_in_a_class_leaves_the_plots_valid(run):
    for name in ("cat", "d\x1bog"):
        write_images(Path("classes", name), smooth_images(50, len(name)))
    for step in (1, 2):
        write_images(Path("run", f"step{step}"), smooth_images(64, step))
    run("track", "classes", "run", "--report", "r.html")
    plots = re.findall(r'svg\+xml;base64,([^"]+)', Path("r.html").read_text())
    assert "d\\x1bog" in "".join(parseString(base64.b64decode(plot)).toxml() for plot in plots)
