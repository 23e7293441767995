"""The tests of realism and variety: how often they name one of two equal models, and what they miss."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import torch

import relfit
from relfit.core.estimate import Estimate
from relfit.core.inference import interval_of
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import TRAITS, count_in_balls, no_better_than_real
from scripts.calibration.model_outputs import NETWORKS, Outputs, demo_images
from scripts.datasets import digit_features, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
DESIGNS = ("independent", "pairs", "own groups", "shared groups", "one grouped", "classes", "3 runs", "unequal sizes")
LEVEL = Level(0.05)


@dataclass(frozen=True)
class Population:
    """Rows are drawn with replacement, so that it is exactly the real distribution."""

    name: str
    real: np.ndarray
    junk: np.ndarray

    @cached_property
    def _components(self) -> np.ndarray:
        centred = self.real - self.real.mean(0)
        return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]

    @cached_property
    def classes(self) -> np.ndarray:
        return (self._components[:, 0] > np.median(self._components[:, 0])).astype(int)

    def narrowed(self, rows: np.ndarray, missing: float, rng: Generator) -> np.ndarray:
        """The rows, with those at one end of the data replaced by others of their class."""
        is_kept, rows = self._components[:, 1] >= np.quantile(self._components[:, 1], missing), rows.copy()
        for label in (0, 1):
            gone = ~is_kept[rows] & (self.classes[rows] == label)
            rows[gone] = draw(np.flatnonzero(is_kept & (self.classes == label)), gone.sum(), rng)
        return rows


def populations(study: Study) -> list[Population]:
    photos = Outputs(study.data, NETWORKS[0])
    return [
        Population("digits", study.data.digits.features[-10_000:], digit_features(demo_images("early", 5000))),
        Population("photographs", photos.cifar(1600), photos.samplers["bits5"]),
    ]


def _alike_in_groups(rows: np.ndarray, size: int, rng: Generator) -> np.ndarray:
    """Most rows become copies of their group's first, which keeps their distribution."""
    places = np.arange(len(rows))
    return np.where(rng.random(len(rows)) < 0.7, places // size * size, places)


def shortfalls(
    population: Population, design: str, count: int, junk: float, missing: float, rng: Generator
) -> dict[str, dict[str, Estimate]]:
    """The model "spoiled" has a share of `junk`, and "narrow" is `missing` a share of the data."""
    real, size = population.real, min(4, count // 10)
    runs = relfit.Runs([None] * 3) if design == "3 runs" else None
    methods, names = Methods.of({"spoiled": runs, "narrow": runs})
    shared, real_rows = rng.integers(len(real), size=(2, count))
    models, groups, labels = {}, {}, {"reference": population.classes[real_rows]}
    copies = _alike_in_groups(shared, size, rng)
    for number, name in enumerate(names):
        is_spoiled, luck = name.startswith("spoiled"), rng.uniform(0.7, 1.3) if runs else 1
        own_count = 4 * count if design == "unequal sizes" and is_spoiled else count
        rows = shared if design in ("pairs", "shared groups") else rng.integers(len(real), size=own_count)
        rows = rows if is_spoiled else population.narrowed(rows, luck * missing, rng)
        models[name], labels[name] = real[rows], population.classes[rows]
        is_junk = rng.random(len(rows)) < (luck * junk if is_spoiled else 0)
        models[name][is_junk] = draw(population.junk, is_junk.sum(), rng)
        if "groups" in design or (design == "one grouped" and is_spoiled):
            models[name] = models[name][copies if design == "shared groups" else _alike_in_groups(rows, size, rng)]
            groups[name] = np.arange(count) // size + (0 if design == "shared groups" else number * count)
    columns = {"groups": groups, "labels": labels if design == "classes" else {}}
    sets = Sets(models, real[real_rows], design == "pairs", columns=columns).map(torch.from_numpy)
    return {trait: methods.averaged(each) for trait, each in count_in_balls(sets, Shuffle(rng)).shortfalls.items()}


def _winner(estimates: dict[str, Estimate]) -> str | None:
    better = no_better_than_real(estimates).compare("spoiled", "narrow", LEVEL).better
    return better and {"p": "spoiled", "q": "narrow"}[better]


def _matching_junk(study: Study, population: Population, design: str, count: int) -> dict[str, float]:
    """By trait, the share of junk at which the two models are equal in it. These trials are used for nothing else."""
    shares, gaps = [], []
    for rng in study.trials(600, "matching", population.name, design, count):
        shares.append(rng.random())
        found = shortfalls(population, design, count, shares[-1], 0.4, rng)
        gaps.append([float(each["spoiled"].value - each["narrow"].value) for each in found.values()])
    grid = np.linspace(0, 1, 501)
    curves = np.polynomial.polynomial.polyval(grid, np.polynomial.polynomial.polyfit(shares, gaps, 4))
    return dict(zip(TRAITS, grid[np.abs(curves).argmin(1)], strict=True))


def level(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for population, count, design in product(populations(study), (20, 200), DESIGNS):
            cells: list[object] = [population.name, count, design]
            for trait, junk in _matching_junk(study, population, design, count).items():
                (other,), rngs = set(TRAITS) - {trait}, study.trials(600, trait, *cells[:3])
                found = [shortfalls(population, design, count, junk, 0.4, rng) for rng in rngs]
                gap = np.mean([float(each[other]["narrow"].value - each[other]["spoiled"].value) for each in found])
                cells += [f"{junk:.2f}", f"{gap:+.2f}", Rate.of(_winner(each[trait]) for each in found)]
            yield cells

    headers = [text for trait in TRAITS for text in ("junk", "lead in the other", f"a winner in {trait}")]
    print_table("A model with junk against a narrow one, equal in one trait", ["data", "n", "design", *headers], rows())


def perfect_model(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for population, count, design in product(populations(study), (20, 200), ("pairs", "own groups", "classes")):
            cells: list[object] = [population.name, count, design]
            found = [shortfalls(population, design, count, 0, 0, rng) for rng in study.trials(600, *cells)]
            for trait in TRAITS:
                own = [each[trait]["spoiled"] for each in found]
                cells.append(f"{1 - np.mean([float(each.value) for each in own]):.2f}")
                cells.append(Rate.of(interval_of(each, LEVEL.alpha).low > 0 for each in own))
                cells.append(Rate.of(low > 0 or high < 0 for low, high in (interval_of(each, 0.05) for each in own)))
            yield cells

    headers = [text for trait in TRAITS for text in (trait, "called lower", "interval misses 1")]
    print_table("A model that draws real images", ["data", "n", "design", *headers], rows())


def power(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        faults = {"10% junk": (0.1, 0.0, "narrow"), "a fifth missing": (0.0, 0.2, "spoiled")}
        for population, fault, count, design in product(populations(study), faults, (200, 1000), DESIGNS[:2]):
            (junk, missing, sound), cells = faults[fault], [population.name, fault, count, design]
            found = [shortfalls(population, design, count, junk, missing, rng) for rng in study.trials(100, *cells)]
            yield [*cells, *(Rate.of(_winner(each[trait]) == sound for each in found) for trait in TRAITS)]

    print_table("How often a perfect model beats a faulty one", ["data", "fault", "n", "design", *TRAITS], rows())
