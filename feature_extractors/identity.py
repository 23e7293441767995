"""What makes two sets of features comparable."""

from dataclasses import asdict, dataclass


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
