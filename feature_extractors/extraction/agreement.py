"""Which extractor some sets need, and whether their features will be comparable."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from feature_extractors.errors import InputError
from feature_extractors.feature_set import FeatureSet, check_same_width
from feature_extractors.identity import Identity, check_same_extractor
from feature_extractors.networks import Extractor, load_extractor, parse_choice
from feature_extractors.networks.custom import USERS_OWN
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Opened
from feature_extractors.storage.feature_files import StoredMoments

_GLANCE = 16  # images of each set that decide "auto"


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
        usual_extractor: str | None,
        more_to_come: bool,
        spatial: bool,
    ) -> None:
        self._options = options
        self._images = {name: opened for name, opened in sets.items() if isinstance(opened, ImageSource)}
        stored = {n: _Given(s.identity, s.features.shape[1]) for n, s in sets.items() if isinstance(s, FeatureSet)}
        self._moments = {f"{name} (mu, sigma)": _Given(m.identity, len(m.mean)) for name, m in moments.items()}
        self._given = stored | self._moments
        self._signed = [name for name, m in moments.items() if m.identity is None and m.mean.min() < 0]
        is_known = not _is_auto(options.extractor) or self._recorded_extractor() is not None
        self.extractor = self._load_extractor(usual_extractor) if self._images or (more_to_come and is_known) else None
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

    def _load_extractor(self, usual: str | None) -> Extractor:
        options = self._options
        if not _is_auto(options.extractor):
            return self._loaded(options)
        recorded = self._recorded_extractor()
        if recorded:
            name, identity = recorded
            recipe = identity.preprocessing if identity.is_inception else None
            options = replace(options, recipe=options.recipe or recipe)
            choice, reason = identity.network, f"{name} was made with it"
        elif usual or options.recipe:
            choice, reason = usual or "inception", "that is the default here"
        elif {p.shape for source in self._images.values() for p in source.first_pictures(_GLANCE)} <= {(28, 28, 1)}:
            choice, reason = "mnist", "the images are 28 × 28 and grey"
        else:
            choice, reason = "inception", "the images are not all 28 × 28 and grey"
        Progress(options.progress).say(f"Extractor: {choice}, because {reason}.")
        return self._loaded(replace(options, extractor=choice))

    def _loaded(self, options: EmbedOptions) -> Extractor:
        if self._signed and isinstance(options.extractor, str) and options.extractor.partition(":")[0] == "inception":
            raise InputError(
                f"{self._signed[0]} records no extractor, and its moments are not Inception's: some of its means are "
                "negative. Name the network that made them with --extractor."
            )
        return load_extractor(options)

    def _recorded_extractor(self) -> tuple[str, Identity] | None:
        for name, (identity, _) in self._given.items():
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
