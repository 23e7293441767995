"""What makes two sets of features comparable."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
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

    @property
    def is_inception(self) -> bool:
        """At any of its layers."""
        return self.network.partition(":")[0] == "inception"

    def to_dict(self) -> dict[str, str | None]:
        return asdict(self)

    def __str__(self) -> str:
        weights = f", weights {self.weights[:8]}" if self.weights else ""
        return f"{self.network} ({self.preprocessing}, {self.precision}{weights})"


def check_same_extractor(identities: Mapping[str, Identity | None]) -> None:
    known = [(name, identity) for name, identity in identities.items() if identity is not None]
    for (name, identity), (other_name, other) in combinations(known, 2):
        if identity != other:
            raise InputError(
                f"Features from different extractors cannot be compared: {name} has {identity}, "
                f"but {other_name} has {other}. Embed all sets with the same options."
            )
