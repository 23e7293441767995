"""What the monitor says of each checkpoint."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

Status = Literal["first", "improved", "regressed", "unchanged"]


@dataclass(frozen=True, kw_only=True)
class Update:
    """One checkpoint against the best before it. The test's fields are None for the first."""

    step: int
    status: Status
    distance: float  # from the reference
    count: int
    best_step: int  # after this update
    best_distance: float  # moves only on a significant improvement
    difference: float | None = None  # positive if this checkpoint is closer
    stderr: float | None = None
    pvalue: float | None = None
    threshold: float | None = None  # this look's share of α, which the p-value must not exceed to raise a flag
    paired: bool = False

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def scalars(self, prefix: str = "relfit/") -> dict[str, float]:
        """Plain numbers under the same keys every time, for any logger. The status is +1, 0 or −1."""
        values = {
            "distance": self.distance,
            "best_distance": self.best_distance,
            "best_step": self.best_step,
            "pvalue": 1 if self.pvalue is None else self.pvalue,
            "status": {"improved": 1, "regressed": -1}.get(self.status, 0),
        }
        return {prefix + key: float(value) for key, value in values.items()}

    def __str__(self) -> str:
        test = "" if self.pvalue is None else f", p = {self.pvalue:.2g}; the best is step {self.best_step}"
        return f"step {self.step}: {self.status} (distance {self.distance:.4g}{test})"
