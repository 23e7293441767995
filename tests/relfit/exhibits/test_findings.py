import numpy as np
import pytest
import torch
from scipy.stats import binomtest, chi2_contingency, fisher_exact

import relfit
from feature_extractors import FeatureSet
from relfit.core.entrance import checked_samples
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.appearance import Appearances
from relfit.exhibits.class_shares import compare_counts, find_class_shares
from relfit.exhibits.findings import scanned_rows
from relfit.exhibits.shares import Count, Counts, count_parts
from relfit.exhibits.single_model import search_models
from relfit.locations.geometry import Geometry
from relfit.locations.scan import Cap, Pooled, Region, Scan, assign, find_regions, scan_statistic
from relfit.report.fault_wording import percent
from tests.helpers import assert_holds_level


def findings_of(models, reference):
    sets = Sets(models, reference).map(lambda each: each if isinstance(each, FeatureSet) else FeatureSet(each))
    reports = search_models(sets, checked_samples(sets.map(lambda each: each.features)), Level(0.05), Shuffle(0))
    return {name: report.findings for name, report in reports.items()}


@pytest.fixture
def split_digits(digits, rng):
    """2,000 labelled real digits, and a model that keeps these shares of some digits."""

    def split(kept):
        real, rest = np.split(rng.permutation(5000), [2000])
        made = rest[rng.random(3000) < np.array([kept.get(digit, 1) for digit in range(10)])[digits.labels[rest]]]
        return [FeatureSet(digits.features[rows], [f"{digits.labels[r]}/{r}" for r in rows]) for rows in (made, real)]

    return split


@pytest.mark.parametrize("kept", [{3: 0}, {3: 0.1, 5: 0.1, 7: 0.2}, dict.fromkeys(range(5), 0)])
def test_each_fault_is_one_finding_and_the_rest_is_not_too_many(split_digits, kept):
    model, real = split_digits(kept)
    found = findings_of({"model": model}, real)["model"]
    assert sorted((finding.kind, finding.mostly) for finding in found) == [("too few", str(digit)) for digit in kept]
    for finding in found:
        assert {(image.set_name, image.file[0]) for image in finding.images} == {("reference", finding.mostly)}


@pytest.mark.parametrize("width", [1, 2, 300])
def test_an_invented_cluster_is_too_many_with_its_share(width, rng):
    model, real = rng.normal(size=(2, 1000, width))
    model[:100] += 6
    (finding,) = findings_of({"model": model}, real)["model"]
    assert (finding.kind, finding.mostly, finding.model_count.total) == ("too many", None, 1000)
    assert all(image.set_name == "model" and image.row < 100 for image in finding.images)
    assert finding.model_interval.low < 0.1 < finding.model_interval.high
    assert finding.reference_share < 0.02


def pooled(model, real, rng, units=None):
    order = rng.permutation(len(model) + len(real))
    points = torch.nn.functional.normalize(torch.tensor(np.concatenate([model, real])[order]))
    return Pooled(points, order < len(model), order if units is None else units[order], np.zeros(len(order), int))


def test_the_scans_pvalue_is_that_of_a_plain_permutation_test(rng):
    rows = pooled(rng.normal(0.3, 1, (60, 5)), rng.normal(size=(60, 5)), rng)
    scan = Scan(rows, 30)
    nearest = (rows.points @ rows.points.T).argsort(1, descending=True)

    def highest(is_model):
        counts = torch.tensor(is_model)[nearest].cumsum(1)
        return max(
            float(scan_statistic(counts[:, size - 1], size, torch.tensor(60), 120).abs().max()) for size in scan.sizes
        )

    score = float(scan.strongest(1)[1][0])
    assert abs(score) == pytest.approx(highest(rows.is_model))
    plain = np.mean([highest(rng.permutation(rows.is_model)) >= abs(score) - 1e-6 for _ in range(1000)])
    assert 0.01 < plain < 0.4
    found = np.mean([scan.pvalue(score, 0.5, rng) for _ in range(10)])
    assert found == pytest.approx(plain, abs=0.03)
    # Every permutation reaches a score of zero.
    assert scan.pvalue(0.0, 1.0, rng) == 1


def test_a_cap_that_joins_an_earlier_region_takes_no_rows_from_one_that_was_found_between():
    points = torch.eye(3)
    first = Region(False, 0, 1, 0, [Cap(points[0], 0.9, 0), Cap(torch.ones(3) / 3**0.5, 0.5, 2)])
    assert assign(points, [first, Region(True, 0, 1, 0, [Cap(points[1], 0.9, 1)])]).tolist() == [0, 1, 0]


def test_a_kind_with_its_right_share_is_not_too_many_beside_a_collapse(rng):
    model, real = rng.normal(size=(2, 1000, 8))
    model[:100, 0], real[:100, 0], model[200:] = model[:100, 0] + 12, real[:100, 0] + 12, -4
    found = findings_of({"model": model}, real)["model"]
    assert [each.model_share for each in found if each.kind == "too many"] == [0.8]


def test_a_later_scan_gets_a_fifth_of_the_level(rng, monkeypatch):
    model, real = rng.normal(size=(2, 500, 8))
    model[:60, 0], model[60:100, 1] = 30, 30
    for pvalue, expected in [(0.009, [0.009, 0.045]), (0.011, [0.011])]:
        monkeypatch.setattr(Scan, "pvalue", lambda *_, pvalue=pvalue: pvalue)
        found = find_regions(pooled(model, real, rng), 0.05, rng)
        assert [each.pvalue for each in found[:2]] == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_faults_of_one_kind_leave_room_for_the_other(sign, rng):
    many, few = rng.normal(size=(2, 1500, 12))
    many[:330] += 30 * np.eye(12)[:11].repeat(30, 0)
    few[:19, 11] = 30
    found = find_regions(pooled(*(many, few)[::sign], rng), 0.05, rng)
    kinds = {cap.scan: region.too_many == (sign > 0) for region in found for cap in region.caps}
    assert [kinds[scan] for scan in range(7)] == [True] * 6 + [False]


@pytest.mark.parametrize(("invented", "is_searched_whole"), [(300, False), (25, True)])
def test_a_large_pool_is_searched_whole_unless_a_fault_is_gross(invented, is_searched_whole, rng, monkeypatch):
    monkeypatch.setattr("relfit.locations.scan._LARGE_POOL", 0)
    monkeypatch.setattr("relfit.locations.scan._FEW_CENTRES", 20)
    model, real = rng.normal(size=(2, 1500, 8))
    model[:invented, 0] = 30
    scan = Scan(pooled(model, real, rng), 375)
    _, scores, pvalue = scan.strongest_with_pvalue(1, None, 0.05, rng)
    assert ("neighbours" in vars(scan), scores[0] > 0) == (is_searched_whole, True)
    assert pvalue < 0.05
    bound = 2 * scan.count * np.exp(-(float(scores[0]) ** 2) / 2)
    assert is_searched_whole or pvalue == pytest.approx(bound, rel=1e-12, abs=0)


def test_models_share_the_level(rng):
    model, real = rng.normal(size=(2, 500, 8))
    model[:50] += 5
    one, three = (findings_of(dict.fromkeys(names, model), real)["a"][0].pvalue for names in ("a", "abc"))
    assert three == pytest.approx(3 * one, rel=1e-6, abs=0)


def test_groups_change_sample_whole_and_classes_keep_their_counts(rng):
    units, is_model = np.arange(80) // 2, np.arange(80) % 8 < 2
    labels = Pooled(torch.zeros(80, 1), is_model, units, units // 20).permuted(50, rng)
    assert (labels[::2] == labels[1::2]).all()
    assert (labels[:40].sum(0) == 10).all()
    assert labels.any(1).all()


@pytest.mark.parametrize("real_size", [1, 4])
def test_groups_of_alike_images_are_no_findings(real_size, rng):
    def has_none():
        model, real = (rng.normal(size=(60, 4)).repeat(size, 0) for size in (4, real_size))
        sets = Sets({"m": FeatureSet(model + rng.normal(0, 0.01, model.shape))}, FeatureSet(real))
        groups = {"m": np.arange(240) // 4, "reference": 100 + np.arange(len(real)) // real_size}
        samples = sets.map(lambda each: torch.tensor(each.features)).with_columns(groups=groups)
        return float(not search_models(sets, samples, Level(0.05), Shuffle(rng))["m"].findings)

    assert_holds_level(has_none() for _ in range(60))


def test_the_scans_view_is_fitted_on_the_very_rows_that_it_permutes(rng, monkeypatch):
    """Fitted on whole groups, it would favour the model's rows, and a perfect model would often get a finding."""
    scanned = []
    monkeypatch.setattr("relfit.exhibits.findings.find_regions", lambda pooled, *_: scanned.append(pooled) or [])
    sets = Sets({"model": rng.normal(size=(300, 8))}, rng.normal(size=(100, 8)))
    samples = checked_samples(sets, {"model": np.arange(60).repeat(5)})
    search_models(sets.map(FeatureSet), samples, Level(0.05), Shuffle(0))
    rows = scanned_rows(samples, {name: np.arange(len(each)) for name, each in samples.named.items()}, Shuffle(0))
    assert [len(each) for each in rows.values()] == [60, 100]
    kept = samples.take(rows).all
    expected = Geometry.fitted(*kept)(torch.cat(kept))
    assert scanned[0].points.sort(0).values.numpy() == pytest.approx(expected.sort(0).values.numpy(), abs=1e-5)


def test_the_intervals_allow_for_the_region_being_picked(rng):
    """A faint surplus is confirmed only when it is overstated."""
    covered = []
    for _ in range(40):
        model, real = rng.normal([0.35, 0, 0], 1, (400, 3)), rng.normal(size=(400, 3))
        for region in find_regions(rows := pooled(model, real, rng), 0.05, rng)[:1]:
            fresh = torch.nn.functional.normalize(torch.tensor(rng.normal([0.35, 0, 0], 1, (20_000, 3))))
            inside = assign(rows.points, [region])[rows.is_model] == 0
            count = Count(int(inside.sum()), len(inside))
            low, high = count.interval(0.05 / region.searched)
            covered.append(low <= np.mean(assign(fresh, [region]) == 0) <= high)
    assert len(covered) >= 10
    assert all(covered)


def test_a_findings_intervals_hold_for_every_neighbourhood_that_was_searched(rng):
    """Of 200 pooled rows, each is the centre of neighbourhoods of 12, 17 and 25 rows."""
    model, real = rng.normal(size=(2, 100, 3))
    model[:20] += 6
    finding = findings_of({"model": model}, real)["model"][0]
    hits, total, _ = finding.model_count
    assert finding.model_interval == pytest.approx(binomtest(hits, total).proportion_ci(1 - 0.05 / 600))


def test_the_words_for_the_findings_share_their_level(split_digits, monkeypatch):
    levels = []
    monkeypatch.setattr(Appearances, "differences", lambda self, rows, level: levels.append(level.per_claim) or [])
    model, real = split_digits({3: 0, 5: 0, 7: 0})
    assert len(findings_of({"model": model}, real)["model"]) == 3
    assert levels[:3] == pytest.approx([0.05 / 3] * 3)


def test_the_overall_test_feels_a_small_local_fault(rng):
    model, real = rng.normal(size=(2, 1000, 60))
    model[:20] = model[0] + rng.normal(0, 0.3, (20, 60))
    diagnosis = relfit.diagnose(model, real)
    assert diagnosis.test.pvalue == diagnosis.findings[0].pvalue < 0.05


def test_two_real_samples_have_no_findings(digits, rng):
    trials = (findings_of({"a": rng.choice(digits.features, 100)}, rng.choice(digits.features, 250)) for _ in range(60))
    assert_holds_level(float(not found["a"]) for found in trials)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_features_scale_changes_nothing(scale, rng):
    sample = torch.tensor(rng.normal(size=(100, 5))).float()
    plain, scaled = (Geometry.fitted(each)(each) for each in (sample, scale * sample))
    torch.testing.assert_close(scaled @ scaled.T, plain @ plain.T, atol=1e-4, rtol=0)


def test_the_geometry_damps_each_component_by_the_root_of_its_spread(rng):
    sample = torch.tensor(rng.normal(size=(5000, 2)) * [16, 1])
    lengths = Geometry.fitted(sample).axes.norm(dim=1)
    assert float(lengths[1] / lengths[0]) == pytest.approx(4, rel=0.03)


def test_the_scan_statistic_is_the_root_of_the_g_test():
    expected = chi2_contingency([[3, 27], [97, 73]], correction=False, lambda_="log-likelihood").statistic
    assert float(scan_statistic(*torch.tensor([3, 30, 100]), 200)) == pytest.approx(-(expected**0.5), rel=1e-4)


@pytest.mark.parametrize("hits", [0, 7, 40])
def test_intervals_are_clopper_and_pearsons(hits):
    assert Count(hits, 40).interval(0.1) == pytest.approx(binomtest(hits, 40).proportion_ci(0.9))


def test_a_share_must_be_off_both_with_and_without_what_is_explained():
    assert Counts(Count(200, 1000), Count(100, 1000)).pvalue_beyond((0, 0)) < 1e-9
    assert Counts(Count(200, 1000), Count(100, 1000)).pvalue_beyond((0, 500)) > 0.4
    assert Counts(Count(101, 1000), Count(100, 1000)).pvalue_beyond((500, 0)) > 0.4


def counted(model, reference):
    parts = {"model": np.arange(3).repeat(model), "reference": np.arange(3).repeat(reference)}
    return count_parts(parts, {}, 3)


def test_a_missing_class_does_not_make_the_others_too_many():
    shares = compare_counts(counted([0, 1500, 1500], [1000, 1000, 1000]), Level(0.05))
    assert [(each.kind, each.confirmed) for each in shares] == [("too few", True)] + [("too many", False)] * 2


def test_classes_get_two_sided_tests_and_holms_correction():
    shares = compare_counts(counted([20, 40, 40], [40, 30, 30]), Level(0.05).divided(5))
    assert shares[0].pvalue == pytest.approx(5 * 3 * 2 * fisher_exact([[20, 80], [40, 60]], "less").pvalue)


def test_a_later_class_never_gets_a_smaller_pvalue_than_an_earlier_one():
    tied = compare_counts(counted([20, 20, 160], [40, 40, 120]), Level(1e-9))
    assert tied[1].pvalue == pytest.approx(2 * 2 * fisher_exact([[20, 180], [40, 160]], "less").pvalue)


def test_a_model_of_mostly_hard_classes_is_not_taken_to_ignore_its_labels(rng):
    def drawn(counts):
        labels = np.arange(3).repeat(counts)
        return rng.normal(size=(len(labels), 3)) + np.array([[0, 0, 0], [0.5, 0, 0], [0, 9, 0]])[labels], labels

    (made, asked), (real, labels) = drawn([450, 450, 100]), drawn([200, 200, 1600])
    samples = checked_samples(Sets({"m": made}, real), None, {"m": asked, "reference": labels})
    found = find_class_shares(samples, labels.astype(str).tolist(), Level(0.05), Shuffle(0))["m"].off_label
    assert (found.model_share > 0.2, found.confirmed) == (True, False)


def test_the_classes_of_unlabelled_samples(split_digits):
    model, real = split_digits({4: 0.3})
    found = find_class_shares(
        checked_samples(Sets({"m": model.features}, real.features)), real.labels, Level(0.05), Shuffle(0)
    )
    assert {label: each.kind for label, each in found["m"].flagged.items()} == {"4": "too few"}
    assert (found["m"].shares["4"].reference_count.total, found["m"].accuracy > 0.97) == (1200, True)


def test_a_gallery_shows_several_faults_and_keeps_room_for_too_few(digits, rng):
    real, good, rest = np.split(rng.permutation(5000), [1700, 3300])
    made = digits.features[rest[digits.labels[rest] != 6]]
    invented = 8 * rng.normal(size=(4, 10)).repeat(200, 0) + 0.1 * rng.normal(size=(800, 10))
    models = {"bad": np.concatenate([invented, made]), "good": digits.features[good]}
    gallery = relfit.compare(models, digits.features[real], tests="ume").exhibits.galleries["good"]
    confirmed = [image for image in gallery.images if image.confirmed]
    assert len({image.row // 200 for image in confirmed if image.set_name == "bad" and image.row < 800}) >= 2
    assert any(image.other_model_makes == "too few" for image in confirmed)


def test_a_finding_counts_each_group_once(rng):
    """Each row is there four times, so the counts are those of a quarter as many rows."""
    model, real = rng.normal(size=(2, 300, 3))
    model[:60] += 6
    (finding,) = relfit.diagnose(model.repeat(4, 0), real, groups={"model": np.arange(1200) // 4}).findings
    (hits, total, size), of_real = finding.model_count, finding.reference_count
    assert (size, of_real.group_size) == (4, 1)
    expected = binomtest(hits // 4, total // 4).proportion_ci(1 - 0.05 / finding.picked_among)
    assert finding.model_interval == pytest.approx(expected)


def test_a_tiny_share_is_printed_without_an_exponent():
    assert [percent(each) for each in (5e-8, 2e-6, 9e-4, 0.25)] == ["0.0", "0.0002", "0.09", "25.0"]


def scans(rng):
    """A fifth of the patients are ill, and have half of the scans."""
    is_ill = rng.random(400) < 0.2
    patient = np.arange(400).repeat(np.where(is_ill, 8, 2))
    return rng.normal(size=(len(patient), 4)) + np.outer(is_ill[patient], [6, 0, 0, 0]), patient


@pytest.mark.parametrize(("ill_share", "is_wrong"), [(0.5, False), (0.15, True)])
def test_every_part_weighs_rows_when_a_groups_size_goes_with_its_content(ill_share, is_wrong, rng):
    real, patient = scans(rng)
    model = rng.normal(size=(600, 4)) + np.outer(rng.random(600) < ill_share, [6, 0, 0, 0])
    diagnosis = relfit.diagnose(model, real, groups={"reference": patient})
    assert (diagnosis.test.rejected, diagnosis.test.discrepancy > 0.02, bool(diagnosis.findings)) == (is_wrong,) * 3


@pytest.mark.parametrize(("score", "level", "most"), [(3.0, 1e-4, 64), (5.9, 0.01, 200), (5.3, 1e-3, 1000)])
def test_permuting_stops_once_the_answer_is_clear(score, level, most, rng, monkeypatch):
    scan, counts, permuted = Scan(pooled(*rng.normal(size=(2, 200, 5)), rng), 50), [], Pooled.permuted
    monkeypatch.setattr(Pooled, "permuted", lambda self, count, rng: counts.append(count) or permuted(self, count, rng))
    assert (scan.pvalue(score, level, rng) <= level) == (score > 5)
    assert sum(counts) <= most


def test_the_pvalue_beyond_the_permutations_is_near_that_of_many_more(rng):
    scan = Scan(pooled(*rng.normal(size=(2, 100, 5)), rng), 25)
    many = scan.permuted_highest(20_000, rng)
    score = np.sort(many)[-30]
    extended = np.mean([scan.beyond(each, score) for each in many.reshape(-1, 1000)])
    assert 0.7 < extended / (many >= score - 1e-3).mean() < 3
