"""The test for copies of the training set: whom it catches, and whom it accuses."""

from collections.abc import Callable, Iterator

import numpy as np

from feature_extractors.options import EmbedOptions
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.memorisation import Memorisation, copies_of, pooled
from relfit.workflows.loading import Loader
from scripts.datasets import Cifake
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Model = Callable[[Cifake, np.ndarray, np.ndarray], np.ndarray]  # from the rows that it saw, and those that it did not
COUNT = 1000
COPIES = 20


def copier(data: Cifake, seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Its first rows are the copies."""
    return np.concatenate([data.blurred[seen[seen < len(data.blurred)][:COPIES]], data.real.features[unseen[COPIES:]]])


def blurry(data: Cifake, seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    return data.blurred[unseen]


def shrunken(data: Cifake, seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Fresh images, drawn a fifth of the way towards the training set's mean, which this model has learnt."""
    return 0.8 * data.real.features[unseen] + 0.2 * data.real.features[seen].mean(0)


def perfect(data: Cifake, seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    return data.real.features[unseen]


def trial(data: Cifake, model: Model, train_count: int, rng: Generator) -> Memorisation:
    unseen = rng.permutation(len(data.blurred))[:COUNT]
    rest = rng.permutation(np.delete(np.arange(len(data.real.labels)), unseen))
    held_out, seen = rest[:COUNT], rest[COUNT : COUNT + train_count]
    sources = Sets({"model": model(data, seen, unseen)}, data.real.features[held_out])
    loaded = Loader(sources, EmbedOptions(progress=False), train=data.real.features[seen]).load()
    assert loaded.train is not None
    pool = pooled(loaded.sets, loaded.samples, loaded.train, Shuffle(rng))
    return copies_of("model", loaded.sets, loaded.samples, pool, Level(0.05))


def copies(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        cells = [
            (copier, 1000, 100),
            (copier, 4000, 40),
            (perfect, 1000, 200),
            (blurry, 1000, 500),
            (shrunken, 1000, 500),
            (blurry, 4000, 100),
        ]
        for data in study.data.cifakes:
            for model, train_count, trials in cells:
                cell = study.trials(trials, "copies", data.network, model.__name__, train_count)
                results = [trial(data, model, train_count, rng) for rng in cell]
                listed = [copy.sample.row < COPIES for result in results for copy in result.copies]
                lists = (
                    [Rate.of(listed), f"{sum(listed) / len(results):.1f}"] if model is copier and listed else ["", ""]
                )
                yield [
                    data.network,
                    model.__name__,
                    train_count,
                    len(results),
                    Rate.of(r.rejected for r in results),
                    *lists,
                ]

    headers = ["network", "model", "training rows", "trials", "accused", "listed that are copies", "of the 20, listed"]
    print_table("1,000 samples and 1,000 held-out images, α = 5%. The copier has 2% blurred copies", headers, rows())
