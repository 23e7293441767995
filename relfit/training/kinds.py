"""The kinds of real image that a checkpoint can lose: the reference's classes, or else its k-means cells."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its submodules load on first use
import torch
from natsort import natsorted
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import Offsets
from relfit.exhibits.pictures import likest

EXAMPLES = 5
_CELLS = 20
_ROWS_IN_A_CELL = 25  # on average, at the least
_MOST_CLASSES = 100  # any more would each have too few samples to be missed
_FITTED_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Kinds:
    reference: Tensor  # on the CPU
    names: list[str]
    members: np.ndarray  # each real row's place among the names
    centres: Tensor | None  # of the cells; None for classes

    @classmethod
    def of(cls, reference: Tensor, classes: Sequence[str], centres: Tensor | None, shuffle: Shuffle) -> "Kinds":
        """A resumed run gives the `centres` that it had, so that its cells stay the same."""
        if centres is None and 1 < len(set(classes)) <= _MOST_CLASSES:
            places = {name: place for place, name in enumerate(natsorted(set(map(str, classes))))}
            return cls(reference, list(places), np.array([places[str(label)] for label in classes]), None)
        directions = normalize(reference - reference.mean(0))
        centres = _cells(directions, shuffle) if centres is None else centres
        members = torch.cdist(directions, centres.to(directions)).argmin(1).numpy()
        return cls(reference, [f"kind {number + 1}" for number in range(len(centres))], members, centres)

    def title(self, name: str) -> str:
        return name if self.centres is not None else f"the class {name}"

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.members, minlength=len(self.names)) / len(self.members)

    @cached_property
    def examples(self) -> dict[str, list[int]]:
        """By kind, the rows of its most typical real images."""
        examples = {}
        for place, name in enumerate(self.names):
            rows = np.flatnonzero(self.members == place)
            directions = normalize(self.reference[rows] - self._centre)
            examples[name] = rows[(-directions @ directions.mean(0)).argsort(stable=True)[:EXAMPLES].numpy()].tolist()
        return examples

    @property
    def most_typical(self) -> dict[str, int]:
        """By kind, its first example."""
        return {name: rows[0] for name, rows in self.examples.items() if rows}

    def nearest(self, name: str, samples: Tensor) -> list[int]:
        """For each of the kind's examples, another of the `samples` that is nearest to it."""
        examples = Offsets.of(self.reference[self.examples[name]], self._centre)
        return likest(-examples.gaps(Offsets.of(samples.to(self.reference), self._centre)))

    @cached_property
    def _centre(self) -> Tensor:
        return self.reference.mean(0)


def _cells(directions: Tensor, shuffle: Shuffle) -> Tensor:
    """Their centres, with like cells side by side."""
    rows = directions[shuffle.order(len(directions))[:_FITTED_ROWS]].numpy()
    count = min(_CELLS, len(rows) // _ROWS_IN_A_CELL, len(np.unique(rows.sum(1))))
    if count < 2:
        return directions.mean(0, keepdim=True)
    with warnings.catch_warnings(action="ignore"):  # of an empty cell, which is dropped
        centres, members = scipy.cluster.vq.kmeans2(rows, count, iter=20, minit="++", seed=shuffle.generator())
    centres = centres[np.unique(members)]
    return torch.from_numpy(centres[scipy.cluster.hierarchy.leaves_list(scipy.cluster.hierarchy.average(centres))])
