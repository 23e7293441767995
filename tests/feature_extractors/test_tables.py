import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relfit

NAMES = ["age", "height", "weight"]


def last_update(p, q, real):
    monitor = relfit.Monitor(real)
    return [monitor.update(samples) for samples in (p, q)][-1].difference


def metric(p, q, real):
    collected = relfit.RelativeFit()
    collected.update(reference=real)
    collected.update(p=p, q=q)
    return float(collected.compute()["difference"])


CALLS = {
    "compare": lambda p, q, real: relfit.compare({"p": p, "q": q}, real).tests["rel-mmd"].difference,
    "diagnose": lambda p, q, real: relfit.diagnose(q, real).test.discrepancy,
    "score": lambda p, q, real: relfit.score({"q": q}, real, metrics="fid")["q"]["fid"].value,
    "Monitor": last_update,
    "RelativeFit": metric,
    "rel_mmd": lambda p, q, real: relfit.rel_mmd(p, q, real).difference,
    "rel_ume": lambda p, q, real: relfit.rel_ume(p, q, real, locations=q[:3]).difference,
    "select_locations": lambda p, q, real: relfit.select_locations(p, q, real, q[:9]).pvalue,
    "criterion": lambda p, q, real: relfit.rel_ume_criterion(p, q, real)(q[:1])[0],
    "rank": lambda p, q, real: relfit.rank({"p": p, "q": q}, real).gaps["p"].difference,
    "mmd_test": lambda p, q, real: relfit.mmd_test(q, real).discrepancy,
    "fid": lambda p, q, real: relfit.fid(q, real),
}


@pytest.fixture
def arrays(rng):
    return [rng.normal((0, 3, 6), 1, (60, 3)) + shift for shift in (1, 0, 0)]


@pytest.mark.parametrize("call", CALLS)
def test_columns_are_aligned_by_name_and_a_mismatch_is_refused(call, arrays):
    p, q, real = (pd.DataFrame(each, columns=NAMES) for each in arrays)
    assert CALLS[call](p, q[NAMES[::-1]], real) == pytest.approx(CALLS[call](*arrays))
    with pytest.raises(relfit.InputError, match=r"has 'mass'.*has 'weight'"):
        CALLS[call](p, q.rename(columns={"weight": "mass"}), real)


@pytest.mark.parametrize("call", CALLS)
def test_one_column_that_drowns_the_rest(call, arrays):
    with pytest.warns(relfit.InputWarning, match="The column 'weight' varies"):
        CALLS[call](*(pd.DataFrame(each * [1, 1, 50], columns=NAMES) for each in arrays))


def test_the_result_keeps_that_warning(arrays):
    tables = [pd.DataFrame(each, columns=NAMES) for each in arrays]
    assert relfit.rel_mmd(*tables).warnings == ()
    assert len(relfit.rel_mmd(*(table * [1, 1, 50] for table in tables)).warnings) == 1


@pytest.mark.parametrize(
    "column", [["a"] * 60, pd.Categorical([1, 2] * 30), pd.date_range("2020", periods=60), [1, None, "x"] * 20]
)
def test_a_column_that_is_not_numeric(column, arrays):
    table = pd.DataFrame(arrays[0], columns=NAMES).assign(city=column)
    for call in (relfit.embed, lambda each: relfit.fid(each, each)):
        with pytest.raises(relfit.InputError, match="column 'city' does not hold numbers"):
            call(table)


@pytest.mark.parametrize("index", [pd.Index(np.arange(60) ** 2), pd.Index(np.arange(60) ** 2, name="id")])
def test_arrow_tables_parquet_files_and_nullable_columns(index, arrays, tmp_path):
    table = pd.DataFrame(arrays[0].round(), columns=NAMES, index=index).astype({"age": "Int64"})
    table.to_parquet(tmp_path / "table.parquet")
    for source in (table, pa.Table.from_pandas(table), tmp_path / "table.parquet"):
        np.testing.assert_array_equal(relfit.embed(source), arrays[0].round())


@pytest.mark.parametrize(
    "column",
    [
        lambda rows: pa.array(rows.tolist(), pa.list_(pa.field("element", pa.float64(), nullable=False))),
        pa.FixedShapeTensorArray.from_numpy_ndarray,
    ],
)
def test_vectors_of_any_arrow_type(column, arrays, tmp_path):
    pq.write_table(pa.table({"embedding": column(arrays[0])}), tmp_path / "set.parquet")
    np.testing.assert_array_equal(relfit.embed(tmp_path / "set.parquet"), arrays[0])
