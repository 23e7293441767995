"""What is fitted to the real images once. Every workflow, and the monitor, measures its models against that."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from feature_extractors import FeatureSet
from relfit.core.caller import isolated
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import BallCounts, KnownBalls, count_in_balls
from relfit.discrepancies.critics_ratings import PROMPTS_COMPARED, CriticsRatings, Pairs, familiarity
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, MeasureOptions, Standings
from relfit.discrepancies.table import DISCREPANCIES, TESTS
from relfit.exhibits.repeats import Repeats, TwinLimits, find_repeats
from relfit.exhibits.words import wording_of
from relfit.kernels import choose_kernel, default_kernel
from relfit.workflows.loading import Loaded

_UNFAMILIAR = 0.05
_MANY_UNFAMILIAR = 0.5


@dataclass(eq=False)
class Reference:
    """Each part is fitted when it is first needed, and then stays, so that later figures compare with earlier ones."""

    options: MeasureOptions  # with the kernel, once that is fitted
    balls: KnownBalls = field(default_factory=KnownBalls)
    twin_limits: dict[int, TwinLimits] = field(default_factory=dict)
    critic: CriticsRatings | None = None

    @property
    def shuffle(self) -> Shuffle:
        return self.options.shuffle

    def measure(self, samples: Samples, metrics: Collection[str], **changes: Any) -> dict[str, Measurement]:
        """The `changes` are to the options, for this call alone."""
        if any(DISCREPANCIES[metric].takes_kernel for metric in metrics):
            self.options = replace(self.options, kernel=choose_kernel(self.options.kernel, samples.all, default_kernel))
        return measure(samples, metrics, replace(self.options, **changes))

    def count_in_balls(self, samples: Samples) -> BallCounts:
        return count_in_balls(samples, self.shuffle, self.balls)

    def find_repeats(self, sets: Sets[FeatureSet], samples: Samples, level: Level) -> dict[str, Repeats]:
        return find_repeats(sets, samples, level, self.shuffle, self.twin_limits)

    def rate(self, samples: Samples, pairs: Mapping[str, Pairs]) -> tuple[CriticsRatings, list[str]]:
        """How well each image matches its prompt and, the first time, any doubts about the critic."""
        if self.critic:
            return self.critic.with_sets({name: pairs[name] for name in samples.models}, self.shuffle), []
        self.critic = CriticsRatings.of(samples, pairs, self.shuffle)
        return self.critic, list(_critics_doubts(self.critic, pairs, self.shuffle))


@dataclass(frozen=True, eq=False)
class Look:
    """The rows that were loaded, and what has been measured on them. Only stopping early takes more than one."""

    loaded: Loaded
    level: Level
    reference: Reference
    earlier: Mapping[str, Standings] = field(default_factory=dict)  # by test, at the look before
    standings: dict[str, Standings] = field(default_factory=dict)  # by test

    @isolated()
    def measure(self, tests: Sequence[str]) -> None:
        """Those that it has not yet."""
        new = {TESTS[test].name: test for test in tests if test not in self.standings}
        for metric, measurement in self.reference.measure(self.loaded.samples, new).items():
            self.standings[new[metric]] = Standings(measurement, self.level, self.earlier.get(new[metric]))


def _critics_doubts(rated: CriticsRatings, pairs: Mapping[str, Pairs], shuffle: Shuffle) -> Iterator[str]:
    samples = rated.samples
    if not rated.can_judge:
        yield (
            f"There is no verdict on following prompts: the critic cannot tell the captions of "
            f"{samples.reference_name} from shuffled ones. Check that they belong to its images, give more of them, "
            "or use an extractor that sees subjects, such as dinov2-small."
        )
        return
    familiar = familiarity(pairs, rated, shuffle)
    drawn = {
        name: pairs[name].owners.numpy()[shuffle.order(len(pairs[name].owners))[:PROMPTS_COMPARED]] for name in familiar
    }
    shares = {
        name: float((shares_by_prompt[drawn[name]] < _UNFAMILIAR).mean()) for name, shares_by_prompt in familiar.items()
    }
    far = [name for name, share in shares.items() if share > _MANY_UNFAMILIAR]
    if far:
        share, rows = shares[far[0]], drawn[far[0]]
        row = rows[familiar[far[0]][rows].argsort()[len(rows) // 2]]
        text = wording_of(samples.prompts[far[0]][row])
        example = f", such as “{text}”" if text else ""
        yield (
            f"The prompts of {' and '.join(far)} lie far from the captions of {samples.reference_name}, from which the "
            f"critic learnt: {share:.0%} are unlike any of them{example}. It judges only what they have in common, so "
            "following will be low, and faults on other subjects go unseen."
        )
