"""The level of the whitened kernel's tests, and its power where there are few features."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import sklearn.datasets

import relfit
from relfit.core.entrance import two_models
from relfit.core.estimate import standard_error
from relfit.core.level import Level
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, MeasureOptions
from scripts.calibration.found_designs import in_clusters
from scripts.calibration.known_order import Problems, blurred_cifar
from scripts.calibration.model_outputs import LAYERS, Outputs, demo_images
from scripts.calibration.pools import rates
from scripts.datasets import digit_features
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Drawn = tuple[Sequence[np.ndarray], dict[str, Any]]  # two models and a reference, with their design
_POOL = 7000
_CLUSTERED = 3600


class Pools:
    """Real rows with their classes, and the rows of two faulty models."""

    def __init__(self, study: Study, network: str) -> None:
        if network == "mnist":
            self.real, self.labels = study.data.digits.features[:_POOL], study.data.digits.labels[:_POOL]
            self.faulty = [digit_features(demo_images("early", 3000)), digit_features(demo_images("late", 3000, 0.5))]
        else:
            outputs = Outputs(study.data, network, "bfloat16")
            self.real, self.labels = outputs.cifar(_POOL), Problems(outputs).classes()
            self.faulty = [outputs.stable_diffusion(3000), blurred_cifar(outputs, 3000)]
        self.clusters = in_clusters(self.real[:_CLUSTERED, :384], 6)

    def mixed(self, shares: Sequence[float], count: int, rng: Generator) -> Drawn:
        """Each model has that share of its own fault."""
        *models, real = np.split(self.real[rng.choice(_POOL, 3 * count, replace=False)], 3)
        for model, faulty, share in zip(models, self.faulty, shares, strict=True):
            is_faulty = rng.random(count) < share
            model[is_faulty] = faulty[rng.choice(len(faulty), is_faulty.sum(), replace=False)]
        return [*models, real], {}

    def one_faulty_model(self, count: int, rng: Generator) -> Drawn:
        models = np.split(self.faulty[0][rng.choice(len(self.faulty[0]), 2 * count, replace=False)], 2)
        return [*models, self.real[rng.choice(_POOL, count, replace=False)]], {}

    def clustered(self, each: int, sharing: Sequence[int], count: int, rng: Generator) -> Drawn:
        """Alike rows stand for one prompt's images. Sets with the same number in `sharing` have the same prompts."""
        prompts = np.split(rng.choice(len(self.clusters), 3 * (count // each), replace=False), 3)
        members = rng.permuted(self.clusters, axis=1)
        sets = [self.real[members[prompts[own], 2 * side :][:, :each].ravel()] for side, own in enumerate(sharing)]
        if each == 1:
            return sets, {"paired": "all" if sharing[2] == sharing[0] else "models"}
        return sets, {"groups": dict(zip(_NAMES, (prompts[own].repeat(each) for own in sharing), strict=True))}

    def by_class(self, count: int, rng: Generator) -> Drawn:
        members = [np.flatnonzero(self.labels == label) for label in np.unique(self.labels)]
        rows = np.array([rng.choice(of_class, (3, count // 10), replace=False) for of_class in members])
        sides = rows.swapaxes(0, 1).reshape(3, -1)
        return list(self.real[sides]), {"labels": dict(zip(_NAMES, self.labels[sides], strict=True))}


_NAMES = ("p", "q", "reference")


def _measured(drawn: Drawn, rng: Generator, metrics: Sequence[str] = ("mmd", "ume")) -> dict[str, Measurement]:
    (p, q, real), design = drawn
    samples = two_models(p, q, real, design.get("paired"), design.get("groups"), design.get("labels"), keep_layers=True)
    return measure(samples, metrics, MeasureOptions(Shuffle(rng), relfit.Whitened(), whole_distances=True))


def _equally_far(study: Study, pools: Pools, count: int) -> list[float]:
    """A squared distance grows as the square of the fault's share. The further model's share is lowered to match."""
    distances = []
    for rng in study.trials(max(40, 8000 // count), "tuning", count):
        models = [faulty[rng.choice(len(faulty), 300, replace=False)] for faulty in pools.faulty]
        real = pools.real[rng.choice(_POOL, count, replace=False)]
        estimates = _measured(([*models, real], {}), rng, ["mmd"])["mmd"].estimates
        distances.append([float(estimate.value) for estimate in estimates.values()])
    means = np.mean(distances, 0)
    return (0.8 * np.sqrt(means.min() / means)).tolist()


def level(study: Study) -> None:
    def rows(pools: Pools) -> Iterator[list[object]]:
        for count in (20, 60, 200):
            problems: dict[str, Callable[[int, Generator], Drawn]] = {
                "perfect models": partial(pools.mixed, [0, 0]),
                "one faulty model twice": pools.one_faulty_model,
                "equally far in different ways": partial(pools.mixed, _equally_far(study, pools, count)),
                "paired models": partial(pools.clustered, 1, [0, 0, 1]),
                "paired with the reference": partial(pools.clustered, 1, [0, 0, 0]),
                "groups": partial(pools.clustered, 2, [0, 1, 2]),
                "groups that all share": partial(pools.clustered, 2, [0, 0, 0]),
                **({"by class": pools.by_class} if count > 20 else {}),
            }
            for name, problem in problems.items():
                trials = [_measured(problem(count, rng), rng) for rng in study.trials(500, name, count)]
                pvalues = [{key: trial[key].compare("p", "q", Level(0.05)).pvalue for key in trial} for trial in trials]
                estimates = [trial["mmd"].estimates["p"] for trial in trials]
                bias = np.mean([float(each.value) for each in estimates]) / np.mean(
                    list(map(standard_error, estimates))
                )
                yield [name, count, *rates(pvalues, ["mmd", "ume"]), f"{bias:.2f}"]

    for network in (LAYERS, "mnist", "Inception-768"):
        headers = ["models", "n", "Rel-MMD", "Rel-UME", "mean distance, in standard errors"]
        print_table(f"False winners in percent at α = 5% / 1%: {network}", headers, rows(Pools(study, network)))


def stopping_early(study: Study) -> None:
    """The models are equally far under the kernel of the last look."""
    count = 500

    def row(network: str, pools: Pools, name: str, shares: Sequence[float]) -> list[object]:
        def has_winner(rng: Generator) -> bool:
            (p, q, real), _ = pools.mixed(shares, count, rng)
            return bool(
                relfit.compare({"p": p, "q": q}, real, tests="mmd", stop_early=True, rng=rng, progress=False).better
            )

        return [network, name, Rate.of(map(has_winner, study.trials(200, "early", name)))]

    def rows() -> Iterator[list[object]]:
        for network in (LAYERS, "mnist"):
            pools = Pools(study, network)
            yield row(network, pools, "perfect models", [0, 0])
            yield row(network, pools, "equally far in different ways", _equally_far(study, pools, count))

    print_table(f"False winners with up to {count} rows", ["network", "models", "rate"], rows())


def few_features(study: Study) -> None:
    """On scikit-learn's tables, which played no part in choosing the kernel."""
    faults: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
        "shifted": lambda rows, rng: rows + 0.3 * rows.std(0) * (np.arange(rows.shape[1]) % 2),
        "shrunk": lambda rows, rng: 0.75 * rows + 0.25 * rows.mean(0),
        "noisy": lambda rows, rng: rows + 0.7 * rows.std(0) * rng.normal(size=rows.shape),
        "columns shuffled apart": lambda rows, rng: rng.permuted(rows, axis=0),
    }

    def rows() -> Iterator[list[object]]:
        for table in ("iris", "diabetes", "wine", "breast_cancer", "digits"):
            values = getattr(sklearn.datasets, f"load_{table}")().data
            standard = (values - values.mean(0)) / np.maximum(values.std(0), 1e-9)
            for name, fault in faults.items():
                cells = []
                for pool, kernel in ((values, "plain"), (standard, "plain"), (values, "whitened")):
                    wins = []
                    for rng in study.trials(200, table, name):
                        better, worse, real = np.array_split(rng.permutation(pool)[:450], 3)
                        wins.append(
                            relfit.rel_mmd(fault(worse, rng), better, real, kernel=kernel, rng=rng).better == "q"
                        )
                    cells.append(f"{np.mean(wins):.0%}")
                yield [table, values.shape[1], name, *cells]

    headers = ["table", "columns", "fault", "plain", "plain, standardised by hand", "whitened"]
    print_table("Right winners", headers, rows())
