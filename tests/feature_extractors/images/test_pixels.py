import io
import struct
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image, ImageFile
from torch.utils.data import DataLoader

import relfit
from feature_extractors.errors import UnreadableImage
from feature_extractors.images import decode
from tests.helpers import Counting, embedding_of, noise_images, pixels_of, write_images

COLOUR = noise_images(1)[0]
GREY = COLOUR[..., 0]


def encoded(image, file_format, **options):
    file = io.BytesIO()
    image.save(file, file_format, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("mode", "file_format"),
    [(m, "PNG") for m in ("L", "LA", "RGB", "RGBA", "P")]
    + [(m, "TIFF") for m in ("L", "RGB", "RGBA", "P", "CMYK")]
    + [("L", "BMP"), ("RGB", "BMP"), ("P", "BMP"), ("RGB", "WEBP"), ("RGBA", "WEBP"), ("L", "GIF"), ("L", "PPM")],
)
def test_one_picture_in_any_mode_and_format(mode, file_format):
    for pixels in [GREY[..., None]] if mode[0] == "L" else [GREY[..., None], COLOUR]:
        image = decode.to_pillow(pixels).convert("RGB")
        stored = image.quantize(64, Image.Quantize.MEDIANCUT) if mode == "P" else image.convert(mode)
        np.testing.assert_array_equal(decode.decode(encoded(stored, file_format, lossless=True)), pixels)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_in_any_mode(mode):
    data = encoded(Image.fromarray(GREY).convert("RGB").convert(mode), "JPEG", quality=100)
    assert np.abs(decode.decode(data).astype(int) - GREY[..., None]).max() <= 2


@pytest.mark.parametrize(
    ("dtype", "file_format"), [("<u2", "PNG"), ("<u2", "TIFF"), (">u2", "TIFF"), ("<u2", "PPM"), ("<i4", "TIFF")]
)
def test_sixteen_bits_are_scaled_not_clipped(dtype, file_format):
    image = Image.fromarray((GREY.astype(int) * 257).astype(dtype))
    np.testing.assert_array_equal(decode.decode(encoded(image, file_format))[..., 0], GREY)


def test_float_files_and_ones_of_unknown_scale():
    np.testing.assert_array_equal(decode.decode(encoded(Image.fromarray(GREY / np.float32(255)), "TIFF"))[..., 0], GREY)
    for dtype in (np.float32, np.int32):
        with pytest.raises(UnreadableImage, match="span"):
            decode.decode(encoded(Image.fromarray(GREY.astype(dtype)), "TIFF"))


def test_transparent_pixels_are_laid_over_white():
    rgba = np.dstack([COLOUR, np.full((8, 8), 255, np.uint8)])
    rgba[0, 0], rgba[0, 1] = (9, 9, 9, 0), (0, 0, 0, 128)
    from_file = decode.decode(encoded(Image.fromarray(rgba), "PNG"))
    assert from_file[0, :2].tolist() == [[255] * 3, [127] * 3]
    np.testing.assert_array_equal(pixels_of(rgba[None])[0], from_file)
    keyed = decode.decode(encoded(Image.fromarray(GREY), "PNG", transparency=int(GREY[3, 3])))
    assert keyed[3, 3] == 255


@pytest.mark.parametrize("file_format", ["PNG", "WEBP", "TIFF", "JPEG"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_the_exif_turn_is_applied_once(file_format, orientation, turns):
    upright, exif = GREY[:5], Image.Exif()
    exif[0x0112] = orientation
    data = encoded(
        Image.fromarray(np.rot90(upright, turns)),
        file_format,
        exif=exif,
        lossless=True,
        **{"quality": 100} if file_format == "JPEG" else {},
    )
    assert np.abs(decode.decode(data)[..., 0].astype(int) - upright).max() <= 2 * (file_format == "JPEG")


@pytest.mark.parametrize("extractor", ["mnist", "pixels"])
@pytest.mark.parametrize("workers", [0, 3])
def test_mixed_sizes_and_the_batch_size_change_nothing(extractor, workers, tmp_path):
    images = [
        noise_images(1, i, side, channels)[0]
        for i, (side, channels) in enumerate([(28, 1), (40, 3), (9, 3), (28, 3), (28, 1)])
    ]
    options = {"extractor": extractor, "cache": False, "progress": False}
    alone = np.concatenate([relfit.embed(image[None], **options) for image in images])
    together = relfit.embed(write_images(tmp_path / "set", images), batch_size=4, workers=workers, **options)
    np.testing.assert_allclose(together, alone, atol=1e-4)


@pytest.mark.parametrize("value_range", [(0, 1), (-1, 1), (0, 255)])
def test_floats_agree_with_the_same_samples_saved_as_png(value_range, tmp_path, capsys):
    from torchvision.utils import save_image

    low, high = value_range
    samples = low + (high - low) * (1.1 * torch.rand(6, 3, 8, 8, generator=torch.Generator().manual_seed(0)) - 0.05)
    for index, sample in enumerate(samples):
        save_image(sample, tmp_path / f"{index}.png", normalize=True, value_range=value_range)
    np.testing.assert_array_equal(pixels_of(samples, progress=True), pixels_of(tmp_path))
    assert f"[{low}, {high}] (inferred)" in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [lambda x: x, list, lambda x: DataLoader(list(x), batch_size=2)])
def test_the_range_is_inferred_for_the_whole_source(wrap):
    images = np.full((6, 8, 8), 0.5, np.float32)
    assert pixels_of(wrap(images), batch_size=2)[0, 0, 0, 0] == 128
    assert pixels_of(wrap(images), value_range=(-1, 1))[0, 0, 0, 0] == 191
    images[-1] = -1
    assert pixels_of(wrap(images), batch_size=2)[0, 0, 0, 0] == 191


@pytest.mark.parametrize(
    ("values", "value_range", "message"),
    [
        ((-2.1, 2.6), None, "does not look like"),
        ((-0.42, 2.8), None, "does not look like"),
        ((0, 1000), None, "does not look like"),
        ((-1, 1), (0, 1), "far outside"),
        ((0, np.nan), None, "image 1 has NaN"),
        ((0, 1), (1, 0), "value_range must be"),
    ],
)
def test_implausible_values_are_refused(values, value_range, message):
    with pytest.raises(relfit.InputError, match=message):
        pixels_of(np.array(values, float)[:, None, None] * np.ones((8, 8)), value_range=value_range)


@given(
    arrays(np.uint8, (2, 8, 8, 3)),
    st.sampled_from([(0, 1), (-1, 1), (0, 255), (-5, 3)]),
    st.sampled_from(["f2", "f4", "f8"]),
)
def test_eight_bit_pixels_survive_any_float_range(images, value_range, dtype):
    floats = np.interp(images, (0, 255), value_range).astype(dtype)
    np.testing.assert_array_equal(pixels_of(floats, value_range=value_range, cache=False), images)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".bmp", ".tiff"])
def test_a_truncated_image_is_named_before_any_embedding(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    folder, network = write_images(tmp_path / "set", noise_images(5, side=64), suffix), Counting()
    broken = folder / f"0003{suffix}"
    broken.write_bytes(broken.read_bytes()[: broken.stat().st_size * 2 // 3])
    with pytest.raises(relfit.InputError, match=f"0003{suffix}.*--skip-unreadable"):
        embedding_of(folder, extractor=network, batch_size=1)
    assert network.seen == 0
    kept = embedding_of(folder, skip_unreadable=True)
    assert (len(kept), kept.skipped, kept.names[3]) == (4, {3: broken.name}, f"0004{suffix}")
    assert ImageFile.LOAD_TRUNCATED_IMAGES


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [12_000, 100_000])
def test_an_image_past_the_pixel_limit_is_refused_by_its_header(side):
    data = bytearray(encoded(Image.fromarray(GREY), "PNG"))
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    with pytest.raises(UnreadableImage, match="limit of 134,217,728"):
        decode.decode(bytes(data))


@given(
    arrays(np.uint8, st.tuples(st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 3]))),
    st.floats(0, 1, exclude_max=True),
)
def test_the_plain_png_shortcut_equals_pillow_and_takes_no_damaged_file(pixels, position):
    data = bytearray(encoded(decode.to_pillow(pixels), "PNG"))
    np.testing.assert_array_equal(
        decode._decode_plain_png(bytes(data)), decode.pillow_values(Image.open(io.BytesIO(data)))
    )
    data[int(position * (len(data) - 12))] ^= 1
    assert decode._decode_plain_png(bytes(data)) is None
