"""Image files to pixels.

A picture is a uint8 array (height, width, channels), with one channel if it is grey and three if not.
However it was stored, one picture gives one array.
"""

import hashlib
import io
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, UnidentifiedImageError

from feature_extractors.errors import InputError

MAX_PIXELS = 2**27  # 134 megapixels
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".ppm", ".pgm", ".avif"}
)
# A file's content picks the decoder, not its suffix. This list keeps out those that run other programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_ENDINGS = {"PNG": b"IEND\xaeB`\x82", "JPEG": b"\xff\xd9"}

_PLAIN_PNG = re.compile(
    rb"\x89PNG\r\n\x1a\n\0\0\0\rIHDR(?P<width>.{4})(?P<height>.{4})\x08(?P<colour>[\0\2])\0\0\0.{4}(?P<length>.{4})IDAT",
    re.DOTALL,
)


class UnreadableImage(InputError):
    """One image cannot be read. The message gives the cause; the caller knows the name."""


class Facts(NamedTuple):
    """What is kept about an image to check that a comparison is fair."""

    digest: int  # 64 bits of a hash of the pixels
    width: int
    height: int
    jpeg: bool


FACTS_DTYPE = np.dtype([("digest", "<u8"), ("width", "<u4"), ("height", "<u4"), ("jpeg", "?")])


def hash_picture(picture: np.ndarray) -> bytes:
    return hashlib.sha256(struct.pack("<3I", *picture.shape) + picture.tobytes()).digest()


def describe(picture: np.ndarray, *, jpeg: bool = False) -> Facts:
    return Facts(int.from_bytes(hash_picture(picture)[:8]), picture.shape[1], picture.shape[0], jpeg)


def decode(data: bytes) -> np.ndarray:
    try:
        plain = _decode_plain_png(data)
        return from_pillow(_open(data)) if plain is None else plain
    except Exception as error:  # damaged files raise a dozen types, which differ from decoder to decoder
        raise _unreadable(error) from error


def is_jpeg(data: bytes) -> bool:
    return data.startswith(b"\xff\xd8")


def check(data: bytes) -> None:
    """Raise for a file that is no image, is too large or is cut short. Decodes only the doubtful ones."""
    try:
        ending = _ENDINGS.get(_open(data).format or "")
    except Exception as error:
        raise _unreadable(error) from error
    if ending is None or not data.endswith(ending):
        decode(data)


@contextmanager
def strict_decoding() -> Iterator[None]:
    """Training code often tells Pillow to fill truncated images with grey, for the whole process."""
    tolerant, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, False
    try:
        yield
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = tolerant


def from_pillow(image: Image.Image) -> np.ndarray:
    """The first frame, turned as its EXIF data say, in 8 bits, laid over white where it is transparent."""
    image.load()
    if (image.info or image.format == "TIFF") and image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode[0] in "IF":
        image = _to_eight_bits(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    return _fewest_channels(np.asarray(image))


def from_bytes_array(pixels: np.ndarray) -> np.ndarray:
    """The picture in a uint8 array (height, width) or (height, width, 1, 3 or 4)."""
    if pixels.ndim == 3 and pixels.shape[2] == 4:
        return from_pillow(Image.fromarray(np.ascontiguousarray(pixels)))
    return _fewest_channels(pixels)


def to_pillow(picture: np.ndarray) -> Image.Image:
    return Image.fromarray(picture[..., 0] if picture.shape[2] == 1 else picture)


def _decode_plain_png(data: bytes) -> np.ndarray | None:
    """The PNG that samplers write: 8-bit grey or RGB in one chunk, and no metadata. None for any other file.

    It goes straight to Pillow's decoder, because for a small image `Image.open` costs twice the decoding.
    """
    header = _PLAIN_PNG.match(data)
    if header is None or not data.endswith(_ENDINGS["PNG"]):
        return None
    width, height, length = (int.from_bytes(header[name]) for name in ("width", "height", "length"))
    end = header.end() + length
    is_whole = end + 16 == len(data) and all(
        zlib.crc32(data[start:stop]) == int.from_bytes(data[stop : stop + 4]) for start, stop in ((12, 29), (37, end))
    )
    if not (is_whole and 0 < width * height <= MAX_PIXELS):
        return None
    mode = "L" if header["colour"] == b"\0" else "RGB"
    pixels = Image.frombytes(mode, (width, height), data[header.end() : end], "zip", mode).tobytes()
    return _fewest_channels(np.frombuffer(pixels, np.uint8).reshape(height, width, -1))


def _open(data: bytes) -> Image.Image:
    image = Image.open(io.BytesIO(data), formats=_FORMATS)
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    return image


def _unreadable(error: Exception) -> UnreadableImage:
    if isinstance(error, Image.DecompressionBombError):
        return UnreadableImage(f"it has more pixels than the limit of {MAX_PIXELS:,}")
    if isinstance(error, UnidentifiedImageError):
        return UnreadableImage("its content is not an image")
    return UnreadableImage(str(error) or type(error).__name__)


def _to_eight_bits(image: Image.Image) -> Image.Image:
    values = np.asarray(image)
    low, high = values.min(), values.max()
    if image.mode == "F":
        if not 0 <= low <= high <= 1:
            raise UnreadableImage(f"its float pixels span [{low:g}, {high:g}], and must lie in [0, 1]")
        return Image.fromarray((values * 255 + 0.5).astype(np.uint8))
    if image.mode == "I" and image.format != "PPM" and (low < 0 or high > 65535 or 0 < high < 256):
        raise UnreadableImage(f"its 32-bit pixels span [{low}, {high}], which does not tell their scale")
    # The high byte, because that is what Pillow keeps of 16-bit colour.
    grey = (values >> 8).astype(np.uint8)
    if "transparency" in image.info:
        grey[values == image.info["transparency"]] = 255
    return Image.fromarray(grey)


def _fewest_channels(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    elif pixels.shape[2] == 3 and _is_grey(pixels[len(pixels) // 2]) and _is_grey(pixels):
        pixels = pixels[..., :1]
    return np.ascontiguousarray(pixels)


def _is_grey(pixels: np.ndarray) -> bool:
    return bool((pixels[..., 0] == pixels[..., 1]).all() and (pixels[..., 0] == pixels[..., 2]).all())
