"""One set's features, as far as its rows have been wanted."""

from dataclasses import replace

import numpy as np

from feature_extractors.feature_set import FeatureSet, check_same_width
from feature_extractors.sources.supplies import Supply
from feature_extractors.sources.views import concatenated


class GrowingSet:
    def __init__(self, title: str, supply: Supply) -> None:
        self._title, self._supply = title, supply
        self._parts: list[FeatureSet] = []

    def add(self, part: FeatureSet, rows: np.ndarray | None) -> None:
        """`rows` are the places in the whole set of all that the part was made from; None if it is the whole."""
        if rows is not None:
            taken = rows[part.source_rows()]
            skipped = {int(rows[row]): self._supply.names[rows[row]] for row in part.skipped}
            part = replace(part, names=[self._supply.names[row] for row in taken], taken_rows=taken, skipped=skipped)
        self._parts.append(part)
        check_same_width(
            {f"part {n} of {self._title}": each.features.shape[1] for n, each in enumerate(self._parts, 1)}
        )

    def features(self, wanted: np.ndarray | None) -> FeatureSet:
        """Of those rows, by default of all, in the source's order."""
        known = self._parts[0] if len(self._parts) == 1 else self._joined()
        if wanted is None and len(self._parts) == 1:
            return known
        places, is_wanted = known.source_rows(), np.zeros(self._supply.count, bool)
        is_wanted[slice(None) if wanted is None else wanted] = True
        order = np.argsort(places)
        offered = None if is_wanted.all() else self._supply.names
        return replace(known.take(order[is_wanted[places[order]]]), offered=offered)

    def _joined(self) -> FeatureSet:
        parts, has_classes = self._parts, all(part.classes is not None for part in self._parts)
        return replace(
            concatenated(parts),
            names=[name for part in parts for name in part.names or ()],
            skipped=dict(sorted(item for part in parts for item in part.skipped.items())),
            embedded=sum(part.embedded for part in parts),
            warnings=[warning for part in parts for warning in part.warnings],
            doubts=list(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
            classes=[label for part in parts for label in part.classes or ()] if has_classes else None,
            taken_rows=np.concatenate([part.source_rows() for part in parts]),
        )
