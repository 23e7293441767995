"""What `track` says of a run's course and of its losses, where the truth is known."""

from collections import Counter
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import ndtr

import relfit
from relfit.core.entrance import checked_samples
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from relfit.training.course import Course, course_of
from scripts.calibration.choosing import Model, spoiled_models
from scripts.calibration.model_outputs import demo_images
from scripts.datasets import digit_features
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
_STEPS, _COUNT = 30, 300
_LATENTS = {"fixed": 1.0, "drifting": 0.95, "fresh": 0.0}  # their correlation from step to step
_SHAPES = {
    "flat": np.full(_STEPS, 0.5),
    "gains steadily": np.linspace(1, 0.3, _STEPS),
    "flat in its last third": np.interp(range(_STEPS), [0, 19], [1, 0.5]),
    "worsens in its last fifth": np.interp(range(_STEPS), [0, 23, 29], [1, 0.4, 0.6]),
}
_LUCK = 0.02  # of training, in what is wrong. It is twice that in a distance.


def _course(model: Model, wrong: np.ndarray, correlation: float, rng: Generator) -> Course:
    """The distances are measured all at once, which is quicker than `track` and gives the same."""
    latents, checkpoints = rng.normal(size=(_COUNT, 2)), {}
    for step, amount in enumerate(wrong * rng.normal(1, _LUCK, _STEPS)):
        latents = correlation * latents + (1 - correlation**2) ** 0.5 * rng.normal(size=latents.shape)
        checkpoints[str(step)] = model(ndtr(latents), amount)
    samples = checked_samples(Sets(checkpoints, model(rng.random((_COUNT, 2)), 0)))
    options = MeasureOptions(Shuffle(0), relfit.Whitened(), whole_distances=True)
    distances = list(measure(samples, ["mmd"], options)["mmd"].estimates.values())
    return course_of(distances, int(np.argmin([distance.value for distance in distances])), 0.05)


def courses(study: Study) -> None:
    names: list[Course] = ["gaining", "worsening", "levelled off"]

    def rows() -> Iterator[list[object]]:
        for (name, model), shape, latents in product(spoiled_models(study).items(), _SHAPES, _LATENTS):
            trials = study.trials(200, "course", name, shape, latents)
            said = Counter(_course(model, _SHAPES[shape], _LATENTS[latents], rng) for rng in trials)
            yield [name, shape, latents, *(f"{said[course] / said.total():.0%}" for course in names)]

    print_table(f"{_STEPS} checkpoints of {_COUNT} samples", ["problem", "run", "latents", *names], rows())


def small_grids(study: Study) -> None:
    """A real GAN's samples, picked by the digit that they show. Its last half drifts to 85% ones, sevens and nines."""
    pool, digits = digit_features(demo_images("late", 40_000)), study.data.digits
    is_favoured = np.isin(pool.argmax(1), [1, 7, 9])
    usual = is_favoured.mean()

    def run(final_share: float, rng: Generator) -> relfit.Tracking:
        checkpoints = {}
        for step, share in enumerate(np.interp(range(240), [120, 180], [usual, final_share])):
            weights = np.where(is_favoured, share / usual, (1 - share) / (1 - usual))
            checkpoints[step] = pool[rng.choice(len(pool), 25, replace=False, p=weights / weights.sum())]
        real = rng.choice(len(digits.features), 2000, replace=False)
        return relfit.track(
            checkpoints, digits.features[real], labels={"reference": digits.labels[real]}, progress=False
        )

    def row(name: str, final_share: float) -> list[object]:
        runs = [run(final_share, rng) for rng in study.trials(10, "small grids", name)]
        losses = (
            Rate.of(any(update.flaws for update in tracking.checkpoints[first:]) for tracking in runs)
            for first in (0, -1)
        )
        return [name, *losses, Rate.of(not (tracking.unwatched or tracking.episodes) for tracking in runs)]

    rows = (row(name, share) for name, share in {"flat": usual, "collapses": 0.85}.items())
    print_table("240 checkpoints of 25", ["run", "any loss", "a loss at the end", "an all-clear"], rows)
