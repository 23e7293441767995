"""Stopping early: what it saves, how often it is wrong, and the power that it costs."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

import relfit
from feature_extractors.options import EmbedOptions
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.level import Level
from relfit.core.outcomes import Ranking
from relfit.core.splits import Shuffle, as_seed
from relfit.demo import lsgan
from relfit.discrepancies.mmd import Mmd
from relfit.discrepancies.standings import MeasureOptions
from relfit.workflows.compare_plan import Plan, chosen_tests, until_settled
from relfit.workflows.loading import Loader, name_sources
from relfit.workflows.reference import Look, Reference
from relfit.workflows.verdict import judge_gate
from scripts.benchmark.timing import side_by_side
from scripts.calibration.designs import Prompted
from scripts.calibration.pools import Pools, digits_and_photos
from scripts.calibration.verdicts import mixture
from scripts.datasets import draw
from scripts.reporting import Rate, Study, print_table


def many_checkpoints(study: Study) -> None:
    reference = study.data.digits.features[-10_000:]  # the test set, which the LSGAN has not seen
    models = {
        str(epoch): relfit.Sampler(study.data.generator(epoch), 10_000, latent_shape=lsgan.LATENT_SIZE)
        for epoch in range(1, 18)
    }
    options: dict[str, Any] = {
        "extractor": "mnist",
        "value_range": (-1, 1),
        "cache": False,
        "progress": False,
        "device": study.device,
    }
    results: list[relfit.Comparison] = []

    def run(stop_early: bool) -> None:
        results.append(relfit.compare(models, reference, stop_early=stop_early, **options))

    times = side_by_side(partial(run, False), partial(run, True), rounds=1)
    best = results[0].ranking.order[0]
    rows = (
        [
            name,
            f"{sum(each.used for each in [result.reference, *result.models]):,}",
            f"{seconds:.0f} s",
            ", ".join(result.ranking.best_set),
            "yes" if best in result.ranking.best_set else "no",
        ]
        for name, result, seconds in zip(["in full", "stopping early"], results, times, strict=True)
    )
    headers = ["run", "images", "time", "unbeaten epochs", "the full run's best is among them"]
    print_table("The LSGAN's 17 epochs as samplers, with 10,000 samples on offer", headers, rows)


def decide(
    models: Mapping[str, np.ndarray],
    real: np.ndarray,
    rng: Any,
    *,
    early: bool = True,
    groups: Any = None,
    tests: str = "mmd",
    require: str | None = None,
    margin: float | None = None,
) -> tuple[Ranking, bool]:
    """`compare`'s ranking and whether its gate passed, without the exhibits."""
    sources = name_sources(models, real)
    plan = Plan(*chosen_tests(sources, tests, None), Level(0.05), as_seed(rng), require, margin)
    loader = Loader(sources, EmbedOptions(progress=False), design=Design(groups=groups))
    options = MeasureOptions(Shuffle(plan.seed), whole_distances=plan.margin is not None)
    if early:
        last = until_settled(loader, plan, options)[0][-1]
    else:
        last = Look(loader.load(), plan.level, Reference(options))
        last.measure(plan.tests)
    with isolated():
        (measured,) = last.standings.values()
        ranking = measured.ranking(tests)
        return ranking, plan.require is not None and judge_gate(plan.require, plan.margin, measured, ranking).passed


def false_winners(study: Study) -> None:
    def rows(pools: Pools) -> Iterator[list[object]]:
        real, prompted = pools.real.features, Prompted(pools.faulty)

        def equal(pool: np.ndarray, models: int, count: int, rng: np.random.Generator) -> Ranking:
            return decide({str(index): draw(pool, count, rng) for index in range(models)}, draw(real, count, rng), rng)[
                0
            ]

        def grouped(rng: np.random.Generator) -> Ranking:
            prompts, ids = rng.integers(len(pools.faulty), size=250), np.arange(250).repeat(3)
            models = {name: prompted.images(prompts, 3, rng) for name in "pq"}
            return decide(models, draw(real, 250, rng), rng, groups=dict.fromkeys(models, ids))[0]

        trials: dict[str, Callable[[np.random.Generator], Ranking]] = {
            "two faulty models, n = 1,000": partial(equal, pools.faulty, 2, 1000),
            "two perfect models, n = 1,000": partial(equal, real, 2, 1000),
            "six faulty models, n = 500": partial(equal, pools.faulty, 6, 500),
            "two faulty models, 250 shared prompts of three images": grouped,
        }
        for name, trial in trials.items():
            rankings = [trial(rng) for rng in study.trials(1000, "early", pools.name, name)]
            beaten = [each for each in rankings if len(each.best_set) < len(each.order)]
            early = sum(any(test.better and test.alpha_share < 0.5 for test in each.pairs.values()) for each in beaten)
            winners = Rate.of(len(each.best_set) == 1 for each in rankings)
            yield [name, winners, Rate(len(beaten), len(rankings)), Rate(early, len(rankings))]

    headers = ["equal", "a winner", "any model beaten", "of which at an early look"]
    for pools in digits_and_photos(study):
        print_table(f"Stopping early at α = 5%, 1,000 trials: {pools.name}", headers, rows(pools))


def power_lost(study: Study) -> None:
    """The models are mixtures of real and faulty rows, so their distances are known up to a common factor."""

    def rows(pools: Pools) -> Iterator[list[object]]:
        def trial(shares: tuple[float, float], rng: np.random.Generator) -> list[Any]:
            p, q = (mixture(pools.real.features, pools.faulty, share, 500, rng) for share in shares)
            return [{"p": p, "q": q}, draw(pools.real.features, 500, rng), rng]

        for share in (0.9, 0.85, 0.75):
            found = []
            for rng in study.trials(500, "early power", pools.name, share):
                arguments = trial((1, share), rng)
                found.append([decide(*arguments, early=early)[0].best_set == ["q"] for early in (False, True)])
            yield [f"Q wins, with {share:.0%} of P's fault", *map(Rate.of, zip(*found, strict=True))]
        # The pools are the populations, so the true KID is a mean over all their pairs.
        made, real = torch.from_numpy(pools.faulty), torch.from_numpy(pools.real.features)
        pairs = (made, made), (made, real), (real, real)
        own, cross, of_real = (
            float(Mmd([relfit.Polynomial()]).cross_sums(*pair)[0].row_means().mean()) for pair in pairs
        )
        truth, covered = (1 - 0.6**2) * (own - 2 * cross + of_real), []
        for rng in study.trials(1000, "early coverage", pools.name):
            low, high = decide(*trial((1, 0.6), rng), tests="kid")[0].between("p", "q").confidence_interval
            covered.append(low <= truth <= high)
        yield ["Rel-KID's 95% interval holds the true difference, at 60%", "", Rate.of(covered)]
        passed = []
        for rng in study.trials(1000, "early margin", pools.name):
            passed.append(decide(*trial((0.9, 0.9 * 1.1**0.5), rng), require="q", margin=0.1)[1])
        yield ["Q passes a margin of 10%, at its very edge", "", Rate.of(passed)]

    for pools in digits_and_photos(study):
        print_table(f"n = 500 on offer: {pools.name}", ["", "in one look", "stopping early"], rows(pools))
