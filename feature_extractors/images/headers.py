"""What a file's first bytes tell without decoding it. The cache does not keep these, so they are read each time."""

import io
from collections.abc import Callable
from typing import Any

from PIL import Image
from PIL.TiffImagePlugin import BITSPERSAMPLE, COMPRESSION, EXTRASAMPLES

# A file's content picks the decoder, not its suffix. This list keeps out those that run other programs.
FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_PNG, _JPEG = b"\x89PNG", b"\xff\xd8"
_LOSSY_TIFF_CODECS = (6, 7, 34712, 50001)  # JPEG twice, JPEG 2000 and WebP


def is_tiff(data: bytes) -> bool:
    return data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_deep_png(data: bytes) -> bool:
    return data.startswith(_PNG) and data[24:25] == b"\x10"


def is_lossy(data: bytes) -> bool:
    """JPEG, AVIF, GIF with its 256 colours, and WebP or TIFF with a lossy codec."""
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


def is_eight_bit_tiff(data: bytes) -> bool:
    """One that Pillow reads rightly, with all its bands."""

    def is_plain(image: Any) -> bool:
        bits = image.tag_v2.get(BITSPERSAMPLE, (1,))
        return (
            max(bits) <= 8
            and len(bits) <= len(image.getbands())
            and (image.mode != "RGBA" or EXTRASAMPLES in image.tag_v2)
        )

    return _from_header(data, is_plain)


def _from_header(data: bytes, question: Callable[[Any], bool]) -> bool:
    try:
        return bool(question(Image.open(io.BytesIO(data), formats=FORMATS)))
    except Exception:  # decoding will name the damage
        return False
