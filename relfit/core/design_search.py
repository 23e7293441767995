"""Finding what the user has not declared: the groups within a set, the pairs between sets, and the classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
from torch import Tensor

from feature_extractors import FeatureSet, row_digests
from relfit.core.class_average import rows_by_class
from relfit.core.dependence import FEW_CLASSES, LARGEST_GROUP, directions, groups_by_name, groups_in_order
from relfit.core.design import Design, spelled_as
from relfit.core.neighbours import nearest_rows
from relfit.core.partners import Link, Side, find_link
from relfit.core.sets import (
    MIN_CLASS_ROWS,
    MIN_GROUPS,
    Samples,
    Sets,
    components_of,
    effective_count,
    group_sizes,
    independent_count,
)
from relfit.core.twins import duplicates, follow_the_order, limit_among_real, limit_of_its_own, twin_chains
from relfit.core.used_design import Origin, UsedDesign

_NEARLY_THE_SAME = 0.75  # a likeness between partners that copies would have too
_EXPLAINED = 0.8  # of the groups that are left, once the chains have joined them
_LANDING_ROWS = 100
_ROUNDING = 1e-4  # of the reference's variance
_UNLIKE_MIXES = 0.05  # a p-value

Links = dict[tuple[str, str], Link]


class _Groups(NamedTuple):
    ids: np.ndarray
    origin: Origin


class _Within(NamedTuple):
    """What was found within one set."""

    side: Side
    layers: list[_Groups]

    @property
    def as_shown(self) -> "_Within":
        return self._replace(layers=[layer for layer in self.layers if layer.origin != "twins"])

    @property
    def may_have_collapsed(self) -> bool:
        return any(layer.origin == "twins" for layer in self.layers)


class Arranged(NamedTuple):
    samples: Samples  # for the tests
    as_shown: Samples  # without the groups that nothing but twins show, in which a model may be repeating itself
    design: UsedDesign
    undecided: dict[str, str]  # by set, why no test of it can be trusted
    lacks_classes: bool = False  # the sets differ in their mix, but have too few rows of each class to allow for it

    @property
    def for_exhibits(self) -> Samples:
        """With any groups that are too few for the tests, since there are then too few for findings as well."""
        return self.samples.with_columns(groups={**self.as_shown.groups, **self.samples.groups})


@dataclass(eq=False)
class DesignSearch:
    """What it finds in the reference stays, for the later checkpoints of a run."""

    declared: Design
    _real: dict[bool, _Within] = field(default_factory=dict)  # by whether its classes are known
    _limits: dict[int, float] = field(default_factory=dict)  # of twins, by the size of the set

    def arrange(
        self,
        sets: Sets[FeatureSet],
        given: Samples,
        classes: Mapping[str, Sequence[object]] | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
    ) -> Arranged:
        """Rows that share one of the `classes` may be alike without harm. The `names` replace the sets' own."""
        if self.declared.independent:
            return Arranged(given, given, UsedDesign.of(given), {})
        files = {name: images.file_names for name, images in sets.named.items()} | dict(names or {})
        labels = dict(given.labels) or _shared_classes(sets, given)
        real = set(() if given.moments else sets.reference.labels)  # a model's other folders may be prompts
        known: dict[str, Any] = {
            name: images.labels for name, images in sets.named.items() if set(images.labels) <= real
        }
        known |= {name: of_rows for name, of_rows in (classes or {}).items() if len(of_rows)} | labels
        digests = dict(zip(sets.named, row_digests(sets.all), strict=True))
        within = _without_named_classes(self._within_each(given, files, known, digests), given.reference_name)
        links = self._links(given, within, digests)
        samples = _joined(given, within, links, labels)
        undecided = {
            name: _too_few(name, ids)
            for name, ids in samples.groups.items()
            if round(effective_count(ids)) < MIN_GROUPS
        }
        as_shown = _joined(given, {name: found.as_shown for name, found in within.items()}, links, labels)
        origins = {name: found.layers[-1].origin for name, found in within.items() if found.layers}
        used = samples
        if undecided:  # the figures are then those of the rows
            sound = {name: ids for name, ids in samples.groups.items() if name not in undecided}
            used = samples.with_columns(groups={**given.groups, **sound})
        needs_classes = bool(labels) and _differ_in_their_mix(labels)
        if given.labels or (needs_classes and _fill_their_classes(used, labels)):
            used = used.with_columns(labels=labels)
        design = UsedDesign.of(samples.with_columns(labels=used.labels), given, origins, list(links))
        return Arranged(
            used, as_shown, design, _perhaps_copies(given, links) | undecided, needs_classes and not used.labels
        )

    def _within_each(
        self,
        given: Samples,
        files: Mapping[str, Sequence[str]],
        known: Mapping[str, Sequence[object]],
        digests: Mapping[str, np.ndarray],
    ) -> dict[str, _Within]:
        real = given.reference_name
        within = {}
        for name, sample in given.reference_first.items():
            classes = known.get(name, ())
            if name == real and bool(len(classes)) in self._real:
                within[name] = self._real[bool(len(classes))]
                continue
            side = Side(directions(sample, classes), files[name], given.groups.get(name))
            layers = []
            if name not in given.groups:
                others = [digests[other] for other in digests if (other == real) != (name == real)]
                equal = duplicates(digests[name], np.concatenate([np.empty(0, np.uint64), *others]))
                limit = limit_of_its_own(sample) if name == real else self._limit(given, within, sample)
                layers = _groups_of(side, equal, twin_chains(sample, limit), len(set(classes)))
            if name == real:
                layers = [layer for layer in layers if _are_real_groups(layer, given)]
            within[name] = _Within(replace(side, groups=layers[0].ids) if layers else side, layers)
            if name == real:
                self._real[bool(len(classes))] = within[name]
        return within

    def _limit(self, given: Samples, within: Mapping[str, _Within], sample: Tensor) -> float:
        if given.moments:
            return limit_of_its_own(sample)
        if len(sample) not in self._limits:
            groups = within[given.reference_name].side.groups
            units = np.arange(len(given.reference)) if groups is None else np.unique(groups, return_inverse=True)[1]
            self._limits[len(sample)] = limit_among_real(given.reference, units, len(sample))
        return self._limits[len(sample)]

    def _links(self, given: Samples, within: Mapping[str, _Within], digests: Mapping[str, np.ndarray]) -> Links:
        """Between the sets that are not known to be linked, or to be apart."""
        links: Links = {}
        leaders = {name: given.paired_names[0] if name in given.paired_names else name for name in within}
        for first, second in combinations(given.named, 2) if self.declared.paired is not False else ():
            are_declared = first in given.groups and second in given.groups
            is_collapsed = within[first].may_have_collapsed or within[second].may_have_collapsed
            if leaders[first] == leaders[second] or are_declared or is_collapsed:
                continue
            link = find_link(within[first].side, within[second].side)
            if link is None:
                continue
            are_equal = digests[first][link.rows] == digests[second][link.partners]
            if second != given.reference_name or are_equal.mean() < 0.5:  # the very same images are copies
                links[first, second] = link
                leaders = {name: leaders[first] if old == leaders[second] else old for name, old in leaders.items()}
        return links


def _groups_of(side: Side, equal: np.ndarray | None, chains: np.ndarray | None, class_count: int) -> list[_Groups]:
    """What the names or the order show, and then what those leave unexplained."""
    layers = []
    by_name = groups_by_name(side.points, side.files)
    shown = groups_in_order(side.points, may_be_few=chains is not None) if by_name is None else by_name
    if shown is not None:
        layers.append(_Groups(shown, "order" if by_name is None else "names"))
    for ids in (equal, chains):
        if ids is None or (layers and _explain([layer.ids for layer in layers], ids)):
            continue
        # Chance would draw some images more often than others, and a class that has collapsed lies in a row too.
        is_by_design = np.ptp(group_sizes(ids)) == 0 and ids is equal
        is_by_design |= follow_the_order(ids) and len(np.unique(ids)) > 2 * class_count
        layers.append(_Groups(ids, "order" if is_by_design else "twins"))
    are_duplicates = equal is not None and _explain([equal], layers[0].ids)
    return [
        layer._replace(origin="duplicates") if are_duplicates and layer.origin != "twins" else layer for layer in layers
    ]


def _explain(layers: Sequence[np.ndarray], others: np.ndarray) -> bool:
    """Whether the rows that the `others` join are mostly joined already."""
    before, after = (len(np.unique(joined(columns))) for columns in (layers, [*layers, others]))
    return after >= _EXPLAINED * before


def joined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Rows that share a value in any of the columns are one group."""
    rows = np.arange(len(columns[0]))
    firsts = [first[of_row] for _, first, of_row in (np.unique(column, True, True) for column in columns)]
    return components_of((np.tile(rows, len(columns)), np.concatenate(firsts)), len(rows))


def _are_real_groups(layer: _Groups, given: Samples) -> bool:
    """Clumps that are few, large, or drawn by a model too, are the modes of the data."""
    if len(np.unique(layer.ids)) <= FEW_CLASSES:
        return layer.origin == "names"
    if layer.origin != "twins":
        return True
    reference = given.reference
    own = nearest_rows(reference[:_LANDING_ROWS], reference, count=2).squared_distances[:, 1].median()
    own = own + _ROUNDING * reference[:_LANDING_ROWS].var(0).sum()
    gaps = (
        nearest_rows(model[:_LANDING_ROWS], reference).squared_distances.median() for model in given.models.values()
    )
    return np.median(group_sizes(layer.ids)) <= LARGEST_GROUP and not any(gap < 2 * own for gap in gaps)


def _without_named_classes(within: dict[str, _Within], real: str) -> dict[str, _Within]:
    """A few names, such as cat and dog, that a model shares with the reference are classes."""
    parts = {
        name: set(layer.ids) for name, found in within.items() for layer in found.layers if layer.origin == "names"
    }
    if real not in parts or len(parts[real]) > FEW_CLASSES:
        return within
    sharing = [name for name in parts if parts[name] <= parts[real]]
    if len(sharing) == 1 and len(parts[real]) >= MIN_GROUPS:
        return within
    return within | {name: _Within(replace(within[name].side, groups=None), []) for name in sharing}


def _joined(given: Samples, within: Mapping[str, _Within], links: Links, labels: Mapping[str, np.ndarray]) -> Samples:
    """The samples with all their groups and pairs. Pairs that are not simply those of every model become groups."""
    grouped = {name for name, found in within.items() if found.layers}
    if not (grouped or links):
        return given
    real = given.reference_name
    sizes = {name: len(sample) for name, sample in given.named.items()}
    # A model that has collapsed must not take its partners with it.
    paired = [name for name in given.paired_names if given.paired == "all" or not within[name].may_have_collapsed]
    links = {(paired[0], other): Link.row_by_row(sizes[other]) for other in paired[1:]} | links
    linked = {name for pair in links for name in pair}
    are_rows = all(
        link.is_row_by_row(sizes[first]) and sizes[first] == sizes[second] for (first, second), link in links.items()
    )
    share_labels = not labels or all(np.array_equal(labels[first], labels[second]) for first, second in links)
    is_one_chain = linked >= set(given.models) and len(links) == len(linked) - 1
    are_plain_pairs = are_rows and share_labels and is_one_chain and linked.isdisjoint({*grouped, *given.groups})
    units = replace(given, paired=None).unit_ids
    ends = [(units[first][link.rows], units[second][link.partners]) for (first, second), link in links.items()]
    for name in grouped:
        for layer in within[name].layers:
            _, firsts, members = np.unique(layer.ids, return_index=True, return_inverse=True)
            ends.append((units[name], units[name][firsts[members]]))
    count = 1 + max(int(ids.max()) for ids in units.values())
    components = components_of(map(np.concatenate, zip(*ends, strict=True)), count).astype(np.int64)
    dependent = {*grouped, *given.groups, *(() if are_plain_pairs else linked)}
    samples = given.with_columns(groups={name: components[units[name]] for name in units if name in dependent})
    return replace(samples, paired=("all" if real in linked else "models") if are_plain_pairs else None)


def _shared_classes(sets: Sets[FeatureSet], given: Samples) -> dict[str, np.ndarray]:
    if given.moments or not all(images.labels for images in sets.all):
        return {}
    known = set(sets.reference.labels)
    labels = {name: spelled_as(known, images.labels) for name, images in sets.named.items()}
    are_alike = all(np.array_equal(labels[name], labels[given.paired_names[0]]) for name in given.paired_names)
    return (
        labels if are_alike and all(np.isin(of_rows, list(known)).mean() > 0.5 for of_rows in labels.values()) else {}
    )


def _differ_in_their_mix(labels: Mapping[str, np.ndarray]) -> bool:
    """If they do not, the whole sets are compared, which has far more power than small classes have."""
    owners = np.arange(len(labels)).repeat(list(map(len, labels.values())))
    counts = scipy.stats.contingency.crosstab(owners, np.concatenate(list(labels.values()))).count
    return bool(scipy.stats.chi2_contingency(counts).pvalue < _UNLIKE_MIXES)


def _fill_their_classes(samples: Samples, labels: Mapping[str, np.ndarray]) -> bool:
    """Whether most rows of every set are in classes that all the sets have enough of."""
    members = {name: rows_by_class(of_rows) for name, of_rows in labels.items()}
    filled = [
        label
        for label in members[samples.reference_name]
        if all(
            independent_count(samples, name, rows.get(label, np.empty(0, int))) >= MIN_CLASS_ROWS
            for name, rows in members.items()
        )
    ]
    return len(filled) > 1 and all(np.isin(of_rows, filled).mean() > 0.5 for of_rows in labels.values())


def _too_few(name: str, groups: np.ndarray) -> str:
    return (
        f"No winner is named, because the {len(groups):,} rows of {name} are worth only {effective_count(groups):.0f} "
        f"independent ones, and a test needs {MIN_GROUPS}. Give more prompts, clips or seeds."
    )


def _perhaps_copies(given: Samples, links: Links) -> dict[str, str]:
    """Nothing tells restorations from copies if they have no names, and a rival's rows are neither."""
    real = given.reference_name
    linked = {name for pair in links for name in pair}
    return {
        model: f"No winner is named, because the rows of {model} are nearly those of {real}, place by place. If they "
        'were made from those, pass paired="all" (--paired-reference), or name them alike. If not, they are copies.'
        for (model, other), link in links.items()
        if other == real and not link.by_name and link.likeness > _NEARLY_THE_SAME and set(given.models) - linked
    }
