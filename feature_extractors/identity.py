"""What makes two sets of features comparable."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import combinations

from feature_extractors.errors import InputError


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
        return other is not None and not set(self.keys).isdisjoint(other.keys)

    def to_dict(self) -> dict[str, str | None]:
        return {key: value for key, value in asdict(self).items() if value or key != "weights_file"}

    def __str__(self) -> str:
        weights = f", weights {self.weights[:8]}" if self.weights else ""
        return f"{self.network} ({self.preprocessing}, {self.precision}{weights})"


def check_same_extractor(identities: Mapping[str, Identity | None]) -> None:
    known = [(name, identity) for name, identity in identities.items() if identity is not None]
    for (name, identity), (other_name, other) in combinations(known, 2):
        if not identity.agrees_with(other):
            raise InputError(
                f"Features from different extractors cannot be compared: {name} has {identity}, "
                f"but {other_name} has {other}. Embed all sets with the same options."
            )
