"""What the monitor says of each checkpoint."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

Status = Literal["first", "improved", "regressed", "unchanged", "failed"]


@dataclass(frozen=True, kw_only=True)
class Update:
    """One checkpoint against the best before it. The test's fields are None for the first.

    A checkpoint that has failed has no distance either, and there is no best until one has not failed.
    """

    step: int
    status: Status
    distance: float | None  # from the reference
    count: int
    best_step: int | None  # after this update
    best_distance: float | None  # moves only on a significant improvement
    difference: float | None = None  # positive if this checkpoint is closer
    stderr: float | None = None
    pvalue: float | None = None
    threshold: float | None = None  # this look's share of α, which the p-value must not exceed to raise a flag
    paired: bool = False
    name: str | None = None  # of this checkpoint, among several at one step
    best_name: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def scalars(self, prefix: str = "relfit/") -> dict[str, float]:
        """Plain numbers under the same keys every time, for any logger.

        The status is +1, 0 or −1, and −2 for a failure. A figure that does not exist is NaN.
        """
        values = {
            "distance": self.distance,
            "best_distance": self.best_distance,
            "best_step": self.best_step,
            "pvalue": 1 if self.pvalue is None else self.pvalue,
            "status": {"improved": 1, "regressed": -1, "failed": -2}.get(self.status, 0),
        }
        return {prefix + key: math.nan if value is None else float(value) for key, value in values.items()}

    @property
    def label(self) -> str:
        return checkpoint_label(self.step, self.name)

    @property
    def best_label(self) -> str:
        return checkpoint_label(self.best_step, self.best_name)

    def __str__(self) -> str:
        if self.distance is None:
            return f"{self.label}: {self.status}"
        test = "" if self.pvalue is None else f", p = {self.pvalue:.2g}; the best is {self.best_label}"
        return f"{self.label}: {self.status} (distance {self.distance:.4g}{test})"


def checkpoint_label(step: int | None, name: str | None) -> str:
    return f"step {step}" + (f" ({name})" if name else "")
