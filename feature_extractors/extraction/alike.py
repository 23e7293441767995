"""A glance at each set before it is embedded, so that the way in which it was saved does not pick the winner."""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from feature_extractors.errors import Caveat, InputError, Misread, UnreadableImage, listing
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.decode import is_lossy
from feature_extractors.images.pixel_values import random_rows
from feature_extractors.images.saving import Codec, Fit, Saving, Size, Target, Treatment
from feature_extractors.images.tones import NEARLY_BLACK, Tone, misreading
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.workers import ahead
from feature_extractors.sources.base import ImageSource, Opened, Payload, payload_picture
from feature_extractors.sources.grid_layouts import is_padded_grid
from feature_extractors.sources.strays import are_grids
from feature_extractors.sources.supplies import Supply

AS_IS = "To judge the sets as they are, pass --as-is, or as_is=True."
_THREADS = 4
_THREADED_BYTES = 10_000  # a smaller file decodes faster than a thread takes it over
_MOST_NAMED = 4


class Glance(NamedTuple):
    """What a few random images show. Bare features show nothing."""

    saving: Saving | None
    tone: Tone | None


class _Seen(NamedTuple):
    size: Size
    levels: np.ndarray  # the share of its values at each of the 256
    lossy_file: bytes | None


def glance_at(opened: Opened) -> Glance:
    if isinstance(opened, FeatureSet):
        return Glance(opened.saving, opened.tone)
    seen = list(filter(None, _looks(opened)))
    if not seen:
        return Glance(None, None)
    strays = are_grids(np.array([image.size for image in seen]))
    seen = [image for image, is_stray in zip(seen, strays, strict=True) if not is_stray]
    files = [image.lossy_file for image in seen if image.lossy_file]
    saving = Saving([image.size for image in seen], [bool(image.lossy_file) for image in seen], None)
    codec = Codec.of_files(files) if saving.has_lossy else None
    return Glance(saving._replace(codec=codec), Tone.of(np.array([image.levels for image in seen])))


def _looks(source: ImageSource) -> Iterator[_Seen | None]:
    payloads = (payload for _, payload in source.read(random_rows(len(source))))
    first = next(payloads)
    if not isinstance(first, bytes) or len(first) < _THREADED_BYTES:
        yield from map(_look, chain([first], payloads))
        return
    with ThreadPoolExecutor(_THREADS) as threads:
        started = (threads.submit(_look, payload) for payload in chain([first], payloads))
        yield from (look.result() for look in ahead(started, _THREADS))


def _look(payload: Payload) -> _Seen | None:
    with suppress(UnreadableImage):  # embedding names it
        picture = payload_picture(payload)
        file = payload if isinstance(payload, bytes) and is_lossy(payload) else None
        return _Seen((picture.shape[1], picture.shape[0]), Tone.levels_in(picture), file)
    return None


@dataclass(frozen=True)
class Equalised:
    """What was done to make the sets alike."""

    size: Size | None  # the width and height that all were given
    resized: list[str]
    compressed: list[str]
    formats: list[str]  # of that compression

    @classmethod
    def of(cls, target: Target, savings: Mapping[str, Saving]) -> "Equalised | None":
        steps = {name: target.steps_of(saving) for name, saving in savings.items()}
        resized = [name for name in steps if any(isinstance(step, Fit) for step in steps[name])]
        compressed = [name for name in steps if not all(isinstance(step, Fit) for step in steps[name])]
        formats = [codec.format for codec in target.codecs]
        return cls(target.size, resized, compressed, formats) if resized or compressed else None

    def to_dict(self) -> dict[str, object]:
        return {**vars(self), "size": self.size and list(self.size)}

    def __str__(self) -> str:
        done = []
        if self.size:
            done.append("cropped and scaled {} to {} × {}".format(_named(self.resized), *self.size))
        if self.compressed:
            done.append(f"compressed {_named(self.compressed)} as {' and '.join(self.formats)}")
        uncounted = " A lack of resolution is therefore not counted." if self.size else ""
        return f"To make the sets alike, relfit {', and '.join(done)}.{uncounted}"


def _named(names: list[str]) -> str:
    return f"{len(names)} sets" if len(names) > _MOST_NAMED else listing(names)


class Equaliser:
    """Chooses the form that the sets are given. A training set has no say in it, and the `settled` sets stay out."""

    def __init__(
        self,
        supplies: Mapping[str, Supply],
        reference: str | None,
        train: str | None,
        settled: Collection[str],
        progress: Progress,
    ) -> None:
        self._supplies, self._reference, self._train = supplies, reference, train
        self._settled, self._progress = settled, progress
        self.glances: dict[str, Glance] = {}
        self.target = Target()

    def look_at(self, sets: Mapping[str, Opened]) -> None:
        self.glances |= {name: glance_at(opened) for name, opened in sets.items()}

    @property
    def savings(self) -> dict[str, Saving]:
        return {name: saving for name, (saving, _) in self.glances.items() if saving and name not in self._settled}

    def treatment_of(self, name: str) -> Treatment | None:
        saving = self.savings.get(name)
        return Treatment(self.target, saving.codec) if saving and self.target.steps_of(saving) else None

    def warnings_as_is(self) -> list[str]:
        difference = self._difference
        if difference is None:
            return []
        hint = " If some are grids of samples, cut them with --tile." if difference.endswith("size") else ""
        return [Caveat(f"{difference}, and were read as they are. The network sees that too.{hint}", "unlike files")]

    def lasting_traces(self) -> list[str]:
        """Of a lossy model that is scaled down, beside one that is too small to be given the same."""
        models = {name: saving for name, saving in self._judged.items() if name != self._reference}
        large = [name for name, saving in models.items() if self.target.size not in (None, saving.usual_size)]
        lossy = [name for name in large if models[name].has_lossy]
        if not lossy or len(large) == len(models):
            return []
        text = (
            f"The images of {_named(lossy)} were compressed before they were scaled down, and the smaller model's "
            "cannot be given the same traces. Those may decide a close result."
        )
        return [Caveat(text, "lasting traces")]

    def settle(self, sets: Mapping[str, Opened], choose: Callable[[list[Saving]], Target]) -> dict[str, Opened]:
        """Returns the feature files whose supplies have gone back to their images."""
        tones = {name: tone for name, (_, tone) in self.glances.items() if tone and name != self._train}
        _refuse_misread(tones, self._reference)
        stored: dict[str, Opened] = {}
        while True:
            self.target = choose(list(self._judged.values()))
            stale = next(filter(self._needs_images, self.savings), None)
            if stale is None:
                break
            stored[stale] = sets[stale]
            self._go_back_to_images(stale)
        for name, saving in self.savings.items():
            if self.target.size and saving.usual_size not in (None, self.target.size):
                _refuse_grids(name, sets[name], self.target.size)
        return stored

    @property
    def _judged(self) -> dict[str, Saving]:
        return {name: saving for name, saving in self.savings.items() if name != self._train}

    @property
    def _difference(self) -> str | None:
        """A clause about the first set, and one that is unlike it."""
        savings = list(self._judged.items())
        for (first, of_first), (name, saving) in product(savings[:1], savings[1:]):
            if saving.differs_from(of_first):
                how = "size" if saving.differs_in_size(of_first) else "compression"
                return f"{first} ({of_first}) and {name} ({saving}) differ in {how}"
        return None

    def _needs_images(self, name: str) -> bool:
        """A feature file does if they are to be changed, or if only they can tell how to compress the others."""
        if not isinstance(self._supplies[name].whole, FeatureSet):
            return False
        saving = self.savings[name]
        hides_codec = saving.hides_codec and name != self._train
        return bool(self.target.steps_of(saving) or (hides_codec and self._difference))

    def _go_back_to_images(self, name: str) -> None:
        images = self._supplies[name].go_back_to_images()
        if images is None:
            raise InputError(
                f"{self._difference or 'The sets differ in size or compression'}, which could decide the result. To "
                f"make them alike takes the images of {name}, which were not found as they were when they were "
                f"embedded. Give those in its place. {AS_IS}"
            )
        self._progress.say(f"{name}: going back to its images, to make them like the others.")
        self.look_at({name: images})


def _refuse_grids(name: str, opened: Opened, size: Size) -> None:
    """Scaled down to one tile's size, a grid would lose to anything."""
    if any(is_padded_grid(picture, size[::-1]) for picture in opened.pictures([0]).values()):
        raise InputError(
            f"{name}: its images are grids, with tiles of {size[0]} × {size[1]}. Cut them with --tile. {AS_IS}"
        )


def _refuse_misread(tones: Mapping[str, Tone], reference: str | None) -> None:
    """A poor model may be grey or dark. Only one whose levels are the reference's, but bent, has been misread."""
    if reference is None or reference not in tones:
        return
    for name, tone in tones.items():
        cause = misreading({name: tone, reference: tones[reference]})
        if cause:
            raise Misread(f"{cause} {AS_IS}")
        if tones[reference].white < NEARLY_BLACK <= tone.white / 4:
            raise Misread(
                f"The images of {reference} are nearly black as they were read, and those of {name} are not. "
                f"Give the first its own value_range (--range-of). {AS_IS}"
            )
