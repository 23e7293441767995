"""What is fitted to the real images once. Every workflow, and the monitor, measures its models against that."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from feature_extractors import as_caveat, as_remark
from relfit.core.caller import isolated
from relfit.core.level import Level
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.veto import REASONS, Conduct, Veto
from relfit.discrepancies.balls import BallCounts, KnownBalls, count_in_balls
from relfit.discrepancies.critics_ratings import PROMPTS_COMPARED, CriticsRatings, Pairs, familiarity
from relfit.discrepancies.cross_fitting import Folds
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, MeasureOptions, Standings
from relfit.discrepancies.table import DISCREPANCIES, TESTS
from relfit.exhibits.screening import Screen, Screened
from relfit.exhibits.words import wording_of
from relfit.kernels import Whitened, choose_kernel, default_kernel
from relfit.workflows.loading import Loaded

_UNFAMILIAR = 0.05
_MANY_UNFAMILIAR = 0.5


@dataclass(eq=False)
class Reference:
    """Each part is fitted when it is first needed, and then stays, so that later figures compare with earlier ones."""

    options: MeasureOptions  # with the kernel, once that is fitted
    balls: KnownBalls = field(default_factory=KnownBalls)
    critic: CriticsRatings | None = None

    @property
    def shuffle(self) -> Shuffle:
        return self.options.shuffle

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.shuffle)

    def measure(
        self, samples: Samples, metrics: Collection[str], layered: Samples | None = None, **changes: Any
    ) -> dict[str, Measurement]:
        """The `changes` are to the options, for this call alone."""
        if not isinstance(self.options.kernel, Folds) and any(DISCREPANCIES[metric].takes_kernel for metric in metrics):
            self.options = replace(self.options, kernel=choose_kernel(self.options.kernel, samples.all, default_kernel))
        return measure(samples, metrics, replace(self.options, **changes), layered)

    def count_in_balls(self, samples: Samples) -> BallCounts:
        return count_in_balls(samples, self.shuffle, self.balls)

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
    earlier: "Look | None" = None
    standings: dict[str, Standings] = field(default_factory=dict)  # by test

    @cached_property
    @isolated()
    def screened(self) -> Screened:
        """The level is divided among all the models, those that earlier looks dropped too."""
        loaded = self.loaded
        level = self.level.divided(len(loaded.loader.sources.models) / len(loaded.sets.models))
        return self.reference.screen(loaded.sets, loaded.arranged, level, loaded.train, self.reference.options.progress)

    @cached_property
    def conduct(self) -> dict[str, Conduct]:
        """Of each model at its last look, and of a method as of its most flawed run."""
        methods, of_sets = self.reference.options.methods, self.screened.conduct
        latest = {
            name: max(map(of_sets.__getitem__, methods.sets_of(name)), key=lambda run: (len(run.flaws), run.undecided))
            for name in methods.runs or of_sets
        }
        return (self.earlier.conduct if self.earlier else {}) | latest

    @cached_property
    def veto(self) -> Veto:
        return Veto.of(self.conduct, self.level.alpha)

    def warnings(self) -> list[str]:
        """Of the input, apart from the duplicates and the shared images for which a model is accused already."""
        kinds = {"repeats": "duplicates", "copies": "in the reference"}
        told = {(kinds[REASONS[flaw]], name) for name, model in self.screened.conduct.items() for flaw in model.flaws}
        caveats = [as_caveat(warning) for warning in self.loaded.warnings()]
        harmless = ["scales"] if isinstance(self.reference.options.kernel, Whitened) else []
        untold = [caveat for caveat in caveats if (caveat.kind, caveat.subject) not in told]
        return [as_remark(caveat) if caveat.kind in harmless else caveat for caveat in untold]

    @isolated()
    def measure(self, tests: Sequence[str]) -> None:
        """Those that it has not yet."""
        new = {TESTS[test].name: test for test in tests if test not in self.standings}
        for metric, measurement in self.reference.measure(self.loaded.samples, new, self.loaded.layered).items():
            earlier = self.earlier.standings.get(new[metric]) if self.earlier else None
            self.standings[new[metric]] = Standings(measurement, self.level, earlier, self.veto)


def _critics_doubts(rated: CriticsRatings, pairs: Mapping[str, Pairs], shuffle: Shuffle) -> Iterator[str]:
    samples = rated.samples
    if not rated.can_judge:
        yield (
            f"There is no verdict on following prompts: the critic cannot tell the captions of "
            f"{samples.reference_name} from shuffled ones. Check that they belong to its images, give more of them, "
            "or use an extractor that sees subjects, such as dinov2-layers."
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
