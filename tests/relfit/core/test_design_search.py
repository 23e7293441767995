"""The groups, pairs and classes that are found without a flag."""

import numpy as np
import pytest
import torch

import relfit
from feature_extractors import FeatureSet
from relfit.core.dependence import directions, groups_in_order
from relfit.core.twins import duplicates, follow_the_order, twin_chains

pytestmark = pytest.mark.usefixtures("without_exhibits")


def alike(ids, rng, share=0.6, width=32):
    """Rows with one id have that share of their variance in common."""
    _, ids = np.unique(ids, return_inverse=True)
    common, own = rng.normal(size=(ids.max() + 1, width))[ids], rng.normal(size=(len(ids), width))
    return share**0.5 * common + (1 - share) ** 0.5 * own


def compared(p, q, real, **options):
    return relfit.compare({"p": p, "q": q}, real, tests="mmd", progress=False, **options)


def same_test(first, second):
    return first.test.statistic == pytest.approx(second.test.statistic, rel=1e-4)


ROWS = np.arange(240)
LAYOUTS = {
    "runs": (ROWS // 8, 0.4, "order"),
    "rounds": (ROWS % 30, 0.4, "order"),
    "long clips": (np.arange(600) // 30, 0.97, "order"),
    "shuffled frames": (np.random.default_rng(0).permutation(ROWS // 8), 0.97, "twins"),
    "one seed": (ROWS % 30, 1, "duplicates"),
    "one seed, shuffled": (np.random.default_rng(0).permutation(ROWS % 30), 1, "duplicates"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_found_groups_give_the_test_of_declared_ones(layout, rng):
    ids, share, origin = LAYOUTS[layout]
    p, q, real = alike(ids, rng, share) + 0.2, *rng.normal(size=(2, 300, 32))
    found = compared(p, q, real)
    assert (found.design.groups, found.design.origins) == ({"p": ids.max() + 1}, {"p": origin})
    assert (found.design.found, found.design.paired) == (["groups"], None)
    assert same_test(found, compared(p, q, real, groups={"p": ids}))
    assert found.repeaters == (["p"] if origin == "twins" else [])
    assert not any("duplicates" in warning for warning in found.warnings)


def test_runs_of_uneven_lengths_are_cut_where_they_end(rng):
    ids = np.arange(60).repeat(rng.integers(2, 9, 60))
    found = groups_in_order(directions(torch.tensor(alike(ids, rng, width=64)), ()), may_be_few=False)
    assert np.mean((np.diff(found) > 0) == (np.diff(ids) > 0)) > 0.97


@pytest.mark.parametrize("template", ["{p:02}_{s}.jpg", "s{s}-p{p}.png", "{p:05}/samples/{s}.png", "a {w} (x)_{s}.png"])
def test_names_show_groups_and_link_them(template, rng):
    prompts = rng.normal(size=(30, 32))

    def model(seeds):
        files = {template.format(p=p, s=s, w=chr(1072 + p) * 3): p for p in range(30) for s in range(seeds)}
        order = rng.permutation(list(files)).tolist()
        return FeatureSet(prompts[[files[file] for file in order]] + rng.normal(size=(len(order), 32)), order)

    design = compared(model(4), model(6), rng.normal(size=(100, 32))).design
    assert (design.groups, design.origins["p"], design.paired) == ({"p": 30, "q": 30}, "names", "models")


def test_the_reference_has_groups_too_and_then_excuses_the_models(rng):
    p, q, real = (rng.permutation(alike(ROWS // 6, rng, 0.97)) for _ in range(3))
    found = compared(p, q, real)
    assert (found.design.groups, found.repeaters) == (dict.fromkeys(["p", "q", "reference"], 40), [])


@pytest.mark.parametrize("count", [40, 100, 334])
def test_digits_in_any_order_are_independent(count, digits, rng):
    rows = rng.permutation(5000)[: 3 * count].reshape(3, -1)
    for order in (rows, np.sort(rows)):
        found = compared(*digits.features[order])
        assert (found.design.found, found.disqualified, found.copiers) == ([], {}, [])
        assert str(found.design) == "Design: independent rows; no pairs, groups or classes were found."


def test_the_modes_of_a_mixture_and_the_values_of_a_table_are_no_groups(rng):
    modes = 5 * rng.normal(size=(25, 16))
    for jitter in (0, 0.05):
        sets = modes[rng.integers(25, size=(3, 300))] + jitter * rng.normal(size=(3, 300, 16))
        found = compared(*sets)
        assert (found.design.found, found.copiers, found.repeaters) == ([], [], [])


@pytest.mark.parametrize("count", [50, 200, 600])
def test_tables_of_counts_are_independent(count, rng):
    p, q, real = (rng.poisson(mean, size=(count, 3)).astype(float) for mean in (2, 3, 2))
    found = compared(p, q, real)
    assert (found.design.found, found.disqualified, found.better) == ([], {}, "p")


def test_black_images_and_a_few_duplicates_are_no_groups():
    nothing = np.empty(0, int)
    assert duplicates(np.concatenate([np.zeros(40, int), np.arange(1, 161)]), nothing) is None
    assert duplicates(np.concatenate([np.arange(6), np.arange(194)]), nothing) is None
    groups = duplicates(np.concatenate([np.zeros(40, int), np.arange(1, 81).repeat(2)]), nothing)
    assert len(np.unique(groups)) == 40 + 80


def test_only_runs_and_rounds_follow_the_order(rng):
    assert [follow_the_order(ids) for ids in (ROWS // 80, ROWS % 30, rng.permutation(ROWS // 120))] == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("shuffled", [False, True])
def test_too_few_groups_give_figures_and_no_winner(shuffled, rng):
    p, q = (alike(ROWS // 40, rng, 0.97) + shift for shift in (0, 2))
    p, q = (rng.permutation(rows) if shuffled else rows for rows in (p, q))
    found = compared(p, q, rng.normal(size=(240, 32)), require="p")
    assert (found.better, found.test.withheld, found.gate.passed, found.realism.better) == (None, True, False, None)
    assert found.values["p"] < found.values["q"]
    assert any(warning.startswith("No winner is named, because") for warning in found.warnings)


def test_pairs_between_the_models_and_with_the_reference(rng):
    source, other, *noise = rng.normal(size=(4, 60, 32))
    p, q = source + noise[0], source + 1.1 * noise[1]
    for real, paired in ((other, "models"), (source, "all")):
        found = compared(p, q, real)
        assert (found.design.paired, found.design.found, found.copiers) == (paired, ["paired"], [])
        assert same_test(found, compared(p, q, real, paired=paired, independent=True))
    assert compared(p, q, other, paired=False).design.paired is None
    assert compared(p, q, other, independent=True).design.paired is None
    assert compared(p, q, other, paired=True).design.found == []


def test_partners_are_found_by_name_whatever_their_order_and_number(rng):
    real, own, noise = rng.normal(size=(3, 200, 32))
    names = np.array([f"{row:04}.png" for row in range(200)])
    rows = rng.permutation(200)[:150]
    made = FeatureSet(real[rows] + 0.3 * noise[rows], [f"{row}_restored.jpg" for row in rows])
    found = compared(made, own[:150] * 1.09**0.5, FeatureSet(real, names.tolist()))
    assert (found.design.paired, found.design.partners, found.design.groups) == ("some", ["p", "reference"], {})
    assert (found.better, found.copiers) == (None, [])


def test_rows_without_names_that_are_nearly_the_references_get_no_verdict(rng):
    real, other, noise = rng.normal(size=(3, 100, 32))
    found = compared(real + 0.05 * noise, other + 0.3, real)
    assert found.better is None
    assert any("are nearly those of reference, place by place" in warning for warning in found.warnings)
    assert compared(real.copy(), other + 0.3, real).disqualified == {"p": "copies"}


def test_a_collapsed_model_leaves_its_partners_their_pairs(rng):
    latents, real, *noise = rng.normal(size=(4, 200, 32))
    collapsed = latents[rng.integers(12, size=200)] + 0.01 * noise[0]
    models = {"a": latents + 0.2, "b": latents + 0.1 + 0.1 * noise[1], "collapsed": collapsed}
    found = relfit.compare(models, real, paired=True, tests="mmd", progress=False)
    assert (list(found.design.groups), found.disqualified, found.better) == (
        ["collapsed"],
        {"collapsed": "repeats"},
        "b",
    )


def test_twins_that_follow_the_latents_join_no_other_models_rows(rng):
    ids = rng.integers(12, size=200)
    modes, real, noise = rng.normal(size=(12, 32))[ids], *rng.normal(size=(2, 200, 32))
    assert list(compared(modes + 0.01 * noise, 0.3 * modes + rng.normal(size=(200, 32)), real).design.groups) == ["p"]


def test_a_class_that_has_collapsed_is_no_group_although_it_lies_in_a_row(rng):
    labels = np.arange(12).repeat(30)
    names = [f"class{label}/{row}.png" for row, label in enumerate(labels)]
    centres, noise = rng.normal(size=(12, 32))[labels], rng.normal(size=(3, 360, 32))
    sets = (FeatureSet(centres + spread * rows, names) for spread, rows in zip((0.01, 1, 1), noise, strict=True))
    assert compared(*sets).disqualified == {"p": "repeats"}


def test_a_dense_part_of_a_set_is_no_chain(rng):
    rows = rng.normal(size=(200, 32))
    rows[:190] = np.cumsum(0.02 * rows[:190], 0)
    assert twin_chains(torch.tensor(rng.permutation(rows)), 0.8) is None


def test_a_look_waits_until_it_can_allow_for_the_mix_of_classes(rng):
    centres = 2 * rng.normal(size=(60, 32)) + np.where(np.arange(60) < 30, 2, -2)[:, None]

    def in_folders(first, second):
        labels = np.arange(60).repeat([first] * 30 + [second] * 30)
        return FeatureSet(
            centres[labels] + rng.normal(size=(len(labels), 32)), [f"c{c}/{row}.png" for row, c in enumerate(labels)]
        )

    found = compared(in_folders(6, 30), in_folders(30, 6), in_folders(30, 6), stop_early=True)
    assert (found.early_stop.stopped_at > 1, found.design.by_class) == (True, True)


def test_classes_count_if_the_sets_differ_in_their_mix(rng):
    centres = 2 * rng.normal(size=(4, 32))

    def in_folders(counts):
        labels = np.arange(4).repeat(counts)
        names = [f"class{label}/{row}.png" for row, label in enumerate(labels)]
        return FeatureSet(centres[labels] + rng.normal(size=(len(labels), 32)), names)

    even, tail = [40] * 4, [110, 35, 12, 3]
    sets = in_folders(even), in_folders(tail), in_folders(tail)
    found = compared(*sets)
    assert (found.design.by_class, found.design.found, found.better) == (True, ["by_class"], None)
    assert compared(*sets, independent=True).better == "q"
    assert compared(*sets, stop_early=True).better is None
    assert compared(*(in_folders(even) for _ in range(3))).design.found == []


def test_a_few_names_that_the_reference_shares_are_classes(rng):
    centres = rng.normal(size=(5, 32))
    names = [f"{animal}_{row}.png" for animal in ("ant", "bee", "cat", "dog", "eel") for row in range(16)]
    sets = (FeatureSet(centres.repeat(16, 0) + rng.normal(size=(80, 32)) + shift, names) for shift in (1, 0, 0))
    found = compared(*sets)
    assert (found.design.groups, found.better) == ({}, "q")


def test_the_monitor_finds_groups_and_pairs_and_resumes_with_them(rng):
    first, real = alike(ROWS // 8, rng), rng.normal(size=(240, 32))
    monitor, resumed = relfit.Monitor(real), relfit.Monitor(real)
    monitor.update(first + 0.3)
    resumed.load_state_dict(monitor.state_dict())
    update = monitor.update(first + 0.2)
    assert (update.paired, monitor.design.groups, update.collapsed) == (True, {"the checkpoint": 30}, [])
    assert resumed.update(first + 0.2).stderr == pytest.approx(update.stderr)
    declared = relfit.Monitor(real, groups={"samples": ROWS // 8})
    assert [declared.update(first + shift) for shift in (0.3, 0.2)][1].stderr == pytest.approx(update.stderr)
    assert not relfit.Monitor(real, independent=True).update(first).design.groups


def test_the_monitor_takes_repeated_prompts_for_groups(rng):
    ids = rng.permutation(ROWS // 4)
    rows = torch.tensor(alike(ids, rng, 0.2))
    monitor = relfit.Monitor(
        rng.normal(size=(100, 32)), conditions=[f"prompt {id}" for id in ids], sample_batch_size=240
    )
    assert monitor.update(lambda prompts: rows).design.groups == {"the checkpoint": 60}


@pytest.mark.parametrize(("count", "is_withheld"), [(100, True), (None, True), (5000, False)])
def test_moments_of_too_few_images_name_no_winner(count, is_withheld, tmp_path, rng):
    real = rng.normal(size=(count or 40, 64))
    stored = {"format": 1, "count": count} if count else {}
    np.savez(tmp_path / "real.npz", mu=real.mean(0), sigma=np.cov(real.T), **stored)
    p, q = rng.normal(size=(2, 500, 64))
    found = relfit.compare({"p": p + 1, "q": q}, tmp_path / "real.npz", progress=False)
    assert found.better == (None if is_withheld else "q")
    assert any(f"only {count or 40} images" in warning for warning in found.warnings) == is_withheld


def test_classes_too_small_to_use_break_no_workflow(rng):
    def in_folders(counts):
        labels = np.arange(len(counts)).repeat(counts)
        return FeatureSet(
            rng.normal(size=(len(labels), 2)), [f"c{label}/{row}.png" for row, label in enumerate(labels)]
        )

    real, all_four, three = in_folders([30] * 4), in_folders([70, 20, 20, 3]), in_folders([70, 20, 20, 1])
    found = relfit.compare({"p": all_four, "q": three}, real, progress=False)
    assert (found.design.by_class, found.tests["rel-fid"].withheld) == (True, True)
    assert len(relfit.track({1: all_four, 2: three}, real, progress=False).unbeaten) == 2
    scores = relfit.score({"p": in_folders([3, 1, 1, 60]), "q": in_folders([60, 1, 1, 1])}, real, progress=False)
    assert not scores.design.by_class
