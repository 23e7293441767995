"""A test that chooses where to look must not test the rows that it chose on.

Each is run again with its choice given, on the held-out rows alone, and must give the same result.
"""

import numpy as np
import pytest

import relfit
from relfit.core.level import holm
from relfit.core.splits import Shuffle

NEAR, FAR = (relfit.Score(lambda at, mean=mean: mean - at) for mean in (0.1, 0.5))


@pytest.fixture
def samples(rng):
    return rng.normal(0.5, 1, (200, 2)), rng.normal(0.1, 1, (200, 2)), rng.normal(size=(200, 2))


def held_out(sample, trained):
    return sample[Shuffle(0).order(len(sample))[trained:]]


def figures(result):
    return pytest.approx((result.statistic, result.pvalue))


def test_optimised_rel_ume(samples):
    found = relfit.rel_ume(*samples, locations=2)
    again = relfit.rel_ume(*(held_out(s, 40) for s in samples), locations=found.locations, kernel=found.kernel)
    assert (found.statistic, found.pvalue) == figures(again)


def test_optimised_rel_fssd(samples):
    found = relfit.rel_fssd(FAR, NEAR, samples[2], locations=2)
    again = relfit.rel_fssd(FAR, NEAR, held_out(samples[2], 40), locations=found.locations, kernel=found.kernel)
    assert (found.statistic, found.pvalue) == figures(again)


def test_optimised_fssd(samples):
    found = relfit.fssd_test(FAR, samples[2], locations=2)
    again = relfit.fssd_test(FAR, held_out(samples[2], 40), locations=found.locations, kernel=found.kernel)
    assert (found.count, found.statistic) == (160, pytest.approx(again.statistic))


def test_optimised_fscd(samples):
    model, on_y = relfit.Score(lambda x, y: x - y), relfit.Gaussian(1)
    found = relfit.fscd_test(model, *samples[:2], locations=2, kernel_y=on_y)
    rest = (held_out(sample, 60) for sample in samples[:2])
    again = relfit.fscd_test(model, *rest, locations=found.locations, kernel_x=found.kernel, kernel_y=on_y)
    assert (found.count, found.statistic) == (140, pytest.approx(again.statistic))


def test_the_tested_rows_have_no_say_in_the_choice(samples):
    def moved(sample):
        changed = sample.copy()
        changed[Shuffle(0).order(200)[60:]] += 1
        return changed

    for choose in [
        lambda p, q, real: relfit.rel_ume(p, q, real, locations=2),
        lambda p, q, real: relfit.fssd_test(FAR, real, locations=2),
        lambda p, q, real: relfit.fscd_test(relfit.Score(lambda x, y: x - y), p, q, locations=2),
        lambda p, q, real: relfit.select_locations(p, q, real, samples[0][:30] + 0.1, count=3),
    ]:
        np.testing.assert_array_equal(choose(*samples).locations, choose(*map(moved, samples)).locations)


@pytest.mark.parametrize("paired", [None, "models", "all"])
def test_random_locations_leave_the_reference(samples, paired):
    found = relfit.rel_ume(*samples, locations=10, optimize=False, paired=paired)
    kept = ~np.isin(samples[2][:, 0], found.locations[:, 0])
    assert kept.sum() == 190
    p, q = (sample[kept] if paired == "all" else sample for sample in samples[:2])
    again = relfit.rel_ume(p, q, samples[2][kept], locations=found.locations, kernel=found.kernel, paired=paired)
    assert (found.statistic, found.pvalue) == figures(again)


@pytest.mark.parametrize(("favor", "alternative"), [("q", "greater"), ("p", "less")])
def test_selected_locations_are_tested_on_the_rest_and_adjusted(samples, favor, alternative, rng):
    found = relfit.select_locations(*samples, rng.normal(size=(40, 2)), count=4, favor=favor)

    def pvalue(locations):
        rest = (held_out(sample, 60) for sample in samples)
        return relfit.rel_ume(*rest, locations=locations, kernel=found.kernel, alternative=alternative).pvalue

    assert found.pvalue == pytest.approx(pvalue(found.locations))
    assert found.pvalues == pytest.approx(holm([pvalue(location[None]) for location in found.locations]))


def test_each_alternative_optimises_its_own_way(rng):
    """P is right on the left, and Q on the right."""
    left, right = rng.normal(-3, 1, (3, 300, 1)), rng.normal(3, 1, (3, 300, 1))
    real = np.concatenate([left[0], right[0]])
    p, q = np.concatenate([left[1], right[1] + 3]), np.concatenate([left[2] - 3, right[2]])
    densities = [relfit.Score(lambda at, mean=mean: mean - at) for mean in (-3, 3)]
    for test, models in [(relfit.rel_ume, (p, q)), (relfit.rel_fssd, densities)]:
        for alternative, winner, side in [("greater", "q", 1), ("less", "p", -1)]:
            result = test(*models, real, locations=1, alternative=alternative)
            assert (result.better, np.sign(result.locations[0, 0])) == (winner, side)
