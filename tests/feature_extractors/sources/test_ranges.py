"""Every kind of source honours its own range, and a range for all the sets spares those that it cannot mean."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import relfit
from tests.helpers import embedding_of, noise_images, pixels_of, serious_warnings, write_images, write_named

IMAGES = noise_images(24)
GREY = IMAGES[..., :1]
TWELVE_BITS = np.round(IMAGES / 255 * 4095).astype(np.uint16)
MASKS = (GREY > 127).astype(np.uint8)


def write_deep_png(path, image):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in image))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", rows) + chunk(b"IEND", b""))


def files(write, images, suffix):
    def make(folder):
        for index, image in enumerate(images):
            write(folder / f"{index:02}{suffix}", image)
        return folder

    return make


def rgb_tiff(path, image):
    tifffile.imwrite(path, image, photometric="rgb")


SOURCES = {
    "grey PNG": (lambda folder: write_images(folder, TWELVE_BITS[..., :1]), (0, 4095), GREY),
    "colour PNG": (files(write_deep_png, TWELVE_BITS, ".png"), (0, 4095), IMAGES),
    "colour TIFF": (files(rgb_tiff, TWELVE_BITS, ".tif"), (0, 4095), IMAGES),
    "float TIFF": (lambda folder: write_images(folder, GREY / np.float32(127.5) - 1, ".tif"), (-1, 1), GREY),
    "signed TIFF": (files(tifffile.imwrite, GREY[..., 0].astype("i2") * 8 - 1000, ".tif"), (-1000, 1040), GREY),
    "mask files": (lambda folder: write_images(folder, MASKS), (0, 1), 255 * MASKS),
    "mask array": (lambda folder: MASKS, (0, 1), 255 * MASKS),
    "integer array": (lambda folder: TWELVE_BITS, (0, 4095), IMAGES),
    "Pillow": (lambda folder: [Image.fromarray(each[..., 0]) for each in TWELVE_BITS], (0, 4095), GREY),
    "stream": (lambda folder: iter(TWELVE_BITS), (0, 4095), IMAGES),
}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("kind", SOURCES)
def test_a_range_is_honoured_by_every_source(kind, named, tmp_path):
    make, bounds, expected = SOURCES[kind]
    source = make(tmp_path)
    name = tmp_path.name if source is tmp_path else "source"
    found = pixels_of(source, value_range={name: bounds} if named else bounds)
    np.testing.assert_array_equal(found, np.broadcast_to(expected, found.shape))


def test_the_cache_tells_one_file_in_two_ranges_apart(tmp_path):
    folder = write_images(tmp_path / "set", TWELVE_BITS[..., :1])
    assert [pixels_of(folder, value_range=given).max() for given in ((0, 65535), (0, 4095), (0, 65535))] == [
        15,
        255,
        15,
    ]


@pytest.mark.parametrize("shared", [(-1, 1), (0, 1), (0, 4095)])
def test_a_range_for_all_sets_spares_ordinary_pictures(shared, tmp_path):
    for source in (IMAGES, write_images(tmp_path / "8", IMAGES), write_images(tmp_path / "16", GREY * np.uint16(257))):
        np.testing.assert_array_equal(pixels_of(source, value_range=shared)[..., :1], GREY)


def test_a_wrong_or_missing_range_is_an_error_even_when_skipping(tmp_path):
    folder = write_images(tmp_path / "set", GREY / np.float32(127.5) - 1, ".tif")
    for given in (None, (0, 1)):
        with pytest.raises(relfit.InputError, match=r"0000\.tif: its .*span.*value_range"):
            embedding_of(folder, value_range=given, skip_unreadable=True)
    with pytest.raises(relfit.InputError, match="far outside"):
        embedding_of(IMAGES, value_range={"source": (0, 1)})
    with pytest.raises(relfit.InputError, match="names 'real', but the sets are called 'source'"):
        embedding_of(IMAGES, value_range={"real": (0, 1)})


@pytest.mark.usefixtures("without_exhibits")
def test_twelve_bits_are_found_or_given_on_the_command_line(tmp_path, cli, rng):
    real, good, bad = (noise_images(60, seed, 4, 1) // 2 + 60 for seed in range(3))
    bad = (bad + rng.normal(0, 70, bad.shape)).clip(0, 255)
    sets = {"real": real.astype("u2") * 16, "good": good, "bad": bad.astype("u2") * 16}
    folders = [write_named(tmp_path / name, images, "{:02}.png") for name, images in sets.items()]
    command = ["compare", *folders, "--extractor", "pixels:4", "--tests", "mmd"]
    for flags in ([], ["--value-range", 0, 4095], ["--range-of", "real=0,4095", "--range-of", f"{folders[2]}=0,4095"]):
        assert cli(*command, *flags).out.startswith("good is closer")
    assert "as in real=0,4095" in cli(*command, "--range-of", "0,4095", code=2).err


def test_the_guard_sees_a_misread_range_and_not_a_poor_model():
    real, tanh = IMAGES / 255, noise_images(24, 1) / 127.5 - 1
    assert "grossly" in serious_warnings({"real": real, "model": tanh}, value_range=(-1, 1))
    assert serious_warnings({"real": real, "model": tanh}, value_range={"model": (-1, 1)}) == ""
    assert serious_warnings({"real": real, "model": tanh}) == ""
    assert serious_warnings({"real": real, "pale": 0.7 * tanh}) == ""
    assert "different ranges" in serious_warnings({"real": tanh, "pale": real})
    assert "nearly black" in serious_warnings({"real": MASKS})
    assert "grossly" in serious_warnings(
        {"real": 255 * (GREY > 230).astype("u1"), "negative": 255 * (GREY < 230).astype("u1")}
    )


@pytest.mark.parametrize("value_range", [(-1, 1), {"samples": (-1, 1)}, {"samples": (-1, 1), "reference": (0, 1)}])
def test_a_monitors_range_describes_the_samples(value_range):
    real, good, washed_out = torch.rand(3, 300, 1, 4, 4, generator=torch.Generator().manual_seed(0)) ** 2
    monitor = relfit.Monitor(real, value_range=value_range, extractor="pixels:4", as_is=True)
    assert [monitor.update(samples).status for samples in (washed_out, 2 * good - 1)] == ["first", "improved"]


def test_a_monitors_range_still_serves_a_reference_that_cannot_tell_its_own():
    for reference, bounds in [(IMAGES / 255 * 8 - 5, (-5, 3)), (TWELVE_BITS, (0, 4095))]:
        monitor = relfit.Monitor(reference, value_range=bounds, extractor="pixels:4")
        assert monitor.update(IMAGES).distance == monitor.update(reference).distance < 0


def test_the_metric_takes_a_range_for_each_set():
    metric = relfit.RelativeFit(extractor="pixels:4", value_range={"p": (-1, 1)})
    metric.update(p=IMAGES / 127.5 - 1, q=IMAGES / 255)
    metric.update(reference=noise_images(24, 1) / 255)
    assert metric.compute()["difference"] == 0
