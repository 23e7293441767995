"""Realism and variety against plain loops, and against what real images get."""

import numpy as np
import pytest
import torch
from scipy.special import betaln, comb

from relfit.core.inference import interval_of
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle, dealt, largest_block
from relfit.discrepancies.balls import TRAITS, count_in_balls, no_better_than_real
from relfit.discrepancies.standings import Measurement
from relfit.exhibits.repeats import spread_in_groups
from tests.helpers import assert_holds_level


def as_samples(models, real, paired=None, **groups):
    return Sets(models, real, paired, columns={"groups": groups}).map(torch.from_numpy)


def shortfalls(models, real, paired=None, **groups):
    return count_in_balls(as_samples(models, real, paired, **groups), Shuffle(0)).shortfalls


def figures(model, real, **options):
    return [1 - float(each["model"].value) for each in shortfalls({"model": model}, real, **options).values()]


def inside_by_loops(model, real, neighbours):
    def gap(x, z):
        return np.sum((x - z) ** 2) / np.linalg.norm(x - real.mean(0)) / np.linalg.norm(z - real.mean(0))

    radii = [sorted(gap(x, z) for x in real)[neighbours] * (1 - 1 / len(real)) for z in real]
    return np.array([[gap(x, z) < radius for z, radius in zip(real, radii, strict=True)] for x in model])


def figures_by_hand(counts, samples, neighbours):
    """A ball's share of the data is beta (k, l − k), and its count binomial given that share."""
    held, rest = np.arange(samples + 1), len(counts) - neighbours
    chances = comb(samples, held) * np.exp(betaln(held + neighbours, samples - held + rest) - betaln(neighbours, rest))
    caps = 2 * samples * neighbours / len(counts), 1
    return np.array([np.minimum(counts, cap).mean() / (chances @ np.minimum(held, cap)) for cap in caps])


@pytest.mark.parametrize(("count", "neighbours"), [(60, 5), (30, 10)])
def test_the_figures_and_the_samples_influences(count, neighbours, rng):
    real, model = rng.normal(3, 1, (60, 4)), rng.normal(3.5, 0.7, (count, 4))
    inside = inside_by_loops(model, real, neighbours)
    whole = figures_by_hand(inside.sum(0), count, neighbours)
    assert (inside.sum(0) > 10).any()
    assert figures(model, real) == pytest.approx(whole)
    lost = np.array([whole - figures_by_hand(inside.sum(0) - row, count, neighbours) for row in inside])
    for index, each in enumerate(shortfalls({"model": model}, real).values()):
        expected = -count * (lost[:, index] - lost[:, index].mean())
        assert each["model"].influences["model"].rows.numpy() == pytest.approx(expected)


@pytest.mark.parametrize(("count", "real_count"), [(100, 100), (40, 400), (400, 100)])
def test_real_rows_get_one_whatever_the_sizes(count, real_count, rng):
    found = [figures(rng.normal(size=(count, 6)), rng.normal(size=(real_count, 6))) for _ in range(60)]
    assert np.mean(found, 0) == pytest.approx([1, 1], abs=0.025)


def test_the_standard_error_covers_the_luck_of_the_reference(rng):
    """With many samples and few real rows, nearly all the noise is the reference's."""
    model = rng.normal(0.6, 1, (2000, 3))
    found = [shortfalls({"model": model}, rng.normal(size=(100, 3))) for _ in range(40)]
    for trait in TRAITS:
        estimates = [each[trait]["model"] for each in found]
        reach = np.mean([np.diff(interval_of(each, 0.32)) / 2 for each in estimates])
        assert 0.85 < reach / np.std([float(each.value) for each in estimates]) < 1.8


def test_junk_costs_realism_and_a_missing_kind_variety(rng):
    centres = 6 * np.eye(8)
    real, junk, narrow = (centres[rng.integers(kinds, size=800)] + rng.normal(size=(800, 8)) for kinds in (8, 8, 6))
    junk[:200] = -centres[0] - centres[1] + rng.normal(size=(200, 8))
    assert figures(junk, real) == pytest.approx([0.78, 0.96], abs=0.05)
    assert figures(narrow, real) == pytest.approx([0.92, 0.75], abs=0.05)


def test_samples_near_the_middle_of_everything_are_not_realistic(rng):
    """By plain distances they are the nearest neighbours of every real row."""
    assert max(figures(0.3 * rng.normal(size=(200, 50)), rng.normal(size=(200, 50)))) < 0.05


def test_a_shift_or_a_scale_of_all_the_features_changes_nothing(rng):
    model, real = rng.normal(size=(2, 80, 5))
    assert figures(1e3 * model + 7, 1e3 * real + 7) == pytest.approx(figures(model, real))


def test_blocks_give_what_one_block_of_their_size_gives(rng, monkeypatch):
    model, real = rng.normal(0.5, 1, (2000, 4)), rng.normal(size=(3000, 4))
    one = np.mean([figures(*each) for each in zip(np.split(model, 20), np.split(real[:2000], 20), strict=True)], 0)
    monkeypatch.setattr("relfit.discrepancies.balls.BLOCK_ROWS", 100)
    assert figures(model, real) == pytest.approx(one, abs=0.03)


def test_a_groups_rows_go_to_different_blocks(rng):
    groups = rng.permutation(np.arange(120) // 4)
    samples = as_samples({"model": np.zeros((120, 1))}, np.zeros((30, 1)), model=groups)
    blocks = dealt(samples, "model", largest_block(samples, "model", 1000), Shuffle(0))
    assert np.sort(groups[blocks]).tolist() == [list(range(30))] * 4
    assert sorted(blocks.flat) == list(range(120))


def test_a_sample_earns_nothing_from_its_own_target(rng):
    """Each row of `model` is its real partner, and there is no other real row near it."""
    real = rng.normal(size=(200, 40))
    real[:100] += 30 * np.eye(40)[0]
    aimed = real.copy()
    aimed[:100] = real[0] + 50 * np.eye(40)[1]
    plain, paired = (figures(aimed, real, paired=each)[0] for each in (None, "all"))
    assert paired < plain - 0.05


def test_a_lead_that_comes_from_leaving_out_the_targets_is_in_doubt(rng):
    """On a fixed list of prompts, the samples that were aimed at a ball would count for it."""
    real = rng.normal(size=(200, 10))
    models = {"aimed": real + 0.05 * rng.normal(size=real.shape), "deaf": rng.normal(size=real.shape)}
    left_out, kept = (shortfalls(models, real, paired)["realism"] for paired in ("all", "models"))
    for name in models:
        assert float(left_out[name].value - left_out[name].bias_doubt) == pytest.approx(float(kept[name].value))
    doubt = float(left_out["aimed"].bias_doubt - left_out["deaf"].bias_doubt)
    assert Measurement(left_out).compare("aimed", "deaf", Level(0.05)).stderr > doubt / 1.645 > 0


def test_figures_above_one_tie(rng):
    real = rng.normal(size=(500, 20))
    models = {"typical": real + 0.1 * rng.normal(size=real.shape), "right": rng.normal(size=real.shape)}
    found = shortfalls(models, real)["realism"]
    assert Measurement(found).compare("typical", "right", Level(0.05)).better == "p"
    assert no_better_than_real(found).compare("typical", "right", Level(0.05)).better is None


@pytest.mark.parametrize("trait", TRAITS)
@pytest.mark.parametrize("size", [1, 4])
def test_the_level_holds_for_models_that_err_in_opposite_ways(trait, size, rng):
    def pvalue():
        ids = np.arange(20 * size) // size
        models = {name: rng.normal(shift, 1, (20, 3))[ids] for name, shift in (("p", 0.6), ("q", -0.6))}
        groups = {"p": ids, "q": ids + 20} if size > 1 else {}
        found = shortfalls(models, rng.normal(size=(40, 3)), **groups)[trait]
        return no_better_than_real(found).compare("p", "q", Level(0.05)).pvalue

    assert_holds_level(pvalue() for _ in range(200))


def test_a_figure_that_rests_on_a_few_samples_gets_a_wider_berth(rng):
    real, few, right = rng.normal(size=(3, 200, 4))
    few[3:] += 30
    found = shortfalls({"few": few, "right": right}, real)["variety"]
    plain, careful = (
        each.compare("few", "right", Level(0.05)) for each in (Measurement(found), no_better_than_real(found))
    )
    assert (plain.difference > 0, careful.stderr > 1.5 * plain.stderr) == (True, True)


def test_the_spread_within_a_prompt_is_the_mean_distance_of_its_pairs(rng):
    """All the real rows are 2 apart. One prompt has three images, and the last only one."""
    ids = np.array([0, *(np.arange(23) // 2)])
    model = np.zeros((24, 30))
    model[:, 0] = [0, 1, 4, *np.tile([0, 3], 10), 9]
    rated = spread_in_groups(as_samples({"model": model}, 2**0.5 * np.eye(30), model=ids), Shuffle(0))["model"]
    assert rated.values == pytest.approx([(1 + 4 + 3) / 3 / 2, *[3 / 2] * 10])
