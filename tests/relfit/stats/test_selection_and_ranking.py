import numpy as np
import pytest
import torch

import relfit
from relfit.core.entrance import two_models
from relfit.core.estimate import merged_pairs
from relfit.discrepancies import ume
from relfit.locations.selection import Candidates
from tests.helpers import assert_holds_level


@pytest.mark.parametrize("paired", [None, "models", "all"])
def test_greedy_steps_equal_recomputing_the_criterion(paired, rng):
    pool = rng.normal(size=(25, 2))
    columns = two_models(*(relfit.Gaussian(1)(rng.normal(shift, 1, (80, 2)), pool) for shift in (0.8, -0.3, 0)), paired)

    def statistic(chosen):
        p, q = ume.estimates(columns.map(lambda c: c[:, chosen])).values()
        return (p.value - q.value) / sum(each.rows.var() / len(each.rows) for each in merged_pairs(p - q)).sqrt()

    expected = []
    for _ in range(5):
        expected.append(max(set(range(25)) - set(expected), key=lambda index: statistic([*expected, index])))
    assert Candidates.of(columns).choose(5, 1, shortlist=None) == expected


@pytest.mark.parametrize("lacking", [(3, 6), (1, 0), (4, 9), (8, 5), (2, 7)])
@pytest.mark.usefixtures("without_findings")
def test_galleries_show_the_missing_digits(digits, lacking, rng):
    real, model = np.split(rng.permutation(5000), [2000])
    rows = {
        name: rng.permutation(model[digits.labels[model] != d])[:2000] for name, d in zip("pq", lacking, strict=True)
    }
    models = {name: digits.features[each] for name, each in rows.items()}
    galleries = relfit.compare(models, digits.features[real], tests="rel-ume", progress=False).exhibits.galleries
    for name, digit in zip("qp", lacking, strict=True):
        confirmed = [image for image in galleries[name].images if image.confirmed]
        labels = np.array([digits.labels[rows.get(image.set_name, real)[image.row]] for image in confirmed])
        assert len(confirmed) >= 5
        assert (labels == digit).mean() >= 0.9
        assert {image.other_model_makes for image, label in zip(confirmed, labels, strict=True) if label == digit} == {
            "too few"
        }


def test_selection_finds_what_a_model_invents(rng):
    p, q, reference, candidates = rng.normal(size=(4, 600, 2))
    p[:120] += 8
    candidates[:20] += 8
    found = relfit.select_locations(p, q, reference, candidates, count=4)
    assert all(index < 20 for index in found.indices)
    assert (found.confirmed, found.other_model_makes) == ([True] * 4, ["too many"] * 4)
    assert found.pvalue < 1e-4
    assert relfit.select_locations(q, p, reference, candidates, count=4, favor="p").indices == found.indices
    assert not any(relfit.select_locations(p, q, reference, candidates, count=4, favor="p").confirmed)


def test_selection_does_not_confirm_its_own_noise(digits, rng):
    found = [
        relfit.select_locations(*(rng.choice(digits.features, n) for n in (200, 200, 200, 60))) for _ in range(100)
    ]
    assert_holds_level(each.pvalue for each in found)
    assert_holds_level(min(each.pvalues) for each in found)


@pytest.mark.parametrize("metric", ["mmd", "kid", "fid", "ume"])
def test_ranking(metric, rng):
    shifts = {"far": 2, "good": 0, "near": 0.8, "also good": 0}
    ranking = relfit.rank(
        {n: rng.normal(s, 1, (300, 3)) for n, s in shifts.items()}, rng.normal(size=(300, 3)), metric=metric
    )
    assert ranking.order[2:] == ["near", "far"]
    assert set(ranking.best_set) == {"good", "also good"}
    assert [gap.confidence_interval.low > 0 for gap in ranking.gaps.values()] == [False, True, True]


def test_ranking_adjusts_for_all_pairs(rng):
    models, reference = {str(s): rng.normal(s, 1, (200, 2)) for s in (0, 0.3, 0.9)}, rng.normal(size=(200, 2))
    pairs = relfit.rank(models, reference, kernel=relfit.Gaussian(1)).pairs
    alone = [
        relfit.rel_mmd(models[p], models[q], reference, kernel=relfit.Gaussian(1), alpha=0.05 / 3) for p, q in pairs
    ]
    factors = [pair.pvalue / single.pvalue for pair, single in zip(pairs.values(), alone, strict=True)]
    assert sorted(factors) == pytest.approx([1, 2, 3])
    np.testing.assert_allclose([r.confidence_interval for r in pairs.values()], [r.confidence_interval for r in alone])


def test_six_equal_models_stay_in_the_best_set(digits, rng):
    model = digits.features[digits.labels != 3]
    rankings = (
        relfit.rank({str(i): rng.choice(model, 80) for i in range(6)}, rng.choice(digits.features, 80))
        for _ in range(150)
    )
    assert_holds_level(float(len(ranking.best_set) == 6) for ranking in rankings)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({"a": np.ones((30, 1))}, {}, "at least 2"),
        ([np.ones((30, 1))] * 2, {}, "got a list"),
        ({"a": np.ones((30, 1)), "b": torch.distributions.Normal(0, 1)}, {}, "one kind"),
        (dict.fromkeys("ab", np.ones((30, 1))), {"metric": "ksd"}, "metric must be"),
        (dict.fromkeys("ab", np.ones((30, 1))), {"metric": "fid", "kernel": relfit.IMQ()}, "takes no kernel"),
    ],
)
def test_bad_rankings(models, options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.rank(models, np.ones((30, 1)), **options)
