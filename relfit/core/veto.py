"""The one veto. A model that repeats itself or copies is set aside, since no distance holds that against it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from relfit.core.inference import quantile

REASONS = {"copies": "copies", "memorisation": "copies", "repeats": "repeats", "prompt_repeats": "repeats"}
_LIKE_NOISE = 0.75  # noise has a remoteness above 1, a GAN's first epoch about 1, and a poor CycleGAN up to 0.7
_FAR_WORSE = 2
_ROWS = 2000


class Figure(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of_share(cls, share: float, count: float) -> "Figure":
        return cls(share, math.sqrt(share * (1 - share) / count))


@dataclass(frozen=True)
class Conduct:
    """What the veto knows of one model."""

    flaws: Sequence[str] = ()  # those of the `REASONS` that it is accused of
    figures: Mapping[str, Figure] = field(default_factory=dict)  # how much it has of each, accused or not
    remoteness: float = 0.0
    undecided: str = ""  # why no test of its distance can be trusted

    def is_sounder_than(self, other: "Conduct", alpha: float) -> bool:
        """Of two alike models, chance may put only one over the line. So it must be shown to have less of a flaw."""
        for flaw in other.flaws:
            if flaw not in self.figures or flaw not in other.figures:
                return flaw not in self.flaws
            ours, theirs = self.figures[flaw], other.figures[flaw]
            if theirs.value - ours.value > quantile(alpha / 2, math.inf) * math.hypot(ours.stderr, theirs.stderr):
                return True
        return False

    def is_far_worse_than(self, other: "Conduct") -> bool:
        return self.remoteness > max(_LIKE_NOISE, _FAR_WORSE * other.remoteness)


@dataclass(frozen=True)
class Veto:
    set_aside: Mapping[str, str] = field(default_factory=dict)  # by model, the reason
    is_trade_off: bool = False  # every sound model is far worse than one of those, and so wins nothing by it
    undecided: Mapping[str, str] = field(default_factory=dict)  # of the others

    @classmethod
    def of(cls, models: Mapping[str, Conduct], alpha: float) -> "Veto":
        sound = [conduct for conduct in models.values() if not conduct.flaws]
        set_aside = {
            name: REASONS[conduct.flaws[0]]
            for name, conduct in models.items()
            if any(rival.is_sounder_than(conduct, alpha) for rival in sound)
        }
        is_trade_off = any(all(rival.is_far_worse_than(models[name]) for rival in sound) for name in set_aside)
        undecided = {
            name: model.undecided for name, model in models.items() if model.undecided and name not in set_aside
        }
        return cls(set_aside, is_trade_off, undecided)

    def is_out(self, model: str) -> bool:
        """Whether the others need not beat it."""
        return model in self.set_aside and not self.is_trade_off


def remoteness(model: Tensor, reference: Tensor) -> float:
    """The Fréchet distance between round Gaussians, over the reference's variance. Any features then have one scale."""
    made, real = (sample[:: math.ceil(len(sample) / _ROWS)].double() for sample in (model, reference))
    spread, real_spread = (float(sample.var(0).sum().sqrt()) for sample in (made, real))
    gap = float((made.mean(0) - real.mean(0)).square().sum())
    return (gap + (spread - real_spread) ** 2) / max(real_spread**2, 1e-300)
