"""Training runs: false winners between two draws of one recipe, power, and the advice after a tie."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

import relfit
from relfit.core.estimate import Estimate, Influence
from relfit.core.inference import relative_test, sensitivity
from relfit.core.level import Level
from relfit.core.runs import Methods, mean_over_runs
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions, Standings
from scripts.datasets import draw, required
from scripts.mnist_files import load_mnist
from scripts.reporting import Rate, Study, print_table
from scripts.vae import LATENT, trained_decoder

Generator = np.random.Generator
_SEEDS = 24
_EPOCHS = {"base": 8, "ours": 10}
_TRAINING_ROWS = 5000
_POOL = 10_000
_COUNT = 500
_RUN_COUNTS = (1, 2, 3, 5)


def standings(
    p: Sequence[np.ndarray], q: Sequence[np.ndarray], real: np.ndarray, rng: Generator, paired: bool = False
) -> Standings:
    """What `compare` decides by. A single run is a fixed model."""
    methods, runs = Methods.of(
        {name: relfit.Runs(each) if len(each) > 1 else each[0] for name, each in zip("pq", (p, q), strict=True)}
    )
    samples = Sets(runs, real, "models" if paired else None).map(torch.from_numpy)
    options = MeasureOptions(Shuffle(rng), whole_distances=True, methods=methods)
    return Standings(measure(samples, ["mmd"], options)["mmd"], Level(0.05))


@dataclass(frozen=True)
class Trained:
    """Small variational autoencoders on digits. Row i of every pool of samples comes from one latent."""

    pools: dict[str, list[np.ndarray]]  # by recipe, for each seed
    real: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "Trained":
        images = load_mnist(required(study.data.mnist, "--mnist"), "train")[0][:_TRAINING_ROWS]
        pixels = (images.flatten(1) / images.max()).float().numpy()
        latents = torch.randn(_POOL, LATENT, generator=torch.Generator().manual_seed(0))

        def pool(epochs: int, seed: int) -> np.ndarray:
            samples = trained_decoder(pixels, np.random.default_rng([epochs, seed]), epochs)(latents).reshape(
                -1, 1, 28, 28
            )
            return relfit.embed(samples, extractor="mnist", value_range=(0, 1), cache=False, progress=False)

        pools = {recipe: [pool(epochs, seed) for seed in range(_SEEDS)] for recipe, epochs in _EPOCHS.items()}
        return cls(pools, study.data.digits.features[-10_000:])

    def trial(
        self, recipes: Sequence[str], count: int, rng: Generator, shared: bool = False, paired: bool = False
    ) -> Standings:
        """No seed is on both sides."""
        seeds, rows = rng.permutation(max(_SEEDS, 2 * count)) % _SEEDS, rng.integers(_POOL, size=_COUNT)
        p, q = (
            [each[rows] if shared else draw(each, _COUNT, rng) for each in (self.pools[recipe][seed] for seed in own)]
            for recipe, own in zip(recipes, (seeds[:count], seeds[count : 2 * count]), strict=True)
        )
        return standings(p, q, draw(self.real, _COUNT, rng), rng, paired)


def trained(study: Study) -> None:
    models = Trained.of(study)
    base, ours = ([pool[:3000] for pool in each] for each in models.pools.values())
    whole = standings(base, ours, models.real[:5000], np.random.default_rng(0))
    for recipe, values in zip(_EPOCHS, whole.measurement.runs.values(), strict=True):
        print(f"{recipe}: {np.mean(list(values.values())):.4f} ± {np.std(list(values.values()), ddof=1):.4f}")

    def false_winners(shared: bool, paired: bool) -> Iterator[Rate]:
        for count in _RUN_COUNTS:
            trials = study.trials(1000, "runs", count, shared, paired)
            found = (models.trial([rng.choice(list(_EPOCHS))] * 2, count, rng, shared, paired) for rng in trials)
            yield Rate.of(each.compare("p", "q").better for each in found)

    latents = {"separate": (False, False), "shared": (True, True), "shared, but not declared": (True, False)}
    headers = ["latents", *(f"{count} run{'s' * (count > 1)}" for count in _RUN_COUNTS)]
    rows = ([name, *false_winners(*how)] for name, how in latents.items())
    print_table(f"False winners between draws of one recipe, n = {_COUNT:,}, 1,000 trials", headers, rows)
    wins = (
        Rate.of(
            models.trial(list(_EPOCHS), count, rng).compare("p", "q").better == "q"
            for rng in study.trials(300, "power", count)
        )
        for count in _RUN_COUNTS
    )
    print_table("The better recipe wins, in 300 trials", headers, [["separate", *wins]])

    def advised(rng: Generator) -> tuple[int, bool] | None:
        """The advice is for the gap that the two recipes really have."""
        tie = models.trial(["base"] * 2, 3, rng)
        ahead = sensitivity(
            tie.estimate("p"), tie.estimate("q"), 0.025, share=1 - whole.distance("q") / whole.distance("p")
        )
        if tie.compare("p", "q").better or ahead.runs is None:
            return None
        return ahead.runs, models.trial(list(_EPOCHS), ahead.runs, rng).compare("p", "q").better == "q"

    counts, won = zip(*filter(None, map(advised, study.trials(300, "advice"))), strict=True)
    row = ["{:.0f} ({:.0f} to {:.0f})".format(*np.quantile(counts, [0.5, 0.1, 0.9])), Rate.of(won)]
    print_table("The advice after a tie with three runs", ["runs: median (10% to 90%)", "power with so many"], [row])


def simulated(study: Study) -> None:
    """A run is a Gaussian whose shift has the run's own squared length, so equal means give nearly equal distances."""
    Luck = Callable[[Generator, int], np.ndarray]

    def normal(rng: Generator, count: int, spread: float) -> np.ndarray:
        return rng.normal(1, spread, count).clip(0)

    def outlying(rng: Generator, count: int) -> np.ndarray:
        return normal(rng, count, 0.1) + (rng.random(count) < 0.2)

    def one_outlier(rng: Generator, count: int) -> np.ndarray:
        return normal(rng, count, 0.1) + (np.arange(count) == 0) * rng.choice([-0.8, 0.8])

    def trial(lucks: tuple[Luck, Luck], counts: tuple[int, int], rng: Generator) -> bool:
        p, q = (
            [rng.normal(size=(150, 8)) + np.sqrt(max(0, each)) * np.eye(8)[side] for each in luck(rng, count)]
            for side, (luck, count) in enumerate(zip(lucks, counts, strict=True))
        )
        return standings(p, q, rng.normal(size=(150, 8)), rng).compare("p", "q").better is not None

    steady, unsteady, exact = (partial(normal, spread=each) for each in (0.05, 0.4, 0.0))
    problems: dict[str, tuple[Luck, Luck]] = {
        "spreads of 5% and 40%": (steady, unsteady),
        "a fifth of either's runs are twice as far": (outlying, outlying),
        "one run of one method is far off, either way": (steady, one_outlier),
    }
    sizes = [(2, 2), (3, 3), (5, 5), (5, 2), (2, 5)]

    def cells(name: str, lucks: tuple[Luck, Luck], counts: Sequence[tuple[int, int]]) -> list[object]:
        return [name, *(Rate.of(trial(lucks, each, rng) for rng in study.trials(500, name, each)) for each in counts)]

    rows = (cells(name, lucks, sizes) for name, lucks in problems.items())
    print_table("False winners, simulated runs, 500 trials", ["", *(f"{a} and {b} runs" for a, b in sizes)], rows)
    fixed = [cells("a spread of 40%", (exact, unsteady), [(1, 2), (1, 3), (1, 5)])]
    print_table("The same, against a fixed model", ["", "2 runs", "3 runs", "5 runs"], fixed)


def without_sampling_noise(study: Study) -> None:
    """The hardest case for the degrees of freedom: the runs' values are normal, and known exactly."""

    def method(name: str, values: np.ndarray) -> Estimate:
        return mean_over_runs(
            name, [Estimate(each, {"real": Influence(torch.zeros(2).double())}) for each in torch.tensor(values)]
        )

    def rate(ratio: int, counts: tuple[int, int]) -> Rate:
        pairs = (
            (method("p", rng.normal(size=counts[0])), method("q", rng.normal(0, ratio, counts[1])))
            for rng in study.trials(2000, ratio, counts)
        )
        return Rate.of(relative_test(p, q, Level(0.05)).better for p, q in pairs)

    sizes = [(2, 2), (3, 3), (5, 5), (5, 2)]
    rows = ([ratio, *(rate(ratio, each) for each in sizes)] for ratio in (1, 8))
    print_table("False winners, 2,000 trials", ["ratio of the spreads", *(f"{a} and {b} runs" for a, b in sizes)], rows)
