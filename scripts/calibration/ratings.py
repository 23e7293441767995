"""Mean ratings: false winners between models that are equally good in different ways, and power."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

import relfit
from feature_extractors import is_serious
from scripts.datasets import required
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Problem = Callable[[Generator, int], dict[str, Any]]  # the arguments of `compare_ratings`, for so many prompts
_COUNTS = (20, 50, 200)
_TRIALS = 2000
_MARKS = np.arange(1, 6)


def paired(*ratings: np.ndarray, **options: Any) -> dict[str, Any]:
    return {"ratings": {str(number): each for number, each in enumerate(ratings)}, "paired": True} | options


def apart(problem: Problem) -> Problem:
    """Each model on prompts of its own."""

    def draw(rng: Generator, count: int) -> dict[str, Any]:
        first, second = problem(rng, count), problem(rng, 2 * count)
        return first | {"ratings": {"0": second["ratings"]["0"], "1": first["ratings"]["1"]}, "paired": False}

    return draw


def passes(rng: Generator, count: int, rates: tuple[float, float] = (0.9, 0.9), **options: Any) -> dict[str, Any]:
    """The first model fails on the hard prompts alone, and the second on any."""
    is_hard = rng.random(count) < 0.25
    first = ~is_hard | (rng.random(count) > 4 * (1 - rates[0]))
    return paired(first, rng.random(count) < rates[1], **options)


def marks(rng: Generator, count: int, worse: float = 0.0, **options: Any) -> dict[str, Any]:
    """Both have the mean 4: one is steady, and the other mostly excellent and sometimes awful."""
    steady = [0, 0, 0.2, 0.6, 0.2]
    uneven = [0.1 + worse / 4, 0.1, 0.05, 0.2, 0.55 - worse / 4]
    return paired(rng.choice(_MARKS, count, p=steady), rng.choice(_MARKS, count, p=uneven), **options)


def rewards(rng: Generator, count: int, spread: float = 1.0, worse: float = 0.0, **options: Any) -> dict[str, Any]:
    """One model's are normal, and the other's have a long tail of failures."""
    difficulty, failures = rng.normal(size=count), rng.lognormal(0, spread, count) - np.exp(spread**2 / 2)
    return paired(difficulty + 0.5 * rng.normal(size=count), difficulty - failures - worse, **options)


def alike_rewards(rng: Generator, count: int) -> dict[str, Any]:
    return paired(*rng.lognormal(0, 1, (2, count)))


def uneven_images(rng: Generator, count: int) -> dict[str, Any]:
    """One model has more images of the prompts that it does well on. Each has its own luck with each prompt."""
    ratings, groups = {}, {}
    for name in "01":
        skill = rng.normal(size=count)
        sizes = np.where(skill > 0, 8, 1) if name == "0" else rng.integers(1, 9, count)
        groups[name] = np.arange(count).repeat(sizes)
        ratings[name] = skill[groups[name]] + rng.normal(size=sizes.sum())
    return {"ratings": ratings, "groups": groups}


def likelihoods(rng: Generator, count: int, worse: float = 0.0, **options: Any) -> dict[str, Any]:
    """Like log-likelihoods: each has a tail of bad images, and one's is far longer."""
    return paired(1 - rng.gamma(4, 0.25, count), 1 - worse - rng.gamma(0.5, 2, count), **options)


def five_models(rng: Generator, count: int) -> dict[str, Any]:
    others = rng.normal(4, 1, count), 5 * (rng.random(count) < 0.8), 4.5 - rng.exponential(0.5, count)
    return paired(*marks(rng, count)["ratings"].values(), *others)


def normal(rng: Generator, count: int, lead: float = 0.0) -> dict[str, Any]:
    return paired(rng.normal(size=count), rng.normal(lead, 1, count))


def resampled(table: pd.DataFrame, rng: Generator, count: int) -> dict[str, Any]:
    """Two of the real models, each less its own mean."""
    centred = (table - table.mean()).to_numpy()[:, rng.permutation(table.shape[1])[:2]]
    return paired(*centred[rng.integers(len(table), size=count)].T)


def claims(study: Study, name: str, problem: Problem, count: int) -> tuple[Rate, Rate]:
    """How often a model is beaten or passes the gate, and how often without a warning."""
    found = []
    for rng in study.trials(_TRIALS, "ratings", name, count):
        result = relfit.compare_ratings(**problem(rng, count))
        claimed = result.gate.passed if result.gate else len(result.ranking.best_set) < len(result.means)
        found.append((claimed, claimed and not any(map(is_serious, result.warnings))))
    every, unwarned = map(Rate.of, zip(*found, strict=True))
    return every, unwarned


def _rows(study: Study, problems: Mapping[str, Problem], are_null: bool = True) -> Iterator[list[str]]:
    for name, problem in problems.items():
        rates = (claims(study, name, problem, count) for count in _COUNTS)
        yield [
            name,
            *(
                f"{100 * every.share:.1f} / {100 * unwarned.share:.1f}"
                + " EXCESS" * int(are_null and unwarned.interval[0] > 0.05)
                for every, unwarned in rates
            ),
        ]


def level(study: Study) -> None:
    tifa = _tifa(study)
    edge: dict[str, Any] = {"require": "1"}
    problems: dict[str, Problem] = {
        "0 or 1, near 0.9": passes,
        "the same, on separate prompts": apart(passes),
        "five points, steady against uneven": marks,
        "five points, on separate prompts": apart(marks),
        "rewards, both skewed": alike_rewards,
        "rewards, one skewed": partial(rewards, spread=0.5),
        "rewards, one very skewed": rewards,
        "one very skewed, on separate prompts": apart(rewards),
        "log-likelihoods *": likelihoods,
        "one to eight images a prompt": uneven_images,
        "five models": five_models,
        **{f"TIFA's models, centred: {name}": partial(resampled, table) for name, table in tifa.items()},
        "margin's edge: 0.95 and 0.90": partial(passes, rates=(0.95, 0.9), margin=0.05, **edge),
        "margin's edge: 1 and 0.95": partial(passes, rates=(1, 0.95), margin=0.05, **edge),
        "margin's edge: 0.9 and 0.8, on separate prompts": apart(partial(passes, rates=(0.9, 0.8), margin=0.1, **edge)),
        "margin's edge: five points": partial(marks, worse=0.2, margin=0.2, **edge),
        "margin's edge: skewed rewards": partial(rewards, spread=0.5, worse=0.2, margin=0.2, **edge),
        "margin's edge: very skewed rewards": partial(rewards, worse=0.2, margin=0.2, **edge),
        "margin's edge: 0.92 and 0.85 *": partial(passes, rates=(0.92, 0.85), margin=0.07, **edge),
        "margin's edge: log-likelihoods *": partial(likelihoods, worse=0.1, margin=0.1, **edge),
    }
    headers = ["ratings", *(f"{count} prompts" for count in _COUNTS)]
    print_table(f"False claims at α = 5%, in percent of {_TRIALS:,}: all / unwarned", headers, _rows(study, problems))
    unequal: dict[str, Problem] = {
        "normal, half a standard deviation apart": partial(normal, lead=0.5),
        "0.95 against 0.75": partial(passes, rates=(0.95, 0.75)),
    }
    print_table("True winners, in percent: all / unwarned", headers, _rows(study, unequal, are_null=False))


def on_tifa(study: Study) -> None:
    def row(name: str, table: pd.DataFrame) -> list[object]:
        pairs = [relfit.compare_ratings(table[list(pair)]) for pair in combinations(table.columns, 2)]
        named = relfit.compare_ratings(table[["stable_diffusion_v1_5", "vq_diffusion"]])
        counts = sum(each.better is not None for each in pairs), sum(bool(each.warnings) for each in pairs)
        return [name, *counts, f"{named.test.pvalue:.2g}"]

    headers = ["rating", "pairs with a winner, of 10", "with a warning", "Stable Diffusion 1.5 against VQ-Diffusion"]
    print_table("TIFA's five models, two at a time", headers, (row(*each) for each in _tifa(study).items()))


def _tifa(study: Study) -> dict[str, pd.DataFrame]:
    table = pd.read_csv(required(study.data.tifa, "--tifa"))
    return {
        name: table.pivot(index="prompt_id", columns="model", values=name) for name in ("human", "clip_score", "tifa")
    }
