"""Every entry point gives the same warnings, and only those that could change the verdict are prominent."""

import io
import json
import sys

import pytest
import torch

import relfit
from relfit.cli import main
from relfit.demo import lsgan
from relfit.demo.folders import CHECKPOINTS
from tests.helpers import noise_images, write_images

pytestmark = pytest.mark.usefixtures("short_searches")
DIGITS = {"extractor": "mnist"}


def stripes(count, seed):
    """Grey 28 × 28 images that are no digits."""
    return noise_images(count, seed, 28, 1)[:, :1].repeat(28, 1)


def metric(model, real):
    collected = relfit.RelativeFit(**DIGITS)
    collected.update(model, model[::-1].copy(), real)
    collected.compute()


ENTRY_POINTS = {
    "compare": lambda model, real: relfit.compare({"a": model, "b": model[1:]}, real, **DIGITS),
    "diagnose": lambda model, real: relfit.diagnose(model, real, **DIGITS),
    "score": lambda model, real: relfit.score({"a": model}, real, metrics="kid", **DIGITS),
    "Monitor": lambda model, real: relfit.Monitor(real, **DIGITS).update(model),
    "RelativeFit": metric,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_warns_alike(name):
    with pytest.warns(relfit.InputWarning) as caught:
        ENTRY_POINTS[name](stripes(40, 1) // 3, stripes(40, 0))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(text in said for text in ("do not look like MNIST's digits", "differ grossly"))


def test_other_images_than_digits_are_called_out_everywhere(tmp_path, cli):
    folders = [write_images(tmp_path / name, stripes(30, seed)) for seed, name in enumerate(["real", "a", "b"])]
    output = cli("compare", *folders, "--extractor", "mnist", "--json", "--report", tmp_path / "report.html")
    box = (tmp_path / "report.html").read_text().partition('id="warnings"')[2].partition("</section>")[0]
    stored = cli("embed", folders[0], "--extractor", "mnist", "-o", tmp_path / "real.npz").err
    assert all(
        "do not look like MNIST" in text for text in (output.err, json.loads(output.out)["warnings"][0], box, stored)
    )


def test_a_poor_model_of_digits_raises_nothing(digits):
    early, late = (lsgan.sample(lsgan.load_generator(path), 100, 0) for path in CHECKPOINTS.values())
    assert relfit.compare({"early": early, "late": late}, digits.images[::50], tests="mmd").warnings == []


def test_trifles_stay_out_of_the_yellow_box(rng):
    p, q, real = rng.normal(size=(3, 60, 80))
    p[0] = p[1]
    quiet, loud = (relfit.compare({"p": p, "q": q}, real, tests="mmd,fid", decide_by=test) for test in ("mmd", "fid"))
    assert len(quiet.to_dict()["remarks"]) == len(quiet.warnings) == 2
    assert 'id="warnings"' not in quiet.to_html()
    assert "exact duplicates" in quiet.to_html().partition('id="remarks"')[2]
    assert "n ≤ d" in loud.to_html().partition('id="warnings"')[2].partition("</section>")[0]


def test_one_image_many_times_is_no_trifle(rng):
    p, q, real = rng.normal(size=(3, 1500, 2))
    p[:14] = p[0]
    comparison = relfit.compare({"p": p, "q": q}, real, tests="mmd")
    assert (len(comparison.warnings), comparison.to_dict()["remarks"]) == (1, [])


def test_a_monitor_keeps_its_remarks_apart_when_it_resumes(rng):
    real, samples = rng.normal(size=(2, 200, 2))
    samples[0] = samples[1]
    monitor, resumed = relfit.Monitor(real), relfit.Monitor(real)
    monitor.update(samples)
    torch.save(monitor.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert ('id="remarks"' in resumed.to_html(), 'id="warnings"' in resumed.to_html()) == (True, False)


@pytest.mark.parametrize("command", ["score", "compare"])
def test_a_narrow_encoding_and_a_log_file_get_plain_text(command, tmp_path, monkeypatch):
    folders = [write_images(tmp_path / "abcd"[seed], noise_images(25, seed)) for seed in range(4)]
    streams = {name: io.TextIOWrapper(io.BytesIO(), "cp1252", newline="") for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    flags = ["--extractor", "pixels:4", *(["--tests", "mmd,fid"] if command == "compare" else [])]
    monkeypatch.setattr(sys, "argv", ["relfit", command, *map(str, folders), *flags])
    with pytest.raises(SystemExit):
        main()
    out, err = (stream.detach().getvalue() for stream in streams.values())
    assert (b"-" * 40 in out, b"found 25 images" in err, b"n <= d" in err) == (True, True, True)
    assert (b"\\u" in out + err, b"\r" in err) == (False, False)
