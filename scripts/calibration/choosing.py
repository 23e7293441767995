"""Which checkpoint the monitor keeps and when it stops, beside the last proven gain and the lowest FID."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

import relfit
from scripts.calibration.model_outputs import demo_images, digit_grids, slow_collapse
from scripts.datasets import digit_features
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
STEPS, COUNT, PATIENCE = np.arange(60), 500, 5
# How much is wrong with each checkpoint. Its true distance goes with the square of that.
SHAPES = {
    "steady gain": np.interp(STEPS, [0, 59], [0.7, 0.3]),
    "flat": np.full(60, 0.5),
    "levels off at 20": np.interp(STEPS, [0, 20], [0.8, 0.4]),
    "peaks at 30": np.interp(STEPS, [0, 30, 59], [0.8, 0.35, 0.7]),
}
_LUCK = 0.02  # of training, by which a checkpoint is off its curve
# The share of the latents that give an unrelated image at each checkpoint.
LATENTS = {"fixed": 0.0, "fixed, a fifth drift": 0.2, "fresh": 1.0}

# From latents, which are uniform numbers, and how much is wrong, to features.
Model = Callable[[np.ndarray, float], np.ndarray]


class Followed(NamedTuple):
    """By update, the place of the checkpoint that each rule would keep, and whether it would stop."""

    kept: list[int]
    lowest_fid: list[int]
    stop: int | None
    stop_by_fid: int | None  # after `PATIENCE` updates with no lower FID
    cannot_tell: bool


def follow(checkpoints: Sequence[np.ndarray], real: np.ndarray, paired: bool) -> Followed:
    monitor, stops = relfit.Monitor(real, paired=paired, progress=False), list[bool]()
    for each in checkpoints:
        monitor.update(each)
        stops.append(any(stops) or monitor.should_stop(PATIENCE))
    fids, steps = [relfit.fid(each, real) for each in checkpoints], np.arange(len(checkpoints))
    kept = [row["keep_step"] for row in monitor.history]
    lowest = [int(np.argmin(fids[: step + 1])) for step in steps]
    rules = stops, steps - lowest >= PATIENCE
    stop, by_fid = (int(np.argmax(each)) if any(each) else None for each in rules)
    is_told = any("cannot tell" in each for each in monitor.state_dict()["warnings"])
    return Followed(kept, lowest, stop, by_fid, is_told)


def spoiled_models(study: Study) -> dict[str, Model]:
    real, junk = study.data.digits.features, digit_features(demo_images("early", 20_000))
    normal = np.random.default_rng(0).standard_normal((100_000, 32), np.float32)

    def mixed(latents: np.ndarray, wrong: float) -> np.ndarray:
        good, bad = (pool[(latents[:, 0] * len(pool)).astype(int)] for pool in (real, junk))
        return np.where(latents[:, 1:] < wrong, bad, good)

    def shifted(latents: np.ndarray, wrong: float) -> np.ndarray:
        return normal[(latents[:, 0] * len(normal)).astype(int)] + np.float32(wrong / 2)

    return {"digits with junk": mixed, "a shifted Gaussian": shifted}


def _run(model: Model, wrong: np.ndarray, drift: float, rng: Generator) -> Followed:
    fixed, checkpoints = rng.random((COUNT, 2)), []
    for each in wrong:
        is_new = rng.random((COUNT, 1)) < drift
        checkpoints.append(model(np.where(is_new, rng.random((COUNT, 2)), fixed), each))
    return follow(checkpoints, model(rng.random((2 * COUNT, 2)), 0), paired=drift < 1)


def _stops(steps: Sequence[int | None]) -> str:
    stopped = [each for each in steps if each is not None]
    return f"{len(stopped)} of {len(steps)}" + (f", at {min(stopped)} to {max(stopped)}" if stopped else "")


def simulated(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for (name, model), (shape, curve), latents in product(spoiled_models(study).items(), SHAPES.items(), LATENTS):
            runs, excess = [], []
            for rng in study.trials(30, name, shape, latents):
                wrong = curve * rng.normal(1, _LUCK, len(curve))
                runs.append(run := _run(model, wrong, LATENTS[latents], rng))
                chosen = run.kept[-1], run.kept[run.stop or -1], run.lowest_fid[-1]
                excess.append((wrong[list(chosen)] / wrong.min()) ** 2 - 1)
            stops = zip(*((run.stop, run.stop_by_fid) for run in runs), strict=True)
            in_time = Rate.of(run.stop is not None and run.stop < 5 * PATIENCE for run in runs)
            cells = [*(f"{each:.0%}" for each in np.mean(excess, 0)), *map(_stops, stops), f"{in_time.share:.0%}"]
            yield [name, shape, latents, *cells, sum(run.cannot_tell for run in runs)]

    further = ["keep_step", "keep_step, if stopped", "the lowest FID"]
    stopped = ["should_stop", "no lower FID", "stopped within 25", "cannot tell"]
    title = "How much further than the truly best checkpoint, and how many runs are stopped"
    print_table(title, ["problem", "run", "latents", *further, *stopped], rows())


def real_runs(study: Study) -> None:
    def row(name: str, checkpoints: Sequence[np.ndarray], paired: bool) -> list[object]:
        run = follow(checkpoints, study.data.digits.features[-2000:], paired)
        places = run.kept[-1], run.lowest_fid[-1], run.stop, run.stop_by_fid
        return [name, len(checkpoints), *("never" if each is None else each + 1 for each in places), run.cannot_tell]

    def rows() -> Iterator[list[object]]:
        for name in ("lsgan", "wgan-gp", "began", "steady", "collapse"):
            yield row(name, list(digit_grids(study.data, name).values()), name not in ("steady", "collapse"))
        yield row("slow-collapse", list(map(digit_features, slow_collapse(study.data, 2000).values())), True)

    headers = ["keep_step", "the lowest FID", "should_stop", "no lower FID"]
    print_table("Real runs, by the checkpoint's number", ["run", "checkpoints", *headers, "cannot tell"], rows())
