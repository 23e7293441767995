"""The warning about groups that were not declared: whether it sees real ones, and leaves clean sets alone."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from feature_extractors import EmbedOptions, FeatureSet, extract
from relfit.core.dependence import dependence_warnings, undeclared_groups
from relfit.core.sets import Sets
from scripts.calibration.designs import Prompted
from scripts.calibration.pools import Pools, digits_and_photos
from scripts.datasets import ZipPart, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator


def simulated(study: Study) -> None:
    def rows(pools: Pools) -> Iterator[list[object]]:
        members, prompted = [pools.real.of(label) for label in np.unique(pools.real.labels)], Prompted(pools.faulty)

        def grouped(size: int, in_turns: bool, count: int, rng: Generator) -> np.ndarray:
            rows = prompted.images(rng.integers(len(pools.faulty), size=count // size), size, rng)
            return rows.reshape(-1, size, rows.shape[1]).swapaxes(0, 1).reshape(rows.shape) if in_turns else rows

        def in_classes(count: int, rng: Generator) -> np.ndarray:
            rows = [draw(members[place], 50, rng) for place in rng.permutation(len(members))]
            return np.concatenate(rows)[:count]

        layouts: dict[str, Callable[[int, Generator], np.ndarray]] = {
            **{f"runs of {size}": partial(grouped, size, False) for size in (2, 4, 8, 16)},
            **{f"{size} rounds through the prompts": partial(grouped, size, True) for size in (2, 4)},
            "independent": partial(draw, pools.faulty),
            "classes of 50, one after another": in_classes,
        }
        for name, layout in layouts.items():
            cells = []
            for count in (64, 160, 480):
                models = (torch.from_numpy(layout(count, rng)) for rng in study.trials(200, pools.name, name, count))
                warned = (dependence_warnings(Sets({"model": each}, torch.zeros(20, 1))) for each in models)
                cells.append(f"{Rate.of(warned).share:.1%}")
            yield [pools.name, name, *cells]

    found = (row for pools in digits_and_photos(study) for row in rows(pools))
    print_table("A model without file names is warned of, 200 trials", ["data", "rows", "n = 64", "160", "480"], found)


def stored(study: Study) -> None:
    """Each set as a model's samples, in the order and under the names that it is stored with."""

    def row(name: str, network: str, found: FeatureSet) -> list[object]:
        sets = Sets({"model": found}, FeatureSet(torch.zeros(20, 1)))
        warning = "".join(undeclared_groups(sets, sets.map(lambda each: torch.as_tensor(each.features))))
        advice = re.search(r"--group-by '.*'", warning)
        return [name, network, len(found), advice[0] if advice else "warned" if warning else "no warning"]

    def embedded(source: Any, **options: Any) -> FeatureSet:
        return extract({"set": source}, EmbedOptions(**options)).sets["set"]

    def rows() -> Iterator[list[object]]:
        for name, features in zip(("training", "test"), np.split(study.data.digits.features, [60_000]), strict=True):
            yield row(f"MNIST's {name} set", "mnist", FeatureSet(features))
        data = study.data.cifakes[0]
        real, made = (ZipPart(data.path, rows) for rows in np.arange(20_000).reshape(2, -1))
        for name, source in {"CIFAKE, real": real, "CIFAKE, samples": made, "CIFAR-10": study.data.cifar_path}.items():
            yield row(name, data.network, embedded(source, **data.options))
        for folder in study.data.folders:
            for network in ("timm:resnet18.a1_in1k", "pixels"):
                yield row("/".join(folder.parts[-2:]), network, embedded(folder, extractor=network))

    print_table("Real sets", ["set", "features", "images", "outcome"], rows())
