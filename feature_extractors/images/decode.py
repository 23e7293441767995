"""Image files to pixels, and what their headers tell without decoding them.

A picture is a uint8 array (height, width, channels), with one channel if it is grey and three if not.
However it was stored, one picture gives one array.
"""

import hashlib
import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, UnidentifiedImageError
from PIL.TiffImagePlugin import BITSPERSAMPLE, COMPRESSION, EXTRASAMPLES

from feature_extractors.errors import UnknownRange, UnreadableImage

MAX_PIXELS = 2**27  # 134 megapixels
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".ppm", ".pgm", ".avif"}
)
_ENDINGS = {"PNG": b"IEND\xaeB`\x82", "JPEG": b"\xff\xd9"}
_METADATA_CHUNKS = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_SMALL_JPEG = 2**16  # bytes, too few to hold MAX_PIXELS
_PLAIN_JPEG_INFO = {"jfif", "jfif_version", "jfif_unit", "jfif_density"}
_GREY_WITH_ALPHA = 4  # a PNG colour type

_PLAIN_PNG = re.compile(
    rb"\x89PNG\r\n\x1a\n\0\0\0\rIHDR(?P<width>.{4})(?P<height>.{4})\x08(?P<colour>[\0\2])\0\0\0.{4}(?P<length>.{4})IDAT",
    re.DOTALL,
)

# How to turn the pixels upright for each EXIF orientation: whether to transpose, then the axes to reverse.
_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}

# A file's content picks the decoder, not its suffix. This list keeps out those that run other programs.
FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_PNG, _JPEG = b"\x89PNG", b"\xff\xd8"
_LOSSY_TIFF_CODECS = (6, 7, 34712, 50001)  # JPEG twice, JPEG 2000 and WebP


class Facts(NamedTuple):
    """What is kept about an image to check that a comparison is fair."""

    digest: int  # 64 bits of a hash of the pixels
    width: int
    height: int
    jpeg: bool  # or in any other lossy format


FACTS_DTYPE = np.dtype([("digest", "<u8"), ("width", "<u4"), ("height", "<u4"), ("jpeg", "?")])


def hash_picture(picture: np.ndarray) -> bytes:
    digest = hashlib.sha256(struct.pack("<3I", *picture.shape))
    digest.update(np.ascontiguousarray(picture).data)
    return digest.digest()


def describe(picture: np.ndarray) -> Facts:
    return Facts(int.from_bytes(hash_picture(picture)[:8]), picture.shape[1], picture.shape[0], False)


def content_key(data: bytes) -> bytes:
    """A file's key in the cache. Deep TIFFs have their own, since a cache may hold Pillow's misreading of one."""
    return hashlib.sha256(b"tifffile" + data if _is_deep_tiff(data) else data).digest()


def decode(data: bytes) -> np.ndarray:
    values = stored_values(data, whole_depth=False)
    return from_bytes_array(values if values.dtype == np.uint8 else _to_eight_bits(values))


def stored_values(data: bytes, *, whole_depth: bool = True) -> np.ndarray:
    """The pixels in the file's own type, upright, as (height, width, 1, 3 or 4)."""
    try:
        plain = _decode_plain_png(data)
        if plain is not None:
            return plain
        values = _tiff_values(data) if _is_deep_tiff(data) else None
        if values is not None:
            return values
        if (
            whole_depth
            and is_deep_png(data)
            and open_image(data).mode in ("RGB", "RGBA")
            and data[25] != _GREY_WITH_ALPHA
        ):
            return _deep_colour_png(data)
        return pillow_values(open_image(data))
    except UnreadableImage:
        raise
    except Exception as error:  # damaged files raise a dozen types, which differ from decoder to decoder
        raise _unreadable(error) from error


def check(data: bytes) -> None:
    """Raise for a file that is no image, is too large or is cut short. Decodes only the doubtful ones."""
    if _is_small_and_whole(data):
        return
    try:
        ending = _ENDINGS.get(open_image(data).format or "")
    except Exception:  # decoding names the fault, or finds another reader
        ending = None
    if ending is None or not data.endswith(ending):
        decode(data)


def _is_small_and_whole(data: bytes) -> bool:
    """To open such a file takes as long as to decode it."""
    header = _PLAIN_PNG.match(data)
    if header:
        pixels = int.from_bytes(header["width"]) * int.from_bytes(header["height"])
        return 0 < pixels <= MAX_PIXELS and data.endswith(_ENDINGS["PNG"])
    return len(data) < _SMALL_JPEG and data.startswith(b"\xff\xd8\xff") and data.endswith(_ENDINGS["JPEG"])


@contextmanager
def strict_decoding() -> Iterator[None]:
    """Training code often tells Pillow to fill truncated images with grey, for the whole process."""
    tolerant, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, False
    try:
        yield
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = tolerant


def pillow_values(image: Image.Image) -> np.ndarray:
    """The first frame, turned as its EXIF data say. In 8 bits it is laid over white where it is transparent."""
    file_format, image = image.format, _upright(image)
    if image.mode[0] in "IF":
        values = np.array(image, np.uint16 if file_format == "PPM" and image.mode == "I" else None)[..., None]
        if "transparency" in image.info:
            values[values == image.info["transparency"]] = 65535
        return values
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    return _fewest_channels(np.asarray(image))


def from_bytes_array(pixels: np.ndarray) -> np.ndarray:
    """The picture in a uint8 array (height, width) or (height, width, 1, 3 or 4)."""
    if pixels.ndim == 3 and pixels.shape[2] == 4:
        return pillow_values(Image.fromarray(np.ascontiguousarray(pixels)))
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


def _upright(image: Image.Image) -> Image.Image:
    image.load()
    may_turn = image.info.keys() - _PLAIN_JPEG_INFO or image.format == "TIFF"
    if may_turn and image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        return ImageOps.exif_transpose(image)
    return image


def _deep_colour_png(data: bytes) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Told that the bytes are in the other order, it keeps the low one."""
    high, low = open_image(data), open_image(data)
    low.tile = [tile._replace(args=str(tile.args).replace(";16B", ";16L")) for tile in low.tile]
    return np.asarray(_upright(high)).astype(np.uint16) << 8 | np.asarray(_upright(low))


def _without_metadata(png: bytes) -> bytes:
    """Pillow refuses text and colour profiles that unpack to over a megabyte, and a picture needs neither."""
    kept, start = [png[:8]], 8
    while start < len(png):
        end = start + 12 + int.from_bytes(png[start : start + 4])
        if png[start + 4 : start + 8] not in _METADATA_CHUNKS or _may_turn(png[start:end]):
            kept.append(png[start:end])
        start = end
    return b"".join(kept)


def _may_turn(chunk: bytes) -> bool:
    """EXIF data can come as text."""
    return len(chunk) < 2**16 and (b"tiff:Orientation" in chunk or b"Raw profile type exif" in chunk)


def _to_eight_bits(values: np.ndarray) -> np.ndarray:
    """Where no range was given, and the type alone has to tell it."""
    low, high = values.min(), values.max()
    if values.dtype.kind == "f" and 0 <= low <= high <= 1:
        return (values * 255 + 0.5).astype(np.uint8)
    sixteen_bits = values.dtype.str[1:] == "u2" or (low >= 0 and high <= 65535 and not 0 < high < 256)
    if values.dtype.kind in "iu" and sixteen_bits:
        return (values >> 8).astype(np.uint8)  # the high byte, because that is what Pillow keeps of 16-bit colour
    raise UnknownRange(f"its {values.dtype.name} pixels span [{low:g}, {high:g}], which does not tell black and white")


def open_image(data: bytes) -> ImageFile.ImageFile:
    image = Image.open(io.BytesIO(_without_metadata(data) if data.startswith(b"\x89PNG") else data), formats=FORMATS)
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    return image


def _unreadable(error: Exception) -> UnreadableImage:
    if isinstance(error, Image.DecompressionBombError):
        return UnreadableImage(f"it has more pixels than the limit of {MAX_PIXELS:,}")
    if isinstance(error, UnidentifiedImageError):
        return UnreadableImage("its content is not an image")
    return UnreadableImage(str(error) or type(error).__name__)


def _fewest_channels(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    elif pixels.shape[2] == 3 and _is_grey(pixels[len(pixels) // 2]) and _is_grey(pixels):
        pixels = pixels[..., :1]
    return np.ascontiguousarray(pixels)


def _is_grey(pixels: np.ndarray) -> bool:
    return bool((pixels[..., 0] == pixels[..., 1]).all() and (pixels[..., 0] == pixels[..., 2]).all())


def _tiff_values(data: bytes) -> np.ndarray | None:
    """Deep or float colour, stored by pixel or plane by plane.

    The first page as (height, width, 1, 3 or 4), or None if it is better left to Pillow.
    """
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        planar = page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
        has_alpha = page.samplesperpixel == 4 and any(page.extrasamples)
        if page.imagewidth * page.imagelength > MAX_PIXELS:
            raise Image.DecompressionBombError
        if page.photometric not in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB) and not planar:
            return None
        if page.samplesperpixel not in (1, 3) and not has_alpha:
            raise UnreadableImage(
                f"it has {page.samplesperpixel} bands, and a picture has one, or three and perhaps opacity"
            )
        try:
            values = page.asarray()
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            if not planar and (page.samplesperpixel == 1 or page.sampleformat == tifffile.SAMPLEFORMAT.UINT):
                return None
            raise UnreadableImage("its compression needs another package: pip install imagecodecs") from error
        transpose, reverse = _TURNS.get(page.tags.valueof("Orientation", 1), (False, ()))
        values = (np.moveaxis(values, 0, -1) if planar else values).reshape(page.imagelength, page.imagewidth, -1)
    return np.flip(values.swapaxes(0, 1) if transpose else values, reverse)


def is_tiff(data: bytes) -> bool:
    return data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_deep_png(data: bytes) -> bool:
    return data.startswith(_PNG) and data[24:25] == b"\x10"


def is_lossy(data: bytes) -> bool:
    """JPEG, AVIF, GIF with its 256 colours, and WebP or TIFF with a lossy codec. The cache does not keep this."""
    if data.startswith((_JPEG, b"GIF8")) or data[4:8] == b"ftyp":
        return True
    if data[8:12] == b"WEBP":
        start = 12
        while start < len(data) and (kind := data[start : start + 4]) != b"VP8L":
            if kind == b"VP8 ":
                return True
            length = int.from_bytes(data[start + 4 : start + 8], "little")
            start += 24 if kind == b"ANMF" else 8 + length + length % 2  # a frame holds its own chunks
    return is_tiff(data) and _from_header(data, lambda image: image.tag_v2.get(COMPRESSION) in _LOSSY_TIFF_CODECS)


def has_further_pages(data: bytes) -> bool:
    if data.startswith(_JPEG) or (data.startswith(_PNG) and b"acTL" not in data[: data.find(b"IDAT")]):
        return False
    return _from_header(data, lambda image: getattr(image, "is_animated", False))


def _is_deep_tiff(data: bytes) -> bool:
    """One that Pillow would refuse, misread, or read without some of its bands."""

    def is_plain(image: Any) -> bool:
        bits = image.tag_v2.get(BITSPERSAMPLE, (1,))
        return (
            max(bits) <= 8
            and len(bits) <= len(image.getbands())
            and (image.mode != "RGBA" or EXTRASAMPLES in image.tag_v2)
        )

    return is_tiff(data) and not _from_header(data, is_plain)


def _from_header(data: bytes, question: Callable[[Any], bool]) -> bool:
    try:
        return bool(question(Image.open(io.BytesIO(data), formats=FORMATS)))
    except Exception:  # decoding will name the damage
        return False
