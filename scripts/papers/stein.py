"""Jitkrittum, Kanagawa and Schölkopf (2020), figure 2; Chwialkowski, Strathmann and Gretton (2016). α = 5%."""

import math
from typing import Any

import numpy as np

import relfit
from scripts.problems import Heteroscedastic, LinearGaussian, Quadratic, ShiftedGaussian, student_t_chain
from scripts.reporting import Rate, Study, print_table

RESAMPLES = 299
PAPER_POWER = {500: [1, 1, 0.86, 0.39, 0.05, 0.05], 1000: [1, 1, 1, 0.77, 0.25, 0.05]}
DIMENSIONS = (2, 5, 10, 15, 20, 25)


def conditional(study: Study) -> None:
    cells: list[tuple[str, Any, int, str]] = [
        ("linear (null)", LinearGaussian(), 300, ""),
        ("heteroscedastic", Heteroscedastic(), 100, "58%"),
        ("heteroscedastic", Heteroscedastic(), 200, ""),
        ("heteroscedastic", Heteroscedastic(), 300, ""),
        ("quadratic", Quadratic(), 500, "75%"),
        ("quadratic", Quadratic(), 1000, "97%"),
    ]

    def row(name: str, problem: Any, count: int, authors: str) -> list[object]:
        def rate(trials: int, test: Any, **options: Any) -> Rate:
            return Rate.of(
                test(problem, *problem.sample(count, rng), n_resamples=RESAMPLES, rng=rng, **options).rejected
                for rng in study.trials(trials, name, count)
            )

        fscd = [rate(200, relfit.fscd_test, optimize=optimize) for optimize in (False, True)]
        return [name, count, rate(500, relfit.kcsd_test), authors, *fscd]

    headers = ["problem", "n", "KCSD", "the authors' KCSD", "FSCD, random", "FSCD, optimised"]
    print_table("Conditional tests, J = 5: rejection rates", headers, (row(*cell) for cell in cells))


def one_location(study: Study) -> None:
    """Five random locations nearly cover the heteroscedastic problem's space. One shows what optimising gains."""
    problem = Heteroscedastic()

    def rate(count: int, optimize: bool) -> Rate:
        options: dict[str, Any] = {"locations": 1, "optimize": optimize, "n_resamples": RESAMPLES}
        rngs = study.trials(200, "one location", count)
        return Rate.of(relfit.fscd_test(problem, *problem.sample(count, r), rng=r, **options).rejected for r in rngs)

    rows = ([count, rate(count, False), rate(count, True)] for count in (100, 200, 300))
    print_table("FSCD with J = 1 on the heteroscedastic problem", ["n", "random", "optimised"], rows)


def increasing_dimensions(study: Study) -> None:
    """Table 1: a standard normal whose first coordinate has uniform noise on [0, 1] added."""

    def power(count: int, width: int) -> float:
        def rejects(rng: np.random.Generator) -> bool:
            x = rng.standard_normal((count, width))
            x[:, 0] += rng.random(count)
            options: dict[str, Any] = {"bootstrap": "wild", "flip_probability": 0.5, "n_resamples": RESAMPLES}
            return relfit.ksd_test(ShiftedGaussian(0, width), x, rng=rng, **options).rejected

        return Rate.of(map(rejects, study.trials(100, "dimensions", count, width))).share

    rows = (
        [count, *(f"{power(count, width):.2f} ({theirs})" for width, theirs in zip(DIMENSIONS, paper, strict=True))]
        for count, paper in PAPER_POWER.items()
    )
    print_table(
        "KSD's power by dimension, with the paper's in brackets", ["n", *(f"d = {d}" for d in DIMENSIONS)], rows
    )


def student_t(study: Study) -> None:
    """Figures 1 to 3: a Metropolis–Hastings chain for Student's t, tested against the normal."""
    # The draws to make, the thinning, and the flip probability.
    settings = {
        "unthinned, flip 0.5": (1400, 1, 0.5),
        "unthinned, flip 0.02": (1400, 1, 0.02),
        "thinned by 20, flip 0.1": (28_000, 20, 0.1),
        "automatic, 28,000 draws": (28_000, 1, None),
    }
    degrees = (5, 10, math.inf)

    def rate(name: str, freedom: float) -> Rate:
        count, thinning, flip = settings[name]
        options: dict[str, Any] = {"bootstrap": "wild", "flip_probability": flip, "n_resamples": 99}
        return Rate.of(
            relfit.ksd_test(
                ShiftedGaussian(0, 1), student_t_chain(count, freedom, rng)[::thinning], rng=rng, **options
            ).rejected
            for rng in study.trials(50, name, freedom)
        )

    rows = ([name, *(rate(name, freedom) for freedom in degrees)] for name in settings)
    print_table("The Student-t chain: rejection rates", ["", "5 degrees of freedom", "10", "normal (null)"], rows)
