"""How many images each way to judge needs on pairs of models whose order is known, and how often it has them wrong."""

import csv
import io
import math
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
import torch

import relfit
from relfit.core.entrance import two_models
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from scripts.calibration.known_order import Problem, Problems
from scripts.calibration.model_outputs import LAYERS, Outputs
from scripts.datasets import required
from scripts.reporting import Study, print_table

_TRIALS = 24
_SIGN_TRIALS, _SIGN_COUNT = 100, 100
_FEWEST = 20
_POWER_QUANTILE = 0.8416  # of the normal distribution, at 80%
_CRITICAL = 1.96

Generator = np.random.Generator
Score = Callable[[Sequence[np.ndarray], bool, Generator], float]  # positive if the better model is ahead


def default_test(
    p: np.ndarray, q: np.ndarray, real: np.ndarray, rng: Generator, paired: bool = False
) -> RelativeResult:
    """The deciding test of `compare`, on rows whose design is known."""
    options = MeasureOptions(Shuffle(rng), relfit.Whitened())
    return measure(two_models(p, q, real, paired, keep_layers=True), ["mmd"], options)["mmd"].compare(
        "p", "q", Level(0.05)
    )


def _whitened(sets: Sequence[np.ndarray], paired: bool, rng: Generator) -> float:
    """A trade-off confirms nothing."""
    better, worse, real = sets
    test = default_test(worse, better, real, rng, paired)
    return min(test.statistic, 0) if test.is_trade_off else test.statistic


def _plain(sets: Sequence[np.ndarray], paired: bool, rng: Generator) -> float:
    better, worse, real = sets
    return relfit.rel_mmd(worse, better, real, paired=paired).statistic


def _lower(distance: Callable[[np.ndarray, np.ndarray], float]) -> Score:
    return lambda sets, paired, rng: distance(sets[1], sets[2]) - distance(sets[0], sets[2])


class Method(NamedTuple):
    network: str
    score: Score
    threshold: float  # that the score must pass. The lower of two numbers needs no evidence.


METHODS = {
    "the default": Method(LAYERS, _whitened, _CRITICAL),
    "Inception, plain kernel": Method("Inception-768", _plain, _CRITICAL),
    "lower FID": Method("Inception-768", _lower(relfit.fid), 0),
    "lower KID": Method("Inception-768", _lower(relfit.kid), 0),
}


def _scores(study: Study, problem: Problem, method: Method, count: int, trials: int) -> np.ndarray:
    generators = study.trials(trials, "scoreboard", problem.name, count)
    return np.array([method.score(problem.draw(count, rng), problem.paired, rng) for rng in generators])


def images_needed(study: Study, problem: Problem, method: Method) -> float:
    """For 80% power, if the scores are normal. The size doubles until it is enough, and is then interpolated."""
    count, before = _FEWEST, None
    while True:
        scores = _scores(study, problem, method, count, _TRIALS)
        surplus = (scores.mean() - method.threshold) / max(scores.std(ddof=1), 1e-12) - _POWER_QUANTILE
        if surplus >= 0:
            return count if before is None else float(np.interp(0, [before[0], surplus], [before[1], count**0.5]) ** 2)
        if count == problem.most:
            return math.inf
        before, count = (surplus, count**0.5), min(2 * count, problem.most)


def _half(study: Study, *, for_tuning: bool) -> None:
    networks = {method.network for method in METHODS.values()}
    problems = {network: list(Problems(Outputs(study.data, network, "bfloat16"))) for network in networks}
    ratios = dict[str, list[float]]()

    def rows() -> Iterator[list[object]]:
        for number, problem in enumerate(problems[LAYERS]):
            if problem.is_for_tuning != for_tuning:
                continue
            cells, counts = [], []
            for method in METHODS.values():
                seen = problems[method.network][number]
                counts.append(images_needed(study, seen, method))
                wrong = (_scores(study, seen, method, _SIGN_COUNT, _SIGN_TRIALS) < 0).mean()
                count = f"{counts[-1]:,.0f}" if counts[-1] < math.inf else f"over {problem.most:,}"
                cells.append(f"{count}; {wrong:.0%}")
            now, before = (min(count, problem.most) for count in counts[:2])
            ratios.setdefault(problem.family, []).append(now / before)
            yield [problem.family, problem.name, *cells]

    title = f"Images for 80% power; and wrong signs with {_SIGN_COUNT}"
    print_table(title, ["kind", "the better model, or the worse one's fault", *METHODS], rows())
    ratios["all"] = [ratio for of_family in ratios.values() for ratio in of_family]
    medians = ([family, f"{median(of_family):.2f}"] for family, of_family in ratios.items())
    print_table("The default's images over Inception's, with “over n” taken as n", ["kind", "median"], medians)


def tuning_half(study: Study) -> None:
    _half(study, for_tuning=True)


def reported_half(study: Study) -> None:
    _half(study, for_tuning=False)


def people(study: Study) -> None:
    """`compare` on the folders of the sets that people tell apart."""
    archive = required(study.data.people, "--people")
    with zipfile.ZipFile(archive) as files:
        pairs = list(csv.DictReader(io.TextIOWrapper(files.open("pairs.csv"))))
    inception = {"extractor": "inception:768", "weights": required(study.data.inception, "--inception")}
    ways: dict[str, dict] = {
        "no flag": {},
        "`--kernel plain`": {"kernel": "plain"},
        "Inception": inception,
        "Inception, `--kernel plain`": inception | {"kernel": "plain"},
    }

    def row(way: str) -> list[object]:
        outcomes = Counter[str | None]()
        for pair in pairs:
            models = {role: archive / pair[role] for role in ("preferred", "other")}
            result = relfit.compare(models, archive / pair["reference"], tests="mmd", progress=False, **ways[way])
            outcomes["trade-off" if result.test.is_trade_off else result.better] += 1
        return [way, outcomes["preferred"], outcomes["other"], outcomes["trade-off"]]

    print_table(f"{len(pairs)} pairs", ["", "confirmed", "contradicted", "a trade-off"], map(row, ways))


def effect_of_bfloat16(study: Study) -> None:
    """The same draws through the network in both precisions."""

    def row(network: str) -> list[object]:
        exact, rounded = (Problems(Outputs(study.data, network, precision)) for precision in ("float32", "bfloat16"))
        moves, shares = [], []
        for problems in zip(exact, rounded, strict=True):
            if problems[0].family == "digits":
                continue
            for trial in range(5):
                first, second = (_statistics(problem, trial) for problem in problems)
                moves.append((first - second).abs())
                shares.append(moves[-1] / first.abs().clamp_min(2))
        of_tests = torch.stack(moves), 2 * torch.stack(shares)
        return [network, *(" / ".join(f"{move:.3f}" for move in of_trials.amax(0)) for of_trials in of_tests)]

    headers = ["network", "the largest move", "the same, with statistics over 2 scaled down to 2"]
    print_table("In standard errors: Rel-MMD / Rel-UME / Rel-KID", headers, map(row, [LAYERS, "Inception-768"]))


def _statistics(problem: Problem, trial: int) -> torch.Tensor:
    better, worse, real = problem.draw(min(300, problem.most), np.random.default_rng(trial))
    samples = two_models(worse, better, real, problem.paired, keep_layers=True)
    measured = measure(samples, ["mmd", "ume", "kid"], MeasureOptions(Shuffle(0), "whitened"))
    return torch.tensor([part.compare("p", "q", Level(0.05)).statistic for part in measured.values()])
