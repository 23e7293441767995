"""Which extractor some sets need, and whether their features will be comparable."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feature_extractors.errors import InputError
from feature_extractors.feature_set import FeatureSet, check_same_width
from feature_extractors.identity import Identity, check_same_extractor
from feature_extractors.layers import LAYERED_WIDTH
from feature_extractors.networks import Extractor, load_extractor, parse_choice
from feature_extractors.networks.custom import USERS_OWN
from feature_extractors.networks.dinov2 import LAYERS, holds_dinov2
from feature_extractors.networks.inception import POOL3_DIMS
from feature_extractors.networks.mnist import are_digits, has_digits_size, may_be_digits
from feature_extractors.options import EmbedOptions
from feature_extractors.paths import expanded
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Opened
from feature_extractors.storage.feature_files import StoredMoments

_GLANCE = 64  # images of each set that decide "auto"
_BY_WIDTH = {POOL3_DIMS: "inception", LAYERED_WIDTH: LAYERS, 10: "mnist"}


class Usual(NamedTuple):
    """What "auto" means for a job, as far as no stored features settle it."""

    extractor: str | None = None  # by default the images decide
    unless_digits: str = LAYERS
    precision: str = "auto"
    trusts_reference: bool = True  # to be real. The targets of a diff may be a model's.
    like: Identity | None = None  # of a saved run that is to go on


class _Given(NamedTuple):
    identity: Identity | None
    width: int


class Agreement:
    """Making one raises unless all the sets, and the `moments`, can have features from one extractor."""

    def __init__(
        self,
        sets: Mapping[str, Opened],
        moments: Mapping[str, StoredMoments],
        options: EmbedOptions,
        usual: Usual,
        reference: str | None,
        more_to_come: bool,
        spatial: bool,
    ) -> None:
        self._options, self._usual, self._reference = options, usual, reference
        self._images = {name: opened for name, opened in sets.items() if isinstance(opened, ImageSource)}
        stored = {n: _Given(s.identity, s.features.shape[1]) for n, s in sets.items() if isinstance(s, FeatureSet)}
        self._moments = {f"{name} (mu, sigma)": _Given(m.identity, len(m.mean)) for name, m in moments.items()}
        self._given = stored | self._moments
        self._signed = [name for name, m in moments.items() if m.identity is None and m.mean.min() < 0]
        is_known = not _is_auto(options.extractor) or self._recorded_extractor() is not None
        self.extractor = self._load_extractor() if self._images or (more_to_come and is_known) else None
        self._check_agreement()
        if spatial and self.extractor is not None:
            self.extractor = self.extractor.with_spatial_features()
        self.warnings = self._unused_extractor() if stored and not more_to_come else []
        if more_to_come and self.extractor is not None:
            self.extractor.check_loads()

    @property
    def identity(self) -> Identity | None:
        """Of all the features, as far as it is known."""
        recorded = (given.identity for given in self._given.values() if given.identity)
        return self.extractor.identity if self.extractor else next(recorded, None)

    def _unused_extractor(self) -> list[str]:
        asked = self._options.extractor
        if _is_auto(asked) or self._images or self.identity:
            return []
        name = asked if isinstance(asked, str | os.PathLike) else "that you gave"
        return [
            f"The extractor {name} was not used, because every set has two axes and was taken for features. "
            "Images need the shape (n, height, width), or (n, channels, height, width)."
        ]

    def _load_extractor(self) -> Extractor:
        options, recorded = self._options, self._recorded_extractor()
        if options.precision == "auto":
            # Features that record nothing are most likely in float32.
            usual = "float32" if self._given and not self._are_layers else self._usual.precision
            options = replace(options, precision=recorded[1].precision if recorded else usual)
        if not _is_auto(options.extractor):
            return self._loaded(options)
        if recorded:
            name, identity = recorded
            recipe = identity.preprocessing if identity.is_inception else None
            options = replace(options, recipe=options.recipe or recipe)
            choice, reason = identity.network, f"{name} was made with it"
        else:
            choice, reason = self._usual_choice()
        Progress(options.progress).say(f"Extractor: {choice}, because {reason}.")
        return self._loaded(replace(options, extractor=choice))

    @property
    def _are_layers(self) -> bool:
        return any(given.width == LAYERED_WIDTH for given in self._given.values())

    def _usual_choice(self) -> tuple[str, str]:
        """With the reason for it."""
        options = self._options
        if self._usual.extractor or options.recipe:
            return self._usual.extractor or "inception", "that is the default here"
        for name, given in self._given.items():
            if given.width in _BY_WIDTH:
                return _BY_WIDTH[given.width], f"{name} has as many features"
        real = self._images.get(self._reference or "")
        sources = [real] if real else list(self._images.values())
        pictures = [picture for source in sources for picture in _some_pictures(source)]
        if are_digits(pictures) if real and self._usual.trusts_reference else may_be_digits(pictures):
            return "mnist", "the images are digits"
        if options.weights is not None and not holds_dinov2(expanded(options.weights)):
            return "inception", "the weights are not DINOv2's"
        return self._usual.unless_digits, "that is the default for images other than MNIST's digits"

    def _loaded(self, options: EmbedOptions) -> Extractor:
        if self._signed and isinstance(options.extractor, str) and options.extractor.partition(":")[0] == "inception":
            raise InputError(
                f"{self._signed[0]} records no extractor, and its moments are not Inception's: some of its means are "
                "negative. Name the network that made them with --extractor."
            )
        return load_extractor(options)

    def _recorded_extractor(self) -> tuple[str, Identity] | None:
        identities = {name: given.identity for name, given in self._given.items()} | {"the saved run": self._usual.like}
        for name, identity in identities.items():
            if identity and not identity.network.startswith(USERS_OWN):
                return name, identity
        return None

    def _check_agreement(self) -> None:
        identities = {name: given.identity for name, given in self._given.items()}
        widths = {name: given.width for name, given in self._given.items()}
        asked = self._options.extractor
        if self.extractor is not None:
            if self._images and None in identities.values():
                name, source = next(iter(self._images.items()))
                for picture in source.first_pictures(1):
                    widths[name] = self.extractor([self.extractor.prepare(picture)]).shape[1]
            identities |= dict.fromkeys(self._images or ["the extractor"], self.extractor.identity)
        elif isinstance(asked, str | os.PathLike) and not _is_auto(asked):
            choice = parse_choice(asked)
            for name, (identity, width) in self._given.items():
                if identity and not identity.network.startswith(USERS_OWN) and not choice.made(identity):
                    raise InputError(f"{name} holds features from {identity}, but {asked} was asked for.")
                if choice.width not in (None, width) and name in self._moments:
                    raise InputError(
                        f"{name} has {width} features, but {asked} was asked for, which has {choice.width}."
                    )
        check_same_extractor(identities)
        check_same_width(widths)


def _is_auto(extractor: object) -> bool:
    return isinstance(extractor, str) and extractor == "auto"


def _some_pictures(source: ImageSource) -> list[np.ndarray]:
    """From all over the set, which may be sorted by class. One that is no digit's size tells enough."""
    first = list(source.first_pictures(1))
    if not all(map(has_digits_size, first)):
        return first
    return list(source.pictures(range(0, len(source), -(-len(source) // _GLANCE))).values())
