"""Every p-value that a report shows comes from held-out rows, and is adjusted for the others beside it."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.nn.functional import normalize

import relfit
from feature_extractors import FeatureSet
from relfit.core.entrance import two_models
from relfit.core.level import Level, holm
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle, split_rows
from relfit.exhibits.galleries import (
    Pool,
    compare_classes,
    find_exhibits,
    find_galleries,
    gallery_kernel,
    location_pvalue,
)
from relfit.locations.geometry import Geometry
from relfit.locations.selection import rel_ume_of_columns
from relfit.locations.subjects import climbed, first_at_same_place, pick_varied


@pytest.fixture
def samples(rng):
    return rng.normal((0.6, 0), 1, (300, 2)), rng.normal((0, 0.5), 1, (300, 2)), rng.normal(size=(300, 2))


@pytest.mark.parametrize("pairs", [1, 3])
def test_galleries(samples, pairs, monkeypatch):
    monkeypatch.setattr("relfit.locations.subjects._STEPS", 1)  # so that locations come close without coinciding
    checked = two_models(*samples, None).map(normalize)
    monkeypatch.setattr(Pool, "bears_out", lambda self, name, rows, worse: np.ones(len(rows), bool))
    pool, split = Pool.drawn(checked, Shuffle(0)), split_rows(checked, 0.3, Shuffle(0), 300)
    training, test = map(checked.take, split)
    assert set(pool.rows["p"]) == set(pool.rows["q"]) == set(Shuffle(0).order(300)[:90])
    galleries = find_galleries(checked.map(FeatureSet), checked, split, pool, Level(0.05).divided(pairs))
    rows = torch.cat(training.all)
    centres = normalize(rows[(rows @ rows.T).argsort(1)[:, -2:]].mean(1))
    kernel = relfit.Gaussian().fitted(*training.all).scaled(0.34 * (1000 / 90) ** 0.25)
    picks, raw, weights, claims = pick_varied(training, centres, 10, kernel), [], [], {}
    for better, worse in ("pq", "qp"):
        indices, too_many, strengths = picks[better]
        locations = climbed(centres[indices], too_many, training.of_models([worse, better]), kernel)
        places = np.array(first_at_same_place(locations, too_many, kernel))
        ordered, locations = test.of_models([worse, better]), locations[places]
        whole = relfit.rel_ume(*ordered.all, locations=locations, kernel=kernel, alternative="greater")
        assert galleries[better].pvalue == pytest.approx(min(1, 2 * pairs * whole.pvalue))
        columns = ordered.map(partial(kernel.columns, locations=locations))
        _, firsts, claim_of_image = np.unique(places, return_index=True, return_inverse=True)
        claims[better] = len(raw) + claim_of_image
        raw += [pairs * location_pvalue(columns, j, 1 if too_many[j] else -1, Level(0.05)) for j in firsts]
        weights += [*np.bincount(claim_of_image, np.exp(4 * np.minimum(strengths, 5)) * ([60] + [1] * 9))]
    assert 2 < len(raw) < 20
    for name, gallery in galleries.items():
        pvalues = np.array(holm(raw, weights))[claims[name]]
        assert [image.pvalue for image in gallery.images] == pytest.approx(sorted(pvalues))
        assert [image.confirmed for image in gallery.images] == [pvalue <= 0.05 for pvalue in sorted(pvalues)]


@pytest.mark.parametrize("groups", [{}, dict.fromkeys(["p", "q", "reference"], np.arange(300) // 3)])
def test_each_half_picks_for_the_other_and_each_model_keeps_its_better_gallery(samples, groups, monkeypatch):
    tried = []

    def recorded(sets, points, split, pool, level):
        galleries = find_galleries(sets, points, split, pool, level)
        rows = [set(torch.cat(points.take(side).all)[:, 0].tolist()) for side in split]
        tried.append((galleries, level.per_claim, rows))
        return galleries

    monkeypatch.setattr("relfit.exhibits.galleries.find_galleries", recorded)
    monkeypatch.setattr("relfit.exhibits.galleries.viewed", lambda samples, rows: samples)
    p, q, real = samples  # the faults are doubled, so that half of the rows show both
    checked = two_models(p + np.array([0.6, 0]), q + np.array([0, 0.5]), real, None).map(normalize)
    checked = checked.with_columns(groups=groups)
    kept = find_exhibits(checked.map(FeatureSet), checked, Level(0.05), Shuffle(0)).galleries
    galleries, levels, rows = zip(*tried, strict=True)
    assert (levels, rows[0]) == ((0.025, 0.025), rows[1][::-1])
    assert not set.intersection(*rows[0])
    assert len(set.union(*rows[0])) == 900
    for name, gallery in kept.items():
        assert gallery.merit == max(each[name].merit for each in galleries) > min(e[name].merit for e in galleries)


@pytest.mark.parametrize(("of_p", "of_q", "statistic"), [(9, 5, 4 / 2**0.5), (9, -5, 4 / 6**0.5), (-9, 0, -9 / 2**0.5)])
def test_one_image_needs_p_further_off_than_q_on_either_side(of_p, of_q, statistic):
    """Each mean has a standard error of 1."""
    unit = torch.tensor([[-1.0], [1]], dtype=torch.float64)
    columns = Sets({"p": of_p + unit, "q": of_q + unit}, unit)
    assert location_pvalue(columns, 0, 1, Level(0.05)) == pytest.approx(norm.sf(statistic))


def test_a_reference_with_few_rows_near_an_image_is_allowed_its_skew():
    """Twice the reference's mean has a standard error of 2 and a skewness of 1 / √3, and the claim is of 1."""
    rare, flat = torch.tensor([[0.0], [0], [0], [4]]), torch.ones(4, 1)
    pvalue = location_pvalue(Sets({"p": 0 * flat, "q": flat}, rare), 0, -1, Level(0.05))
    assert pvalue == pytest.approx(norm.sf(0.5 + 0.5**2 / 3**0.5 / 3))
    # With the claim turned round, the same tail counts against it.
    assert location_pvalue(Sets({"p": 2 * flat, "q": flat}, rare), 0, 1, Level(0.05)) > norm.sf(0.5)


def test_a_small_reference_that_has_no_row_near_an_image_proves_little():
    """P has a fifth of its rows there, and Q none. A tenth, midway, would often leave none among 10 real rows."""
    p = (torch.arange(1000) < 200).double()[:, None]
    columns, level = Sets({"p": p, "q": 0 * p}, 0 * p[:10]), Level(0.05)
    stderr = float(p.var() / 1000 + 4 * (p.var() / 2) * (1000 / 1010) / 10) ** 0.5
    assert location_pvalue(columns, 0, 1, level) == pytest.approx(norm.sf(0.2 / stderr))
    assert rel_ume_of_columns(columns, [0], level).stderr == pytest.approx(0.2 * stderr, rel=0.01)


def test_a_location_climbs_the_difference_of_the_roots_of_the_kernel_means(rng):
    p, q, real, location = (normalize(torch.tensor(rng.normal(size=(count, 3)))) for count in (30, 20, 40, 1))
    found = climbed(location, [False], Sets({"p": p, "q": q}, real), relfit.Gaussian(1))

    def gap(at):
        return (torch.cat([q, real]) @ at.T).exp().mean().sqrt() - (p @ at.T).exp().mean().sqrt()

    for _ in range(6):
        location = normalize(location + normalize(torch.func.grad(gap)(location)))
    assert found.numpy() == pytest.approx(location.numpy())


@pytest.mark.parametrize(("group_size", "factor"), [(1, 0.34), (8, 0.34 * 2**0.5)])
def test_the_kernel_widens_under_a_thousand_independent_rows(rng, group_size, factor):
    checked = two_models(*rng.normal(size=(3, 2000, 3)), None).with_columns(groups={"p": np.arange(2000) // group_size})
    median = relfit.Gaussian().fitted(*checked.all).bandwidth
    assert gallery_kernel(checked).bandwidth == pytest.approx(factor * median)


def test_locations_are_one_claim_if_they_are_close_and_of_the_same_kind():
    """The kernel is 0.92 at a distance of 0.4, and 0.88 at 0.5."""
    locations, too_many = torch.tensor([[0.0], [0.4], [-0.5], [0], [0.1]]), [False, False, False, True, True]
    assert first_at_same_place(locations, too_many, relfit.Gaussian(1)) == [0, 0, 2, 3, 3]


def test_weighted_holm():
    """The heavy test goes first and needs 3/4 of alpha; the light one then has all of it."""
    assert holm([0.02, 0.03], [1, 3]) == pytest.approx([0.04, 0.04])
    assert holm([0.001, 0.03], [1, 3]) == pytest.approx([0.004, 0.03])


def test_the_top_two_of_three_are_adjusted_for_the_three_pairs(samples, monkeypatch):
    # One split: of two, the level decides which is shown.
    monkeypatch.setattr("relfit.exhibits.galleries._ONE_SPLIT_FROM", 0)
    p, q, real = samples
    reference = FeatureSet(real, [f"{'right' if x > 0 else 'left'}/{row}" for row, x in enumerate(real[:, 0])])
    three = relfit.compare({"p": p, "q": q, "far": p + 9}, reference, tests="mmd", paired=False)
    two = relfit.compare({name: {"p": p, "q": q}[name] for name in three.pair}, reference, tests="mmd")
    for kind in ("galleries", "classes"):
        adjusted, plain = ([each.pvalue for each in getattr(c.exhibits, kind).values()] for c in (three, two))
        assert adjusted == pytest.approx(np.minimum(1, 3 * np.array(plain)))


@pytest.mark.parametrize("paired", [None, "all"])
def test_classes(samples, paired):
    checked, labels = two_models(*samples, paired), np.where(samples[2][:, 0] > 0, "right", "left")
    found = compare_classes(checked, labels.tolist(), Level(0.05), Shuffle(0))
    held_out, rest = np.split(Shuffle(0).order(300), [60])
    points = checked.map(Geometry.fitted(checked.reference[held_out]))
    samples = points.all
    p, q = (sample[rest] if paired else sample for sample in samples[:2])
    options = {"kernel": relfit.Gaussian().fitted(*samples).scaled(0.35), "paired": paired}
    alone = [
        relfit.rel_ume(p, q, samples[2][rest], locations=samples[2][held_out[labels[held_out] == label]], **options)
        for label in found
    ]
    assert [test.statistic for test in found.values()] == pytest.approx([test.statistic for test in alone])
    assert [test.pvalue for test in found.values()] == pytest.approx(holm([test.pvalue for test in alone]))
