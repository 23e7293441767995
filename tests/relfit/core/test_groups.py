"""Rows that share a prompt: the estimates against dense sums, the splits, and the warning."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import t as student

import relfit
from relfit.core import tiles
from relfit.core.entrance import two_models
from relfit.core.estimate import DistanceReading, standard_error, variance_at_null
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle, halves, hold_out, split_rows, split_samples, thinned
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from relfit.exhibits.shares import Count, Counts, count_parts
from tests.helpers import assert_holds_level, by_hand

KERNEL = relfit.Gaussian(1.5)
TESTS = [relfit.rel_mmd, relfit.rel_kid, relfit.rel_fid, relfit.rel_ume]


def dense(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / 2 / 1.5**2)


def prompted(prompts, sizes, rng, shift=0.5):
    rows = prompts.repeat(sizes, 0)
    return rows + 0.4 * rng.normal(size=rows.shape) + shift


@pytest.fixture
def shared(rng):
    """Three sets over 60 prompts of uneven sizes, with their groups."""
    prompts, sizes = rng.normal(size=(60, 2)), rng.integers(1, 4, (3, 60))
    sets = [prompted(prompts, each, rng, shift) for each, shift in zip(sizes, (0.8, 0.3, 0), strict=True)]
    return sets, {name: np.arange(60).repeat(each) for name, each in zip(("p", "q", "reference"), sizes, strict=True)}


def test_pairs_within_a_group_are_left_out_and_the_variance_is_over_groups(shared, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 37)
    (p, q, real), groups = shared

    def mean_and_totals(x, y, of_x, of_y):
        """Each group's pull on a mean over the pairs of different groups."""
        apart = of_x[:, None] != of_y
        mean = dense(x, y)[apart].mean()
        pulls = (dense(x, y) - mean) * apart / apart.sum()
        return mean, [
            np.bincount(g, pull) / np.sqrt(1 - np.bincount(g) / len(g))
            for g, pull in [(of_x, pulls.sum(1)), (of_y, pulls.sum(0))]
        ]

    difference, totals = 0, 0
    for sign, model, own in [(1, p, groups["p"]), (-1, q, groups["q"])]:
        for factor, other, theirs in [(1, model, own), (-2, real, groups["reference"])]:
            mean, parts = mean_and_totals(model, other, own, theirs)
            difference, totals = difference + sign * factor * mean, totals + sign * factor * sum(parts)
    found = measure(two_models(p, q, real, None, groups), ["mmd"], MeasureOptions(Shuffle(0), KERNEL))["mmd"].estimates
    contrast = found["p"] - found["q"]
    assert float(contrast.value + contrast.readings[DistanceReading.SAMPLED]) == pytest.approx(difference)
    assert relfit.rel_mmd(p, q, real, groups=groups, kernel=KERNEL).stderr ** 2 == pytest.approx((totals**2).sum())


def test_few_groups_get_students_t(rng):
    p, q, real = rng.normal(size=(3, 48, 2))
    result = relfit.rel_mmd(p + 0.5, q, real, groups={"p": np.arange(48) // 4})
    assert result.degrees_of_freedom == 11
    low, high = sorted([result.difference, relfit.rel_mmd(p + 0.5, q, real).difference])  # the two readings
    assert result.pvalue == pytest.approx(2 * student.sf(low / result.stderr, 11))
    reach = student.ppf(0.975, 11) * result.stderr
    assert result.confidence_interval == pytest.approx((low - reach, high + reach))


@pytest.mark.parametrize("paired", ["models", "all"])
@pytest.mark.parametrize(
    "test", [relfit.rel_mmd, lambda *sets, **options: relfit.rel_ume(*sets, locations=np.eye(2), **options)]
)
def test_pairs_are_groups_of_one_row_from_each_set(test, paired, rng):
    real = rng.normal(size=(50, 2))
    p, q = real + rng.normal(0.5, 0.3, (2, 50, 2))
    groups = dict.fromkeys(["p", "q", "reference"][: 2 + (paired == "all")], np.arange(50))
    by_pairs, by_groups = test(p, q, real, paired=paired), test(p, q, real, groups=groups)
    assert (by_groups.difference, by_groups.stderr) == pytest.approx((by_pairs.difference, by_pairs.stderr))


def test_pairs_join_the_groups_of_their_partners(shared):
    (p, _, real), groups = shared
    joined = relfit.rel_mmd(p, 0.9 * p, real, paired="models", groups={"p": groups["p"]})
    assert joined == relfit.rel_mmd(p, 0.9 * p, real, groups={"p": groups["p"], "q": groups["p"].astype(str)})


def test_with_groups_the_second_order_term_is_a_floor_and_is_not_taken_out():
    for second_order, variance in [(0.25, 2), (3.0, 6)]:
        p, q = (by_hand(0, second_order=second_order, units=torch.arange(2) + start) for start in (0, 2))
        assert standard_error(p - q) ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("test", TESTS[:2])
def test_level_with_ten_images_for_a_prompt(test, rng):
    groups = {"p": np.arange(200) // 10, "q": 20 + np.arange(200) // 10}
    draws = [
        [*(prompted(rng.normal(size=(20, 2)), 10, rng) for _ in "pq"), rng.normal(size=(60, 2))] for _ in range(80)
    ]
    assert_holds_level(test(*sets, groups=groups).pvalue for sets in draws)
    ignoring = [test(*sets) for sets in draws[:30]]
    assert sum(result.better is not None for result in ignoring) >= 8
    assert all("with groups" in result.warnings[0] for result in ignoring)


@pytest.mark.parametrize("test", TESTS)
def test_every_test_takes_groups(test, rng):
    p, q = (prompted(rng.normal(size=(100, 2)), 3, rng, shift) for shift in (2, 0))
    groups = {"p": np.arange(300) // 3, "q": [f"prompt {row // 3}" for row in range(300)]}
    grouped, plain = (test(p, q, rng.normal(size=(300, 2)), groups=each) for each in (groups, None))
    assert (grouped.better, grouped.warnings, grouped.degrees_of_freedom < 100 < plain.degrees_of_freedom) == (
        "q",
        (),
        True,
    )


def test_no_group_is_on_both_sides_of_a_split(shared):
    sets, groups = shared
    samples = two_models(*sets, None, groups)
    for first, second in (split_rows(samples, 0.4, Shuffle(0), 30), halves(samples, Shuffle(0))):
        sides = [{group for name, rows in side.items() for group in groups[name][rows]} for side in (first, second)]
        assert sides[0].isdisjoint(sides[1])
        assert min(map(len, sides)) >= 10
    rest = hold_out(samples, {"reference": 7}, Shuffle(0))
    assert [len(np.unique(each)) for each in rest.groups.values()] == [53] * 3


def test_a_group_counts_as_one_row_in_a_share():
    hits = np.arange(400) < 80
    _, in_tens = count_parts({"model": hits, "reference": np.arange(100) < 5}, {"model": np.arange(400) // 10})
    as_groups = Counts(Count(8, 40), Count(5, 100))
    assert in_tens.pvalue("too many") == as_groups.pvalue("too many")
    assert in_tens.model.interval(0.05) == pytest.approx(as_groups.model.interval(0.05))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"p": np.arange(59)}, "p has 60 rows, but 59 groups"),
        ({"model": np.arange(60)}, "names 'model', but the sets are called 'p', 'q', 'reference'"),
        (np.arange(60), "must be a dict"),
        ({"p": np.arange(60) // 10}, "fall into 6 groups. A test needs at least 10"),
        ({"p": np.maximum(np.arange(60), 40)}, "20 groups, and their uneven sizes"),
        ({"p": [None] * 60}, "missing"),
        ({"p": np.ones((60, 2))}, "must be a list or a vector"),
    ],
)
def test_bad_groups(groups, message, rng):
    with pytest.raises(relfit.InputError, match=message):
        relfit.rel_mmd(*rng.normal(size=(3, 60, 2)), groups=groups)


def test_groups_steepen_the_variances_slope_as_they_raise_the_variance():
    """Two equal rows of a group are worth one, so the slope doubles."""
    influence, groups = torch.tensor([1.0, -1.0], dtype=float).repeat_interleave(50), torch.arange(100) // 2
    none = torch.zeros(100, dtype=float)
    difference = by_hand(1, influence, none, slope=0.01, units=groups) - by_hand(1.5, none, none)
    assert variance_at_null(difference) == pytest.approx(1 / 49 + 0.5 * 0.01 * 99 / 49)


@pytest.mark.parametrize("sizes", [(10, 2, 4), (2, 10, 4), (2, 4, 10)])
def test_the_set_with_the_fewest_groups_gives_the_degrees_of_freedom(sizes, rng):
    groups = {name: np.arange(120) // size for name, size in zip(("p", "q", "reference"), sizes, strict=True)}
    assert relfit.rel_mmd(*rng.normal(size=(3, 120, 2)), groups=groups).degrees_of_freedom == 11


def test_any_column_follows_its_rows(shared):
    sets, _ = shared
    samples = two_models(*sets, None).with_columns(first={"p": sets[0][:, 0], "q": sets[1][:, 0]})
    for part in [*split_samples(samples, 0.4, Shuffle(0), most=30), hold_out(samples, {"q": 7}, Shuffle(0))]:
        ((name, column),) = part.of_models(["q"]).columns["first"].items()
        assert (name, column.tolist()) == ("q", part.models["q"][:, 0].tolist())


@pytest.mark.parametrize("seed", range(5))
def test_a_split_of_a_few_huge_groups_takes_some_rows_of_many(seed):
    groups = np.arange(50).repeat(400)
    samples = Sets({}, torch.zeros(len(groups), 1), columns={"groups": {"reference": groups}})
    training, test = (groups[each["reference"]] for each in split_rows(samples, 0.5, Shuffle(seed), 300))
    assert (len(training), len(set(training)) >= 15, set(training) & set(test)) == (300, True, set())
    assert len(test) == 400 * (50 - len(set(training)))


def test_ten_nearly_even_groups_are_ten(rng):
    p, q, real = rng.normal(size=(3, 201, 2))
    assert relfit.rel_mmd(p + 3, q, real, groups={"p": np.arange(201) % 10}).better == "q"
    with pytest.raises(relfit.InputError, match=r"10 groups, and their uneven sizes make them worth 3\.1"):
        relfit.rel_mmd(p, q, real, groups={"p": np.minimum(np.arange(201) // 10, 9)})


@pytest.mark.parametrize("size", [1, 4])
def test_thinning_gives_every_row_the_same_chance(size):
    sizes = np.tile([1, 3, 6, 12], 2000)
    groups = np.arange(len(sizes)).repeat(sizes)
    is_kept = thinned(groups, size, Shuffle(0))
    rows_kept = np.bincount(sizes[groups], is_kept * np.minimum(1, size / sizes[groups]))[[1, 3, 6, 12]]
    assert rows_kept / (2000 * np.array([1, 3, 6, 12])) == pytest.approx(size / 12, rel=0.2)


def test_even_groups_and_a_few_repeated_captions_are_not_thinned():
    for groups in (np.arange(900) // 3, np.concatenate([np.arange(1000), np.arange(8)])):
        assert thinned(groups, 1, Shuffle(0)).all()
