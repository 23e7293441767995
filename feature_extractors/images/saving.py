"""How a set's images were saved, and how to bring sets to one size and one compression.

A network sees resizing and compression, often more plainly than what sets two models apart.
"""

import hashlib
import io
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin

from feature_extractors.images.decode import from_bytes_array, open_image, to_pillow

Size = tuple[int, int]  # width and height

_FEW = 0.1  # so small a share of a set's files does not say how the set was saved
_BEYOND_CHANCE = 4  # standard errors
# As ratios of two codecs' steps. Between these, rounding what was rounded already does more harm than it mends.
_SAME, _CLEARLY_COARSER = 1.12, 2.4
_SHIFT = 4  # pixels, which is half a JPEG block
_MATCHED_PIXELS = 100_000
_METADATA = ("exif", "icc_profile", "xmp")


class Codec(NamedTuple):
    """A lossy format with its settings."""

    format: str
    quality: int = 0  # where the file has no tables
    tables: tuple[int, ...] = ()  # a JPEG's quantisation tables, one after the other
    subsampling: int = 0  # of a JPEG's colours; 2 is the coarsest

    @classmethod
    def of_files(cls, files: Sequence[bytes]) -> "Codec":
        """The typical one of these lossy files."""
        formats = [open_image(file).format for file in files]
        ((commonest, _),) = Counter(formats).most_common(1)
        files = [file for file, format in zip(files, formats, strict=True) if format == commonest]
        if commonest in ("JPEG", "MPO"):
            return sorted(map(_of_jpeg, files), key=lambda codec: codec.step)[len(files) // 2]
        if commonest == "GIF":
            return cls("GIF")
        if commonest == "TIFF":
            return _of_jpeg(_of_like_length(files, "JPEG").encoded(Image.new("RGB", (8, 8))))
        return _of_like_length(files, str(commonest))

    @property
    def step(self) -> float:
        """In proportion to how coarsely it rounds. Only those of one format can be compared."""
        return float(np.mean(self.tables[:64])) if self.tables else 110.0 - self.quality

    def is_like(self, other: "Codec") -> bool:
        return self.format == other.format and max(self.step, other.step) <= _SAME * min(self.step, other.step)

    def is_needed_after(self, own: "Codec | None") -> bool:
        if own is None or own.format != self.format:
            return True
        return own.subsampling < self.subsampling if self.is_like(own) else self.step >= _CLEARLY_COARSER * own.step

    def encoded(self, image: Image.Image) -> bytes:
        options: dict[str, Any] = {"quality": self.quality}
        if self.tables:
            options = {"qtables": np.reshape(self.tables, (-1, 64)).tolist(), "subsampling": self.subsampling}
        file = io.BytesIO()
        image.save(file, self.format, **options)
        return file.getvalue()

    def __call__(self, image: Image.Image) -> Image.Image:
        return open_image(self.encoded(image)).convert(image.mode)


def _of_jpeg(file: bytes) -> Codec:
    image: Any = open_image(file)
    tables = [value for _, table in sorted(image.quantization.items()) for value in table]
    return Codec("JPEG", 0, tuple(tables), max(0, JpegImagePlugin.get_sampling(image)))


def _of_like_length(files: Sequence[bytes], format: str) -> Codec:
    """These formats do not record their quality. It is about that at which their pixels take as many bytes again."""
    first = open_image(files[0])
    opened = list(map(open_image, files[: max(1, _MATCHED_PIXELS // (first.width * first.height))]))
    metadata = sum(len(image.info.get(key) or b"") for image in opened for key in _METADATA)
    images = [Image.fromarray(np.asarray(image.convert("RGB"))) for image in opened]
    guess = Codec(format, _quality_for(images, format, sum(map(len, files[: len(images)])) - metadata))
    # What was compressed before takes fewer bytes, so the guess is too high. One more round shows by how much.
    again = _quality_for([guess(image) for image in images], format, sum(len(guess.encoded(image)) for image in images))
    return Codec(format, max(0, min(100, 2 * guess.quality - again)))


def _quality_for(images: Sequence[Image.Image], format: str, length: int) -> int:
    def length_at(quality: int) -> int:
        return sum(len(Codec(format, quality).encoded(image)) for image in images)

    return bisect_left(range(100), length, key=length_at)


class OffGrid(NamedTuple):
    """Compression in blocks that straddle the earlier ones, which hides how coarse those were."""

    codec: Codec

    def __call__(self, image: Image.Image) -> Image.Image:
        pixels = np.asarray(image)
        padded = np.pad(pixels, [(_SHIFT, 0), (_SHIFT, 0), (0, 0)][: pixels.ndim], "edge")
        compressed = self.codec(Image.fromarray(padded))
        return compressed.crop((_SHIFT, _SHIFT, *compressed.size))


class Fit(NamedTuple):
    """The middle of the image, in this size."""

    size: Size

    def __call__(self, image: Image.Image) -> Image.Image:
        return ImageOps.fit(image, self.size, Image.Resampling.BICUBIC)


Step = Codec | OffGrid | Fit


class Saving(NamedTuple):
    """How some of a set's images were saved."""

    sizes: list[Size]
    is_lossy: list[bool]
    codec: Codec | None  # of the lossy ones, unless they are few

    @property
    def has_lossy(self) -> bool:
        return bool(np.mean(self.is_lossy) > _FEW)

    @property
    def hides_codec(self) -> bool:
        """As an old feature file of lossy images does."""
        return self.has_lossy and not self.codec

    @property
    def usual_size(self) -> Size | None:
        """That of nearly all."""
        ((size, count),) = Counter(self.sizes).most_common(1)
        return size if count >= (1 - _FEW) * len(self.sizes) else None

    def differs_in_size(self, other: "Saving") -> bool:
        return any(map(_differ, np.transpose(self.sizes), np.transpose(other.sizes)))

    def differs_in_compression(self, other: "Saving") -> bool:
        if _differ(np.array(self.is_lossy), np.array(other.is_lossy)):
            return True
        if self.codec is None or other.codec is None:
            return False
        # A grey JPEG has no colours to subsample.
        has_colours = min(len(self.codec.tables), len(other.codec.tables)) > 64
        return not self.codec.is_like(other.codec) or (
            has_colours and self.codec.subsampling != other.codec.subsampling
        )

    def differs_from(self, other: "Saving") -> bool:
        return self.differs_in_size(other) or self.differs_in_compression(other)

    def __str__(self) -> str:
        size = "{} × {}".format(*self.usual_size) if self.usual_size else "mixed sizes"
        format = self.codec.format if self.codec else "lossy" if self.has_lossy else "lossless"
        return f"{size}, {format}"


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the two samples have unlike shares below some value."""
    limits = np.unique([*first, *second])[:-1, None]
    below_first, below_second = (first <= limits), (second <= limits)
    share = np.hstack([below_first, below_second]).mean(1)
    stderr = np.sqrt(share * (1 - share) * (1 / len(first) + 1 / len(second)))
    return bool((np.abs(below_first.mean(1) - below_second.mean(1)) > _BEYOND_CHANCE * stderr).any())


class Target(NamedTuple):
    """The form that all the sets are given. The default leaves them as they are."""

    size: Size | None = None
    codecs: tuple[Codec, ...] = ()  # the coarsest of each format
    codecs_when_large: tuple[Codec, ...] = ()  # those of the sets that are resized, whose traces outlast that
    off_grid: bool = False  # some set cannot be brought to the `codecs` exactly

    @classmethod
    def of(cls, savings: Sequence[Saving]) -> "Target":
        """The reference's comes first."""
        if not any(saving.differs_from(savings[0]) for saving in savings[1:]):
            return cls()
        is_resized = any(saving.differs_in_size(savings[0]) for saving in savings[1:])
        size = _smallest(savings) if is_resized else None
        large = [saving for saving in savings if size not in (None, saving.usual_size)]
        codecs = _coarsest(savings)
        kept = [saving.codec for saving in savings if saving.codec and saving not in large]
        off_grid = any(not _becomes(own, codec) for own in kept for codec in codecs)
        # Compressing only some of the models before they are scaled would set them apart from the others.
        are_all_large = all(saving in large for saving in savings[1:])
        return cls(size, codecs, _coarsest(large) if are_all_large else (), off_grid)

    def steps(self, size: Size, own: Codec | None) -> tuple[Step, ...]:
        """For an image of that size, which has been through that codec."""
        last = [OffGrid(codec) for codec in self.codecs if self.off_grid]
        if self.size is None or size == self.size:
            return *(codec for codec in self.codecs if codec.is_needed_after(own)), *last
        first = [codec for codec in self.codecs_when_large if codec.is_needed_after(own)]
        return *first, Fit(self.size), *self.codecs, *last

    def steps_of(self, saving: Saving) -> set[Step]:
        """All that some of the set's images go through."""
        kinds = set(zip(saving.sizes, saving.is_lossy, strict=True))
        return {step for size, is_lossy in kinds for step in self.steps(size, saving.codec if is_lossy else None)}


def _becomes(own: Codec, coarser: Codec) -> bool:
    """Whether a file can be made as good as one that was saved with the `coarser` codec alone."""
    return coarser.is_like(own) or (own.format == coarser.format == "JPEG" and coarser.is_needed_after(own))


def _coarsest(savings: Iterable[Saving]) -> tuple[Codec, ...]:
    """The reference's format comes last, so that a model's files and lossless ones then take the same way."""
    by_format: dict[str, list[Codec]] = {}
    for saving in savings:
        if saving.codec:
            by_format.setdefault(saving.codec.format, []).append(saving.codec)
    return tuple(
        max(codecs, key=lambda codec: codec.step)._replace(subsampling=max(codec.subsampling for codec in codecs))
        for codecs in reversed(by_format.values())
    )


def _smallest(savings: Sequence[Saving]) -> Size:
    """In the shape that the sets of one size share, or else square. Few images of any set are smaller."""
    shapes = [width / height for width, height in filter(None, (saving.usual_size for saving in savings))]
    shape = shapes[0] if shapes and max(shapes) < 1.01 * min(shapes) else 1
    heights = [[min(height, width / shape) for width, height in saving.sizes] for saving in savings]
    height = min(np.quantile(of_set, _FEW, method="higher") for of_set in heights)
    return max(1, round(height * shape)), max(1, round(height))


@dataclass(frozen=True)
class Treatment:
    """What is done to one set's pictures before the network sees them."""

    target: Target
    codec: Codec | None  # of the set's lossy files

    @cached_property
    def digest(self) -> bytes:
        """For the cache's keys."""
        return hashlib.sha256(repr(self).encode()).digest()

    def __call__(self, picture: np.ndarray, is_lossy: bool) -> np.ndarray:
        image = to_pillow(picture)
        for step in self.target.steps(image.size, self.codec if is_lossy else None):
            image = step(image)
        return from_bytes_array(np.asarray(image))
