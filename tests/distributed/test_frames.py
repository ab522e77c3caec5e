"""A Dask DataFrame gives what the same table gives in memory. These tests run on Dask's threads, without a cluster."""

import logging

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, backtest
from afa_hf.distributed import column_choice
from afa_hf.distributed.reports import merge_messages
from afa_hf.errors import InputError


@pytest.fixture(autouse=True)
def _threads():
    with dask.config.set({"scheduler": "threads", "num_workers": 3, "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture
def compare(pipeline, split, assert_same):
    def check(df, times=None, method="predict_df", lazy_times=False, model=pipeline, **options):
        call = getattr(model, method)
        expected = call(df, times, **options)
        assert_same(call(split(df), split(times, 2) if lazy_times else times, **options), expected)
        return expected

    return check


def after(df, hours=4):
    """The next hours of each series."""
    last = df.groupby("item_id", sort=False).timestamp.max().reset_index()
    return pd.concat([last.assign(timestamp=last.timestamp + pd.Timedelta(hours=h + 1)) for h in range(hours)])


def with_price(df):
    price = np.random.default_rng(1).normal(size=len(df))
    return df.assign(price=price, **({"target": df.target + 2 * price} if "target" in df else {}))


LAYOUTS = {
    "shuffled": lambda df: df.sample(frac=1, random_state=0),
    "one series after another": lambda df: df.sort_values("item_id", kind="stable"),
    "repeated times": lambda df: pd.concat([df, df[::5].assign(target=df.target[::5] + 1)]),
    "categorical ids": lambda df: df.astype({"item_id": pd.CategoricalDtype([*"zmkbaq"])}),
    "whole numbers as ids": lambda df: df.assign(item_id=df.item_id.map(ord)).rename(columns={"item_id": "machine"}),
    "mixed objects as ids": lambda df: df.assign(item_id=df.item_id.astype(object).replace({"a": 7, "b": "7"})),
    "a zone's change of clock": lambda df: df.assign(
        timestamp=df.timestamp.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.as_unit("ns")
    ),
    "whole numbers as times": lambda df: df.assign(timestamp=df.timestamp.rank(method="dense").astype("int32")),
    "periods": lambda df: df.assign(timestamp=df.timestamp.dt.to_period("h")),
    "times as text": lambda df: df.assign(timestamp=df.timestamp.dt.strftime("%d/%m/%Y %H:%M")),
    "times in the index": lambda df: df.set_index("timestamp"),
    "rows without a time": lambda df: df.assign(timestamp=df.timestamp.mask(df.item_id.eq("k") | (df.index % 9 == 0))),
    "a series without readings": lambda df: df.assign(target=df.target.mask(df.item_id == "k")),
    "words among numbers": lambda df: df.assign(target=df.target.astype(object).mask(df.index > 220, "offline")),
    "Nixtla's names": lambda df: df.set_axis(["unique_id", "ds", "y"], axis="columns"),
    "wide, with no id": lambda df: df.pivot(index="timestamp", columns="item_id", values="target").reset_index(),
    "a Series": lambda df: df[df.item_id == "m"].set_index("timestamp").target,
    "two targets, one of them late": lambda df: df.assign(late=df.target.where(df.index.isin(range(130, 220)))).rename(
        columns={"target": "early"}
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_is_forecast_as_in_memory(compare, readings, layout):
    compare(LAYOUTS[layout](readings()), prediction_length=3)


@pytest.mark.parametrize("layout", ["repeated times", "a zone's change of clock", "a series without readings"])
def test_and_filtered_as_in_memory(compare, readings, layout):
    compare(LAYOUTS[layout](readings()).sample(frac=1, random_state=1), method="filter_df", band=0.8)


def test_chances_and_samples_are_as_in_memory_and_explanations_are_refused(compare, readings):
    compare(readings(), exceed=[0, 1.5])
    compare(readings(), method="sample_df", num_samples=3)
    with pytest.raises(InputError, match="Select the series to explain"):
        compare(readings(), explain=True)


def test_totals_are_drawn_from_the_same_paths_on_several_threads(compare, readings):
    options = {"prediction_length": "2 days", "quantile_levels": [0.25, 0.9], "lower_bound": 4, "batch_size": 2}
    compare(readings(list("abcdefghi")), sum_over="1 day", mean=True, holidays="DE", **options)


@pytest.mark.parametrize("lazy_times", [False, True])
def test_future_times_and_covariates(compare, readings, lazy_times):
    df = with_price(readings(length=200))
    df["day"] = np.where(df.item_id == "m", df.timestamp.dt.day.mod(2).astype(str), df.timestamp.dt.day_name())
    future = with_price(after(df)).assign(day="1").query("item_id != 'k'")
    future = pd.concat([future, future[:2].assign(item_id="stranger")], ignore_index=True)
    expected = compare(df, future, lazy_times=lazy_times, covariates=["price", "day"])
    without = compare(df, future[["item_id", "timestamp"]], lazy_times=lazy_times, past_covariates="price")
    assert (expected.predictions - without.predictions).abs().max() > 1


def test_times_without_ids_go_to_every_series(compare, readings):
    times = pd.DataFrame({"when": ["2024-04-02 10:30", "2024-04-01 00:10"]})
    compare(readings(), times, lazy_times=True)
    compare(readings("a"), pd.to_datetime(times.when), lazy_times=True)
    compare(readings(), list(times.when), method="filter_df", freq="6h")


@pytest.mark.parametrize("options", [{"freq": 0.5}, {"times": [100.5, 101]}])
@pytest.mark.parametrize("method", ["predict_df", "filter_df"])
def test_fractions_among_whole_times_are_foreseen(compare, readings, method, options):
    df = LAYOUTS["whole numbers as times"](readings("ab", length=30))
    assert compare(df, method=method, **options).timestamp.dtype == "float64"


def test_a_covariate_needs_future_values_in_some_series_only(compare, pipeline, readings, split):
    df = with_price(readings())
    compare(pd.concat([df, with_price(after(df).query("item_id == 'z'"))]), covariates="price", prediction_length=4)
    with pytest.raises(InputError, match="There are no future values of 'price'"):
        pipeline.predict_df(split(df), covariates="price").compute()


def test_a_model_that_was_trained_with_covariates(compare, readings):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = AFAConfig(**sizes, covariate_names=["price"], num_past_covariates=1, num_future_covariates=1)
    df, model = with_price(readings()), AFAPipeline(model=AFAForTimeSeriesPrediction(config))
    future = with_price(after(df))
    compare(df, future.assign(price=future.price.where(future.item_id == "b")), model=model)


@pytest.mark.parametrize(
    ("scale", "codes", "are_missing"),
    [
        ({}, {"m": 99, "b": 99}, False),  # one series is no evidence against another
        ({"z": 300}, {"b": 999}, True),  # nor for it
    ],
)
def test_codes_for_missing_are_judged_in_each_series(compare, readings, scale, codes, are_missing):
    df = readings("mkzab", length=60)
    df["target"] = (df.target / 10 + 25) * df.item_id.map(scale).fillna(1)
    for id, code in codes.items():
        df.loc[df.index[df.item_id == id][9], "target"] = code
    assert compare(df, method="filter_df").observed.hasnans == are_missing


def test_a_value_can_be_named_as_a_true_reading(compare, readings):
    df = readings("ab", length=30)
    df.loc[9, "target"], df.attrs["keep_values"] = -999, [-999]
    assert compare(df, method="filter_df").observed.min() == -999


def test_fitted_and_saved_estimators(pipeline, readings, split, assert_same, tmp_path):
    df = readings("ab", length=40).assign(bar=0.1)
    options = {"target": "target", "error": "bar"}
    expected = pipeline.filter_df(df, attention_type="kalman", save_to=tmp_path / "all", **options)
    assert_same(pipeline.filter_df(split(df), fit=True, attention_type="kalman", **options), expected)
    for folder in (tmp_path / "all" / "a+target", tmp_path / "all"):
        expected = pipeline.filter_df(df, estimator=folder, **options)
        lazy, lacking = (
            pipeline.filter_df(split(each), estimator=folder, **options) for each in (df, df.replace("a", "c"))
        )
        moved = folder.rename(tmp_path / "gone")
        assert_same(lazy, expected)
        moved.rename(folder)
    with pytest.raises(InputError, match="all has no estimator for 'target' in series 'c'"):
        lacking.compute()


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda df: df, {}),
        (LAYOUTS["Nixtla's names"], {}),
        (LAYOUTS["times in the index"], {}),
        (lambda df: df.rename(columns={"item_id": "x"}).assign(remark="", n=1), {"id_column": "x"}),
    ],
)
def test_nothing_is_computed_at_the_call(pipeline, readings, split, change, options):
    frame, future = split(change(readings())), split(change(readings()))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert isinstance(pipeline.predict_df(frame, future, **options), dd.DataFrame)
        assert isinstance(pipeline.filter_df(frame, **options), dd.DataFrame)


def test_groups_are_of_about_equal_size(pipeline, readings):
    result = pipeline.predict_df(dd.from_pandas(readings(range(20), length=60), 4), prediction_length=1)
    assert all(4 <= rows <= 6 for rows in result.map_partitions(len).compute())


def test_an_id_that_the_sample_missed_is_not_passed_over(pipeline, readings, split, monkeypatch):
    monkeypatch.setattr(column_choice, "SAMPLED_PARTITIONS", 1)
    df = readings("ab").sort_values("item_id", kind="stable").rename(columns={"item_id": "machine"})
    with pytest.raises(InputError, match=r"'machine' tells several series apart.*id_column"):
        pipeline.predict_df(dd.from_pandas(df.reset_index(drop=True), 4)).compute()


def test_nor_is_a_second_id(pipeline, readings, monkeypatch):
    monkeypatch.setattr(column_choice, "SAMPLED_PARTITIONS", 1)
    df = pd.concat([readings("ab").assign(store=store) for store in "xy"], ignore_index=True)
    with pytest.raises(InputError, match="'store' tells them apart"):
        pipeline.predict_df(dd.from_pandas(df, 2)).compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: df.assign(item_id=df.item_id.mask(df.index % 100 == 0)), "4 rows have no id in column 'item_id'"),
        (lambda df: df.assign(target=np.nan), "nothing to forecast from"),
        (lambda df: df[:0], "no rows"),
        (lambda df: df.assign(item_id=range(len(df))), "named like an id"),
        (lambda df: pd.concat([df.assign(store="x"), df.assign(store="y")]), "It takes both"),
        (lambda df: df.assign(timestamp=df.timestamp.dt.strftime("01/%m/%Y %H:%M")), "day or the month"),
        (lambda df: df.groupby("item_id").agg(list).reset_index(), "explode"),
        (lambda df: df.rename(columns={"timestamp": "predictions"}), "Rename the repeated one"),
    ],
)
def test_bad_tables_are_refused_in_our_words(pipeline, readings, split, change, message):
    with pytest.raises(InputError, match=message):
        pipeline.predict_df(split(change(readings()))).compute()


def test_offsets_that_differ_between_groups_are_refused(pipeline, readings, monkeypatch):
    monkeypatch.setattr(column_choice, "SAMPLED_PARTITIONS", 1)
    df = readings("ab").sort_values("item_id", kind="stable", ignore_index=True)
    df["timestamp"] = df.timestamp.astype(str) + np.where(df.item_id == "a", "+01:00", "+02:00")
    with pytest.raises(InputError, match="timezone"):
        pipeline.predict_df(dd.from_pandas(df, 4)).compute()


def test_what_cannot_work_lazily_is_refused_at_the_call(pipeline, readings, split, tmp_path):
    frame = split(readings())
    with pytest.raises(InputError, match="cannot be saved from a cluster"):
        pipeline.filter_df(frame, save_to=tmp_path)
    with pytest.raises(InputError, match="cannot give"):
        pipeline.predict_df(frame, quantile_levels=[0.9999])
    with pytest.raises(InputError, match="Only predict_df and filter_df"):
        backtest(pipeline, frame)


def test_the_notes_are_those_of_the_whole_table(pipeline, readings, caplog):
    df = readings("abcdefgh")
    df.loc[::50, "timestamp"], df.loc[7::100, "target"] = pd.NaT, -999
    said = []
    for table in (df, dd.from_pandas(df, 3)):
        caplog.clear()
        with caplog.at_level(logging.INFO, "afa_hf"):
            dask.compute(pipeline.predict_df(table, season="1D"))
        said.append(sorted((record.levelno, record.message) for record in caplog.records))
    assert len(said[0]) == 4
    assert said[1] == said[0]


def test_messages_about_many_series_are_cut_short_but_names_are_left_alone():
    messages = [(logging.WARNING, f"No readings of 'y' in series '{n} rows'.") for n in range(10)]
    assert [text for _, text in merge_messages(messages)] == [
        "No readings of 'y' in series '0 rows'.",
        "No readings of 'y' in series '1 rows'.",
        "No readings of 'y' in series '2 rows'. (7 more like this, about other series.)",
    ]
