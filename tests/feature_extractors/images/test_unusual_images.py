"""Data that are not plain RGB pictures are read rightly, refused by name, or warned of."""

import hashlib
import io
from contextlib import closing

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import relfit
from feature_extractors.errors import UnreadableImage
from feature_extractors.images import decode
from feature_extractors.images.decode import is_lossy
from feature_extractors.storage.cache import Cache
from tests.helpers import embedding_of, noise_images, serious_warnings, smooth_images, write_named

COLOUR = noise_images(1)[0][:5]


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **{"photometric": "rgb"} | options)
    return file.getvalue()


def saved(file_format, **options):
    Image.fromarray(COLOUR).save(file := io.BytesIO(), file_format, **options)
    return file.getvalue()


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    "values", [COLOUR, COLOUR * np.uint16(257), COLOUR / np.float32(255), COLOUR / 255], ids=lambda v: v.dtype.name
)
def test_colour_tiffs_of_any_type_and_layout(values, planar, compression):
    stored = values.transpose(2, 0, 1) if planar else values
    data = tiff(stored, planarconfig="separate" if planar else "contig", compression=compression)
    np.testing.assert_array_equal(decode.decode(data), COLOUR)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_tiff_is_turned_as_pillow_turns_a_plain_one(orientation):
    plain, deep = (tiff(v, extratags=[(274, "H", 1, orientation, True)]) for v in (COLOUR, COLOUR * np.uint16(257)))
    np.testing.assert_array_equal(decode.decode(deep), decode.decode(plain))


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("bands", [4, 6])
def test_further_bands_are_refused_by_name(bands, dtype):
    with pytest.raises(UnreadableImage, match=f"it has {bands} bands"):
        decode.decode(
            tiff(np.ones((5, 8, bands), dtype), extrasamples=["unspecified"] * (bands - 3), planarconfig="contig")
        )


def test_a_misreading_in_an_old_cache_is_not_served(tmp_path):
    data = tiff(COLOUR.transpose(2, 0, 1) * np.uint16(257), planarconfig="separate")
    (tmp_path / "0.tif").write_bytes(data)
    right = embedding_of(tmp_path, cache=False)
    with closing(Cache(right.identity)) as cache:
        cache.store({hashlib.sha256(data).digest(): bytes(17 + right.features.nbytes)})
    np.testing.assert_array_equal(embedding_of(tmp_path).features, right.features)


def test_a_png_with_large_metadata():
    text = PngImagePlugin.PngInfo()
    text.add_text("workflow", '{"node": 1}, ' * 100_000, zip=True)
    for data in (saved("PNG", pnginfo=text), saved("PNG", icc_profile=bytes(2_000_000))):
        decode.check(data)
        np.testing.assert_array_equal(decode.decode(data), COLOUR)


@pytest.mark.parametrize(
    ("file_format", "options", "lossy"),
    [
        ("JPEG", {}, True),
        ("WEBP", {}, True),
        ("WEBP", {"exif": b"Exif\0\0VP8L"}, True),
        ("AVIF", {}, True),
        ("GIF", {}, True),
        ("TIFF", {"compression": "jpeg"}, True),
        ("WEBP", {"lossless": True}, False),
        ("TIFF", {"compression": "tiff_lzw"}, False),
        ("PNG", {}, False),
        ("BMP", {}, False),
    ],
)
def test_lossy_formats(file_format, options, lossy):
    assert is_lossy(saved(file_format, **options)) == lossy


@pytest.mark.parametrize("suffix", [".tif", ".gif", ".webp", ".png"])
def test_further_pages_are_counted_also_from_the_cache(suffix, tmp_path):
    write_named(
        tmp_path, noise_images(3), "{}" + suffix, save_all=True, append_images=[Image.fromarray(noise_images(1, 1)[0])]
    )
    for _ in ("cold", "cached"):
        assert "only the first page or frame was read of 3 files" in serious_warnings({"set": tmp_path})


@pytest.mark.parametrize(("wrap", "options"), [(np.asarray, {}), (list, {}), (iter, {"value_range": (0, 1)})])
def test_a_fourth_band(wrap, options):
    bands = noise_images(5, channels=4) / 255
    assert "fourth channel was read as opacity" in serious_warnings({"set": wrap(bands)}, **options)
    bands[..., 3] = 1
    assert serious_warnings({"set": wrap(bands)}, **options) == ""


def test_flattened_pixels_and_an_extractor_that_was_not_used(digits, rng):
    colour = smooth_images(30)
    for images in (digits.images[::100], colour, colour.transpose(0, 3, 1, 2)):
        assert "look like the pixels of" in serious_warnings({"set": images.reshape(len(images), -1)}, extractor="auto")
    assert serious_warnings({"set": rng.random((30, 768))}, extractor="auto") == ""
    assert "inception was not used" in serious_warnings({"set": rng.random((30, 768))}, extractor="inception")


def test_names_of_extractors_are_checked_beside_stored_features(tmp_path, cli, rng):
    np.savez(tmp_path / "moments.npz", mean=np.zeros(64), cov=np.eye(64))
    command = ["fid", tmp_path / "moments.npz", tmp_path / "moments.npz", "--dims"]
    assert cli(*command, 64).out == "FID:  0.0\n"
    assert "has 64 features, but inception:768 was asked for" in cli(*command, 768, code=2).err
    with pytest.raises(relfit.InputError, match="Unknown extractor 'incepton'"):
        relfit.embed(rng.random((5, 3)), extractor="incepton")
    with pytest.raises(relfit.InputError, match="pixels:4 was asked for"):
        relfit.embed(embedding_of(noise_images(3)), extractor="pixels:4")
