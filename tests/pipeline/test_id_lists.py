"""Ids that take several columns."""

import dask.dataframe as dd
import pandas as pd
import pytest

from afa_hf import backtest
from afa_hf.cli.main import main
from afa_hf.errors import InputError

IDS = ["store", "dept", "item"]
KEYS = [(7, "a/b", "c"), (7, "a", "b/c"), (12, "a", "b/c")]


@pytest.fixture(scope="module")
def sales(hourly):
    parts = [hourly(40, seed).assign(**dict(zip(IDS, key, strict=True))) for seed, key in enumerate(KEYS)]
    return pd.concat(parts).sort_values("timestamp", kind="stable").astype({"item": "category"})


@pytest.mark.parametrize("job", ["predict_df", "filter_df"])
def test_results_keep_the_columns_and_their_types(pipeline, sales, hourly, job):
    result = getattr(pipeline, job)(sales, id_column=IDS)
    assert list(result)[:5] == [*IDS, "timestamp", "target_name"]
    assert result.dtypes[IDS].equals(sales.dtypes[IDS])
    for seed, (key, rows) in enumerate(result.groupby(IDS, sort=False, observed=True)):
        assert key == KEYS[seed]
        alone = getattr(pipeline, job)(hourly(40, seed))
        pd.testing.assert_frame_equal(rows.drop(columns=IDS).reset_index(drop=True), alone, rtol=1e-3)


def test_future_times_find_their_series_in_memory_and_on_dask(pipeline, sales):
    times = pd.date_range("2024-01-03", periods=2, freq="h")
    future = pd.DataFrame({"store": ["12", 7.0], "dept": "a", "item": "b/c", "timestamp": times})
    result = pipeline.predict_df(sales, future, id_column=IDS)
    assert result[["store", "timestamp"]].to_numpy().tolist() == [[7, times[1]], [12, times[0]]]
    lazy = pipeline.predict_df(dd.from_pandas(sales.reset_index(drop=True), 3), future, id_column=IDS).compute()
    pd.testing.assert_frame_equal(lazy.reset_index(drop=True), result, check_dtype=False, check_categorical=False)
    with pytest.raises(InputError, match="lack 'dept'"):
        pipeline.predict_df(sales, future.drop(columns="dept"), id_column=IDS)


def test_sums_lists_and_backtests_take_them_too(pipeline, sales):
    summed = pipeline.predict_df(sales, id_column=IDS, aggregate="sum", freq="2h")
    nested = sales.groupby(IDS, observed=True, sort=False).agg(list).reset_index()
    scored = backtest(pipeline, sales, id_column=IDS, origins=2, return_forecasts=True)
    for result in (summed, pipeline.predict_df(nested, id_column=IDS), scored):
        assert list(result[IDS].drop_duplicates().itertuples(index=False, name=None)) == KEYS


def test_the_command_adds_the_parts_and_takes_a_covariate_of_each_store(sales, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales.drop(columns="item").to_csv("sales.csv", index=False)
    heat = sales.drop_duplicates(["store", "timestamp"])[["store", "timestamp"]].assign(heat=range(80))
    heat.to_csv("heat.csv", index=False)
    flags = "--id store --id dept --past-covariates heat.csv --horizon 1 --output out.csv"
    assert main(["forecast", "sales.csv", *flags.split()]) == 0
    result = pd.read_csv("out.csv").iloc[:, [0, -2, -1]]
    assert result.to_dict("list") == {
        "store/dept": ["7/a/b", "7/a", "12/a"],
        "store": [7, 7, 12],
        "dept": ["a/b", "a", "a"],
    }
