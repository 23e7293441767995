"""What makes two sets of features comparable."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import combinations

from feature_extractors.errors import InputError

_FROM_A_FOLDER = re.compile(r"(hf:|timm:local-dir:)(?:[/\\.~]|[A-Za-z]:)(?:.*[/\\])?([^/\\]+)[/\\]?")


@dataclass(frozen=True)
class Identity:
    """Everything that decides an image's features. Equal identities give equal features.

    It keys the cache, and is stored in feature files, JSON results and monitor state.
    """

    network: str
    weights: str | None  # SHA-256 in hex, or None for a network without weights
    preprocessing: str
    precision: str
    weights_file: str | None = field(default=None, compare=False)  # its SHA-256, where `weights` is the tensors'
    settings: str | None = None  # a JSON object of what a network's weights leave open, such as its activation

    @property
    def is_inception(self) -> bool:
        """At any of its layers."""
        return self.network.partition(":")[0] == "inception"

    @property
    def keys(self) -> list["Identity"]:
        """What its features may be stored under. The first is for new ones.

        A transformers model is the same in any folder. Stored features may know their weights by the file alone.
        """
        network = "hf" if self.network.startswith("hf:") else self.network
        digests = [self.weights, *filter(None, [self.weights_file])]
        return [replace(self, network=network, weights=digest, weights_file=None) for digest in digests]

    def agrees_with(self, other: "Identity | None") -> bool:
        """Libraries add and drop settings, and earlier releases stored none. So only those that both have count."""
        if other is None or self.conflicts_with(other):
            return False
        ours, theirs = (replace(identity.for_sharing(), settings=None).keys for identity in (self, other))
        return not set(ours).isdisjoint(theirs)

    def for_sharing(self) -> "Identity":
        """A network from a folder goes by the folder's last part. The ./ keeps it from being looked for on the hub."""
        folder = _FROM_A_FOLDER.fullmatch(self.network)
        return replace(self, network=f"{folder[1]}./{folder[2]}") if folder else self

    def conflicts_with(self, other: "Identity") -> list[str]:
        ours, theirs = (json.loads(identity.settings or "{}") for identity in (self, other))
        return [
            f"{key} is {ours[key]} against {theirs[key]}" for key in ours if theirs.get(key, ours[key]) != ours[key]
        ]

    def to_dict(self) -> dict[str, str | None]:
        return {key: value for key, value in asdict(self).items() if value or key not in ("weights_file", "settings")}

    def __str__(self) -> str:
        weights = f", weights {self.weights[:8]}" if self.weights else ""
        return f"{self.network} ({self.preprocessing}, {self.precision}{weights})"


def check_same_extractor(identities: Mapping[str, Identity | None]) -> None:
    known = [(name, identity) for name, identity in identities.items() if identity is not None]
    for (name, identity), (other_name, other) in combinations(known, 2):
        if not identity.agrees_with(other):
            conflict = "".join(f" Their {setting}." for setting in identity.conflicts_with(other)[:1])
            raise InputError(
                f"Features from different extractors cannot be compared: {name} has {identity}, "
                f"but {other_name} has {other}.{conflict} Embed all sets with the same options."
            )
