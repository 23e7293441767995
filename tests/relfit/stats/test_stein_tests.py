import numpy as np
import pytest
import torch

import relfit
from scripts.calibration.densities import TESTS
from scripts.problems import Heteroscedastic, Quadratic, ShiftedGaussian, autoregressive_chain
from tests.helpers import assert_holds_level

NORMAL = ShiftedGaussian(0, 1)


@pytest.mark.parametrize("name", TESTS)
@pytest.mark.usefixtures("short_climbs")
def test_level(name, rng):
    test, _ = TESTS[name]
    assert_holds_level(test(100, rng).pvalue for _ in range(40 if "optimised" in name else 200))


def test_a_chain_needs_the_wild_bootstrap(rng):
    chains = [autoregressive_chain(2000, 0.9, rng) for _ in range(100)]
    assert_holds_level(relfit.ksd_test(NORMAL, c, bootstrap="wild", n_resamples=99, rng=rng).pvalue for c in chains)
    assert relfit.ksd_test(NORMAL, 1.6 * autoregressive_chain(10_000, 0.9, rng), bootstrap="wild").rejected
    with pytest.warns(relfit.InputWarning, match="lag-1 autocorrelation"):
        as_independent = [
            relfit.ksd_test(NORMAL, chain[:300], bootstrap="multinomial", n_resamples=99) for chain in chains[:30]
        ]
    assert sum(result.rejected for result in as_independent) > 10


def test_a_chain_is_seen_and_sorted_rows_are_none(rng):
    chain, rows = autoregressive_chain(2000, 0.8, rng), np.sort(rng.normal(size=300))
    seen = relfit.ksd_test(NORMAL, chain)
    assert seen.pvalue == relfit.ksd_test(NORMAL, chain, bootstrap="wild").pvalue
    assert "tested as an MCMC chain" in seen.warnings[0]
    assert relfit.ksd_test(NORMAL, rows).pvalue == relfit.ksd_test(NORMAL, rows, bootstrap="multinomial").pvalue


def test_a_chain_that_has_not_moved_is_refused():
    with pytest.raises(relfit.InputError, match="Run it for longer"):
        relfit.ksd_test(NORMAL, np.repeat([0.0, 1.0], 200), bootstrap="wild")


@pytest.mark.parametrize(
    ("test", "options"),
    [
        (relfit.ksd_test, {}),
        (relfit.ksd_test, {"linear": True}),
        (relfit.fssd_test, {}),
        (relfit.fssd_test, {"optimize": False}),
    ],
)
def test_a_wrong_density_is_rejected(test, options, rng):
    result = test(ShiftedGaussian(1, 2), rng.normal(size=(600, 2)), **options)
    assert result.rejected
    assert not result.warnings


@pytest.mark.parametrize("test", [relfit.rel_ksd, relfit.rel_fssd])
def test_the_closer_density_wins(test, rng):
    far, near, x = ShiftedGaussian(1, 3), ShiftedGaussian(0.5, 3), rng.normal(size=(400, 3))
    assert (test(far, near, x).better, test(near, far, x).better) == ("q", "p")


@pytest.mark.parametrize("metric", ["mmd", "ksd", "fssd"])
def test_ranking_densities(metric, rng):
    models, x = {str(shift): ShiftedGaussian(shift, 2) for shift in (1, 0.5, 0.55)}, rng.normal(size=(400, 2))
    ranking = relfit.rank(models, x, metric=metric)
    assert (ranking.order, ranking.best_set) == (["0.5", "0.55", "1"], ["0.5"])
    if metric != "fssd":
        assert ranking.gaps["0.55"].stderr == pytest.approx(relfit.rel_ksd(models["0.55"], models["0.5"], x).stderr)


def test_relative_tests_warn_on_few_rows(rng):
    with pytest.warns(relfit.InputWarning, match="Only 49 rows"):
        relfit.rel_ksd(NORMAL, ShiftedGaussian(1, 1), rng.normal(size=49))
    assert not relfit.rel_ksd(NORMAL, ShiftedGaussian(1, 1), rng.normal(size=50)).warnings


def test_conditional_tests_find_the_fault(rng):
    problem = Heteroscedastic()
    x, y = problem.sample(600, rng)
    assert relfit.kcsd_test(problem, x, y).rejected
    found = relfit.fscd_test(problem, x, y, locations=1)
    assert found.rejected
    assert np.linalg.norm(found.locations[0] - 2 / 3) < 1.5
    assert relfit.rel_kcsd(problem, lambda x, y: -(y[:, 0] - x.sum(1)).square() / 2, x, y).better == "q"
    assert relfit.kcsd_test(Quadratic(), *Quadratic().sample(2000, rng), n_resamples=99).rejected


def test_relative_criteria_point_at_the_better_models_mode(rng):
    data = np.concatenate([rng.normal(-3, 1, (500, 1)), rng.normal(3, 1, (500, 1))])
    p, q, kernel = torch.distributions.Normal(-3, 1), torch.distributions.Normal(3, 1), relfit.Gaussian(1)
    by_shape = relfit.rel_fssd_criterion(p, q, data, kernel=kernel)
    assert by_shape(np.array([-3.0]))[0] < -0.1 < 0.1 < by_shape(np.array([3.0]))[0]
    by_mass = relfit.rel_ume_criterion(
        rng.normal(-3, 1, (800, 1)), rng.normal(3, 1, (800, 1)), data[350:], kernel=kernel
    )
    assert (by_mass(np.array([-3.0, 3.0])) > 0.1).all()
    grid, values = relfit.plot_criterion(by_shape).lines[0].get_data()
    np.testing.assert_allclose(values, by_shape(grid))


def test_the_conditional_criterion_peaks_where_the_model_fails(rng):
    x = rng.uniform(-3, 3, (900, 2))
    y = rng.normal(size=900) + 2 * (np.linalg.norm(x - [1.5, -1.5], axis=1) < 1)
    criterion = relfit.fscd_criterion(lambda x, y: -y[:, 0].square() / 2, x, y, kernel_x=relfit.Gaussian(0.7))
    assert np.linalg.norm(x[criterion(x).argmax()] - [1.5, -1.5]) < 1
    assert "FSCD" in relfit.plot_criterion(criterion).get_title()
    with pytest.raises(relfit.InputError, match="one or two dimensions"):
        relfit.plot_criterion(relfit.rel_ume_criterion(*rng.normal(size=(3, 30, 3))))


def test_several_chains_in_any_layout(rng):
    chains = np.stack([autoregressive_chain(600, 0.8, rng) for _ in range(4)]).reshape(4, 600, 1)
    one_after_another = relfit.ksd_test(NORMAL, chains.reshape(-1, 1), bootstrap="wild")
    assert relfit.ksd_test(relfit.Score(-chains), chains, bootstrap="wild") == one_after_another
    taking_turns = relfit.ksd_test(NORMAL, chains.swapaxes(0, 1), bootstrap="wild")
    assert (taking_turns.pvalue, "read as 4 chains" in taking_turns.warnings[0]) == (one_after_another.pvalue, True)
    assert relfit.ksd_test(NORMAL, chains.swapaxes(0, 1)).pvalue == one_after_another.pvalue


@pytest.mark.parametrize(
    "test", [relfit.kcsd_test, relfit.fscd_test, lambda model, x, y: relfit.rel_kcsd(model, model, x, y)]
)
def test_conditional_tests_warn_of_dependent_noise_and_not_of_a_trend(test, rng):
    x, model = np.linspace(-2, 2, 200), relfit.Score(lambda x, y: x - y)
    assert test(model, x, x + rng.normal(size=200)).warnings == ()
    assert "rows are correlated" in test(model, x, x + autoregressive_chain(200, 0.8, rng).ravel()).warnings[0]
