import math
from functools import partial
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import relfit
from feature_extractors import FeatureSet
from feature_extractors.runtime.progress import SILENT
from relfit.core import tiles
from relfit.core.level import Level
from relfit.core.neighbours import nearest_rows
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.memorisation import TrainingSet, copies_of, copying_pvalue, find_copies, listed_rows, pooled
from tests.helpers import assert_holds_level
from tests.second_device import second_device

pytestmark = pytest.mark.usefixtures("short_searches")


def copies(models, real, train):
    sets, training = Sets(models, real), TrainingSet("train", FeatureSet(train), torch.tensor(train))
    return find_copies(sets.map(FeatureSet), sets.map(torch.tensor), training, Level(0.05), Shuffle(0), SILENT)


@pytest.fixture
def three(rng):
    """A model that copies the first 30 training rows in reverse, the reference, and the training set."""
    model, real, train = rng.normal(size=(3, 400, 20))
    model[:30] = train[29::-1] + 0.1 * rng.normal(size=(30, 20))
    return model, real, train


@pytest.mark.parametrize("count", [1, 3, 9])
def test_nearest_rows_in_uneven_tiles(count, rng, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 7)
    x, y = rng.normal(size=(23, 3)), rng.normal(size=(31, 3))
    across, within = cdist(x, y, "sqeuclidean"), cdist(x, x, "sqeuclidean") + np.diag([np.inf] * 23)
    some, (x, y) = torch.tensor([22, 3, 7, 8, 0, 14, 13, 6, 21]), map(torch.tensor, (x, y))
    others = nearest_rows(x[some], x, (some, torch.arange(23)), count)
    for nearest, dense in [(nearest_rows(x, y, count=count), across), (others, within[some])]:
        assert nearest.rows.tolist() == dense.argsort(1)[:, :count].tolist()
        np.testing.assert_allclose(nearest.squared_distances, np.sort(dense)[:, :count])


def test_the_pvalue_of_training_rows_in_front():
    is_training = np.r_[np.ones(12), np.tile([0, 1], 88), np.zeros(12)].astype(bool)
    assert copying_pvalue(is_training) == pytest.approx(7 * math.comb(100, 12) / math.comb(200, 12))


def test_the_pvalue_is_valid_over_every_order():
    orders = [~np.isin(np.arange(14), held_out) for held_out in combinations(range(14), 4)]
    pvalues = np.array([copying_pvalue(order) for order in orders])
    assert pvalues.min() < 0.01
    assert all((pvalues <= level).mean() <= level for level in np.unique(pvalues))


@pytest.mark.parametrize(
    ("front", "standing_out", "listed", "by_chance"),
    [(8, 99, 7, 0.5), (10, 99, 10, 1), (30, 99, 34, 3), (30, 27, 27, 0.125), (30, 3, 3, 2**-27), (30, 2, 0, 0)],
)
def test_the_list_stops_before_chance_would_fill_it(front, standing_out, listed, by_chance):
    """Training rows, then the two kinds in turn."""
    is_training = np.r_[np.ones(front), np.tile([0, 1], 100), np.zeros(front - 1)].astype(bool)
    assert listed_rows(is_training, standing_out) == (listed, by_chance)


def test_copies_are_listed_with_their_originals_and_adjusted_for_the_models(three):
    model, real, train = three
    (alone, _), (both, warnings) = copies({"a": model}, real, train), copies({"a": model, "b": model[30:]}, real, train)
    pairs = {(copy.sample.row, copy.original.row) for copy in alone["a"].copies}
    assert pairs >= {(row, 29 - row) for row in range(30)}
    assert len(pairs) <= 33
    assert both["a"].pvalue == pytest.approx(2 * alone["a"].pvalue, rel=1e-12, abs=0)
    assert (both["b"].rejected, both["b"].copies, alone["a"].fewest_detectable) == (False, [], 8)
    assert warnings == []


def test_an_image_that_is_repeated_in_the_training_set_counts_once(three):
    model, real, train = three
    assert copies({"a": model}, real, np.concatenate([train, train[:30]]))[0]["a"].rejected
    model[:30] = train[0]
    assert not copies({"a": model}, real, np.concatenate([train, train[:1].repeat(50, 0)]))[0]["a"].rejected


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_shrunken_model_is_not_accused(spread, rng):
    def pvalue():
        model, real, train = (rng.normal(size=(count, 4)) for count in (60, 40, 80))
        return copies({"a": spread * model}, real, train)[0]["a"].pvalue

    assert_holds_level(pvalue() for _ in range(100))


def test_sets_that_cannot_show_copies_are_called_out(three, rng):
    model, real, train = three
    assert "not a random split" in copies({"a": model}, real + 0.5, train)[1][-1]
    fewest = next(k for k in range(400) if 5 * math.comb(400, k) / math.comb(421, k) <= 0.05)
    assert f"copies of fewer than {fewest} training images" in copies({"a": model[30:]}, real[:21], train)[1][-1]
    with pytest.raises(relfit.InputError, match="only 0 distinct images that are not in train"):
        relfit.diagnose(model, train[:100], train=train)
    with pytest.warns(relfit.InputWarning, match="reference shares 50 identical samples with the training set"):
        relfit.diagnose(model[30:], np.concatenate([real, train[:50]]), train=train)


@pytest.mark.parametrize(("count", "width"), [(300, 200), (100, 256)])
def test_a_fitted_gaussian_overfits_and_is_not_said_to_copy(count, width, rng):
    real, train = rng.normal(size=(2, count, width))
    model = rng.multivariate_normal(train.mean(0), np.cov(train.T), 500)
    comparison = relfit.compare(
        {"fitted": model, "far": real[::-1] + 1}, real, train=train, tests="mmd", require="fitted"
    )
    found = comparison.to_dict()["memorisation"]
    assert [(each["kind"], each["rejected"]) for each in found.values()] == [("overfits", True), (None, False)]
    assert (comparison.copiers, comparison.gate.passed, comparison.warnings) == ([], True, [])
    for text in (str(comparison), comparison.to_html(), str(relfit.diagnose(model, real, train=train))):
        assert ("overfits: its samples are closer" in text, "fitted copies its" in text) == (True, False)


def test_rough_copies_stand_out_where_held_out_rows_are_far(rng):
    """Their closeness is about 0.72, and that of held-out rows begins at 0.95."""
    model, real, train = rng.normal(size=(3, 300, 1000))
    model[:20] = train[:20] + rng.normal(size=(20, 1000))
    found = copies({"a": model}, real, train)[0]["a"]
    assert all(copy.sample.row == copy.original.row for copy in found.copies)
    assert (found.kind, sum(copy.closeness > 2 / 3 for copy in found.copies) > 10) == ("copies", True)


def test_the_search_grows_in_proportion_to_the_training_set(rng):
    def pairs(count):
        seen, (model, real, train) = [], (rng.normal(size=(n, 3)) for n in (50, 50, count))
        sets, training = Sets({"a": model}, real), TrainingSet("train", FeatureSet(train), torch.tensor(train))
        both = sets.map(FeatureSet), sets.map(torch.tensor)
        copies_of(
            "a", *both, pooled(*both, training, Shuffle(0)), Level(0.05), partial(nearest_rows, on_pairs=seen.append)
        )
        return sum(seen)

    assert 50 * 2050 < pairs(2000) <= 2 * 50 * 2050


@pytest.mark.parametrize("margin", [None, 0.1])
def test_a_copier_fails_the_gate_and_is_told_why(margin, three):
    model, real, train = three
    gate = partial(
        relfit.compare, {"base": model[30:] + 1, "new": model}, real, tests="mmd", require="new", margin=margin
    )
    trusting, knowing = gate(), gate(train=train)
    assert (trusting.gate.passed, knowing.gate.passed, knowing.to_dict()["gate"]["copies"]) == (True, False, True)
    assert "FAIL: new copies real images" in str(knowing)
    assert gate(train=train, require="base").gate.copies is False


def test_the_training_set_is_streamed_and_never_whole_on_the_device(three, monkeypatch):
    model, real, train = three
    expected = [copy.to_dict() for copy in copies({"a": model}, real, train)[0]["a"].copies]
    monkeypatch.setattr("relfit.exhibits.memorisation._STREAMED_ROWS", 70)
    sets, training, seen = Sets({"a": model}, real), TrainingSet("train", FeatureSet(train), torch.tensor(train)), []

    def search(left, right, itself):
        seen.append((len(right), right.device.type))
        return nearest_rows(left, right, itself)

    with second_device("cuda"):
        both = sets.map(FeatureSet), sets.map(lambda each: torch.tensor(each, device="cuda"))
        found = copies_of("a", *both, pooled(*both, training, Shuffle(0)), Level(0.05), search)
    assert [copy.to_dict() for copy in found.copies] == [pytest.approx(each) for each in expected] != []
    assert set(seen) == {(70, "cuda"), (800 % 70, "cuda")}
