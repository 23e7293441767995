"""Margins, the advice after a tie, Rel-FID without its bias, and the whitened Rel-UME."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import relfit
from relfit.core.entrance import checked_samples, two_models
from relfit.core.inference import sensitivity
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.demo import lsgan
from relfit.demo.folders import CHECKPOINTS
from relfit.discrepancies import ume
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, MeasureOptions
from scripts.calibration.designs import TEST_HEADERS
from scripts.calibration.pools import Pools, digits_and_photos, narrowed, pvalues, rates
from scripts.datasets import digit_features, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator


def mixture(real: np.ndarray, faulty: np.ndarray, share: float, count: int, rng: Generator) -> np.ndarray:
    """This share is the faulty model's. Under any kernel, the squared distance is in proportion to its square."""
    return np.where(rng.random((count, 1)) < share, draw(faulty, count, rng), draw(real, count, rng))


def scaled(centred: np.ndarray, factor: float, count: int, rng: Generator) -> np.ndarray:
    """Its Fréchet distance from the centred pool is (1 − factor)² times the pool's total variance."""
    return np.float32(factor) * draw(centred, count, rng)


def about_its_mean(pool: np.ndarray) -> np.ndarray:
    return pool - pool.mean(0, dtype=float).astype(pool.dtype)


def margins(study: Study) -> None:
    """At the edge Q is exactly 10% further than P, so it must pass a margin of 10% in at most α of the trials."""

    data = digits_and_photos(study)
    narrow = {pools.name: about_its_mean(narrowed(pools.real.features)) for pools in data}

    def trial(pools: Pools, count: int, fault: float, rng: Generator) -> dict[str, float]:
        real, faults = pools.real.features, (fault, fault * 1.1**0.5)
        p, q = (mixture(pools.real.features, pools.faulty, share, count, rng) for share in faults)
        found = pvalues(two_models(p, q, draw(real, count, rng), None), rng, 1, margin=0.1)
        p, q = (scaled(narrow[pools.name], 1 - share / 2, count, rng) for share in faults)
        return found | {
            "fid": relfit.rel_fid(
                p, q, draw(narrow[pools.name], count, rng), margin=0.1, alternative="greater", rng=rng
            ).pvalue
        }

    rows = (
        [
            pools.name,
            name,
            count,
            *rates([trial(pools, count, fault, rng) for rng in study.trials(1000, pools.name, name, count)]),
        ]
        for pools in data
        for name, fault, count in [("at the edge", 0.9, 60), ("at the edge", 0.9, 200), ("both perfect", 0, 100)]
    )
    print_table("Passing a margin of 10%, 1,000 trials", ["data", "models", "n", *TEST_HEADERS], rows)


def advice(study: Study) -> None:
    """The models differ by 10% of their mean distance. A tied pilot of 150 rows advises a size, which is then run."""

    def measured(pools: Pools, count: int, rng: Generator) -> Measurement:
        p, q = (mixture(pools.real.features, pools.faulty, 0.95 * factor**0.5, count, rng) for factor in (1.05, 0.95))
        samples = two_models(p, q, draw(pools.real.features, count, rng), None)
        return measure(samples, ["mmd"], MeasureOptions(Shuffle(rng), whole_distances=True))["mmd"]

    def trial(pools: Pools, rng: Generator) -> tuple[int, bool] | None:
        pilot = measured(pools, 150, rng)
        count = sensitivity(pilot.estimates["p"], pilot.estimates["q"], 0.025).count
        if pilot.compare("p", "q", Level(0.05)).better or count is None:
            return None
        return count, measured(pools, count, rng).compare("p", "q", Level(0.05)).better == "q"

    def rows() -> Iterator[list[object]]:
        digits, photos = digits_and_photos(study)
        early = digit_features(lsgan.sample(lsgan.load_generator(CHECKPOINTS["early"]), 10_000, 0))
        for pools in (replace(digits, faulty=early), photos):
            counts, found = zip(
                *filter(None, (trial(pools, rng) for rng in study.trials(150, "advice", pools.name))), strict=True
            )
            yield [
                pools.name,
                len(found),
                "{:,.0f} ({:,.0f} to {:,.0f})".format(*np.quantile(counts, [0.5, 0.1, 0.9])),
                Rate.of(found),
            ]

    print_table(
        "Rel-MMD at the advised size, where 80% is promised",
        ["data", "ties", "advised n: median (deciles)", "power"],
        rows(),
    )


def fid_advice(study: Study) -> None:
    """The models have 0.7 and 1.3 times the data's spread. One then moves away by what a tie says it would find."""

    def trial(pool: np.ndarray, count: int, further: int, rng: Generator) -> bool | None:
        def measured(factors: list[float]) -> Measurement:
            p, q = (scaled(pool, factor, count, rng) for factor in factors)
            samples = two_models(p, q, draw(pool, count, rng), None)
            return measure(samples, ["fid"], MeasureOptions(Shuffle(rng)))["fid"]

        factors, pilot = [0.7, 1.3], measured([0.7, 1.3])
        if pilot.compare("p", "q", Level(0.05)).better:
            return None
        gap = sensitivity(pilot.estimates["p"], pilot.estimates["q"], 0.025).detectable / pool.var(0).sum()
        factors[further] = 1 + (2 * further - 1) * (0.3**2 + gap) ** 0.5
        return measured(factors).compare("p", "q", Level(0.05)).better == "qp"[further]

    def power(name: str, pool: np.ndarray, count: int, further: int) -> Rate:
        found = (trial(pool, count, further, rng) for rng in study.trials(200, "fid advice", name, count, further))
        return Rate.of(each for each in found if each is not None)

    gaussian, photos = np.random.default_rng(0).normal(size=(100_000, 128)), digits_and_photos(study)[1]
    pools = {"Gaussian": gaussian, photos.name: narrowed(photos.real.features, 128)}
    rows = (
        [name, count, *(power(name, about_its_mean(pool), count, further) for further in (0, 1))]
        for name, pool in pools.items()
        for count in (200, 600)
    )
    headers = ["data, d = 128", "n", "the narrow model is further", "the wide model is further"]
    print_table("Rel-FID's power at the detectable difference, where 80% is promised", headers, rows)


def fid_bias(study: Study) -> None:
    def row(name: str, pool: np.ndarray, count: int, trials: int) -> list[object]:
        pool = about_its_mean(pool)

        def named(factors: tuple[float, float], winners: str, *, debias: bool = True, most: int = trials) -> str:
            results = (
                relfit.rel_fid(
                    scaled(pool, factors[0], count, rng),
                    scaled(pool, factors[1], count, rng),
                    draw(pool, count, rng),
                    debias=debias,
                    rng=rng,
                )
                for rng in study.trials(most, name, count, factors)
            )
            return f"{100 * Rate.of(result.better in tuple(winners) for result in results).share:.1f}"

        cells = [named(factors, "pq") for factors in [(1, 1), (0.6, 0.6), (1.5, 1.5), (0.9, 1.1)]]
        cells += [named((0.97, 1), "p"), named((0.9, 1), "p")]
        return [name, pool.shape[1], count, trials, *cells, named((0.9, 1), "p", debias=False, most=min(trials, 100))]

    digits, photos = digits_and_photos(study)
    gaussian, narrow = np.random.default_rng(0).normal(size=(100_000, 128)), narrowed(photos.real.features, 128)
    width = photos.real.features.shape[1]
    cells = [
        *(("digits", digits.real.features, count, 1000) for count in (25, 60, 200)),
        *(("Gaussian", gaussian, count, 1000) for count in (140, 300)),
        *((photos.name, narrow, count, 1000) for count in (140, 300)),
        (photos.name, photos.real.features, round(2.3 * width), 20),
    ]
    headers = [
        "data",
        "d",
        "n",
        "trials",
        "both perfect",
        "both 0.6",
        "both 1.5",
        "0.9 and 1.1",
        "0.97 beats perfect",
        "0.9 beats perfect",
        "the same with the bias",
    ]
    print_table("Rel-FID's false winners, in percent at α = 5%", headers, (row(*cell) for cell in cells))


def fid_residue(study: Study) -> None:
    """Each model is the data with its spread scaled, so its true FID is (factor − 1)² times the total variance."""

    def share(pool: np.ndarray, count: int) -> str:
        """The largest over the models."""
        factors, found = (0.6, 1.0, 1.5), []
        for rng in study.trials(200, "residue", count):
            models = {str(factor): scaled(pool, factor, count, rng) for factor in factors}
            samples = checked_samples(Sets(models, draw(pool, count, rng)))
            both = (measure(samples, ["fid"], MeasureOptions(Shuffle(rng), debias=each)) for each in (False, True))
            found.append([[float(each.value) for each in one["fid"].estimates.values()] for one in both])
        plain, debiased = np.mean(found, 0)
        left = debiased - (np.array(factors) - 1) ** 2 * pool.var(0).sum()
        return f"{np.abs(left / (plain - debiased)).max():.0%}"

    photos, counts = digits_and_photos(study)[1], (141, 256, 512)
    pools = {
        "Gaussian": np.random.default_rng(0).normal(size=(100_000, 128)),
        photos.name: narrowed(photos.real.features, 128),
    }
    rows = ([name, *(share(about_its_mean(pool), count) for count in counts)] for name, pool in pools.items())
    title = "The bias that Rel-FID leaves, as a share of what it removes"
    print_table(title, ["data, d = 128", *(f"n = {count}" for count in counts)], rows)


def whitened_power(study: Study) -> None:
    """No photograph is drawn twice, or in two versions: the MMD would see that, and no approximation of it can."""
    data, count = study.data.cifakes[0], 2000
    three = study.data.photos

    def fewer_cats(rng: Generator) -> list[np.ndarray]:
        q, reference, rest = np.split(rng.permutation(len(three.labels)), [count, 2 * count])
        p = rest[(three.labels[rest] != "cat") | (rng.random(len(rest)) < 0.6)][:count]
        return [three.features[rows] for rows in (p, q, reference)]

    def spoiled(versions: np.ndarray, shares: tuple[float, float], rng: Generator) -> list[np.ndarray]:
        sizes = [*rng.binomial(count, shares), 0]
        faulty = np.split(rng.permutation(len(versions)), np.cumsum(sizes))
        unused = rng.permutation(np.delete(np.arange(len(data.real.labels)), np.concatenate(faulty[:2])))
        clean = np.split(unused, np.cumsum(count - np.array(sizes)))
        return [rng.permutation(np.concatenate([versions[faulty[i]], data.real.features[clean[i]]])) for i in range(3)]

    def mixed(shares: tuple[float, float], rng: Generator) -> list[np.ndarray]:
        sizes = [*rng.binomial(count, shares), 0]
        made = np.split(rng.permutation(data.stable_diffusion.features), np.cumsum(sizes))
        real = np.split(rng.permutation(data.real.features), np.cumsum(count - np.array(sizes)))
        return [rng.permutation(np.concatenate([made[i], real[i]])) for i in range(3)]

    problems: dict[str, Callable[[Generator], list[np.ndarray]]] = {
        "60% of the cats against all": fewer_cats,
        "20% noisy against none": partial(spoiled, data.noisy, (0.2, 0)),
        "60% blurred against 45%": partial(spoiled, data.blur(4000), (0.6, 0.45)),
        "30% Stable Diffusion against 26%": partial(mixed, (0.3, 0.26)),
    }

    def trial(problem: Callable[[Generator], list[np.ndarray]], rng: Generator) -> list[bool]:
        p, q, reference = problem(rng)
        samples = two_models(p, q, reference, None)
        found = measure(samples, ["mmd", "ume"], MeasureOptions(Shuffle(rng)))
        found["plain"] = ume.measure_at_random(samples, 40, None, Shuffle(rng))
        return [each.compare("p", "q", Level(0.05)).better == "q" for each in found.values()]

    rows = (
        [name, *map(Rate.of, zip(*(trial(problem, rng) for rng in study.trials(100, name)), strict=True))]
        for name, problem in problems.items()
    )
    headers = ["problem", "Rel-MMD", "Rel-UME, whitened", "Rel-UME, 40 plain locations"]
    print_table(f"Power on {data.network}, n = 2,000, 100 trials", headers, rows)
