"""pandas' `resample` is the oracle."""

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, backtest
from afa_hf.cli.main import main
from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import choose_columns, with_aggregation
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError


def orders(seed=0, days=182, count=600, zone=None):
    rng = np.random.default_rng(seed)
    offsets = pd.to_timedelta(rng.integers(0, days * 86400, count), "s")
    times = (pd.Timestamp("2024-01-01", tz=zone) + offsets).as_unit("us")
    columns = {"Name": [f"#{1000 + row}" for row in range(count)], "Product": rng.choice(list("abc"), count)}
    return pd.DataFrame({**columns, "Created at": times, "Total": rng.gamma(6, 10, count).round(2)})


def series_of(table, how, freq, **names):
    table, names = with_aggregation(table, names, Aggregation(how, freq))
    panel = read_panel(table, choose_columns(table, **names), ProfileOptions("none"))
    return {one.id: pd.Series(one.values, to_timestamps(one.instants, one.zone)) for one in panel.targets}


@pytest.fixture(scope="module")
def pipeline():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return AFAPipeline(model=AFAForTimeSeriesPrediction(AFAConfig(**sizes, prediction_length=3)))


@pytest.mark.parametrize("how", ["sum", "mean", "count", "min", "max", "last"])
@pytest.mark.parametrize(("seed", "freq"), list(enumerate(["h", "D", "B", "W", "MS", "ME"])))
def test_steps_hold_what_pandas_puts_in_them(how, seed, freq):
    table = orders(seed, zone=["Asia/Kolkata", "Europe/Berlin"][seed % 2])
    rule = {"rule": "W-MON", "closed": "left", "label": "left"} if freq == "W" else {"rule": freq}
    expected = table.sort_values("Created at").resample(on="Created at", **rule)["Total"].agg(how).dropna()
    found = series_of(table, how, freq)[None]
    assert len(found) >= len(expected) - 1
    np.testing.assert_allclose(found, expected[found.index])


def test_a_series_that_stops_selling_goes_on_with_zeros():
    table = orders().query("Product != 'b' or `Created at` < '2024-06-01'")
    found = series_of(table, "sum", "D", id="Product")
    assert found["b"].index[-1] == found["a"].index[-1]
    assert not found["b"]["2024-06-01":].any()


@pytest.mark.parametrize(("first", "last"), [("2024-01-01", "2024-06-30"), ("2024-01-05", "2024-06-26")])
def test_a_step_that_is_cut_short_is_left_out(first, last):
    days = pd.DataFrame({"date": pd.date_range(first, last), "v": 1.0})
    assert series_of(days, "sum", "W")[None].tolist() == [7] * (26 if first == "2024-01-01" else 24)


def test_readings_keep_their_ids_and_numbers_their_unit():
    table = pd.DataFrame({"t": np.arange(40) // 2, "sensor": ["a", "b"] * 20, "v": [1.5, 2.5] * 20})
    assert {id: own.to_dict() for id, own in series_of(table, "sum", 10).items()} == {
        "a": {0: 15, 10: 15},
        "b": {0: 25, 10: 25},
    }


def dated(table):
    return table.assign(**{"Created at": table["Created at"].dt.floor("D")})


EVENTS = {
    "at their own times": orders(),
    "with nothing but an amount": orders()[["Created at", "Total"]],
    "with dates alone": dated(orders()),
    "with dates and products": dated(orders(days=40)).drop(columns="Name"),
    "a line for each item": orders().loc[np.arange(600).repeat(np.arange(600) % 3 + 1)],
    "with a number for each": dated(orders()).drop(columns="Name").assign(InvoiceNo=range(600)),
}


@pytest.mark.parametrize("form", EVENTS)
def test_events_are_asked_about_and_then_are_one_series(pipeline, form):
    with pytest.raises(InputError, match="aggregate='sum'"):
        pipeline.predict_df(EVENTS[form])
    result = pipeline.predict_df(EVENTS[form], aggregate="sum")
    assert (result["target_name"].tolist(), result.columns[0]) == (["Total"] * 3, "Created at")
    assert result["Created at"].diff().iloc[-1] == pd.Timedelta(days=1)


def test_readings_are_not_taken_for_events(caplog):
    rng = np.random.default_rng(0)
    days = pd.MultiIndex.from_product([pd.date_range("2024", periods=200), list("abcdef")], names=["date", "store"])
    panel = days.to_frame(index=False).assign(sales=rng.poisson(9, 1200))
    jittered = panel.assign(date=panel["date"] + pd.to_timedelta(rng.integers(0, 900, 1200), "s"))
    scattered = orders()[["Created at", "Total"]].sort_values("Created at")
    others = [scattered.assign(Total=scattered["Total"].cumsum()), scattered.rename(columns={"Total": "Total N"})]
    for table in (panel, panel.sample(frac=0.5), panel.sample(frac=0.1), jittered.sample(frac=0.6), *others):
        assert not choose_columns(table).amounts
    assert "events" not in caplog.text
    assert not choose_columns(scattered, aggregation=Aggregation("none")).amounts


def test_requests_are_counted_without_any_column_of_numbers(pipeline):
    requests = orders()[["Created at", "Product"]]
    result = pipeline.filter_df(requests, aggregate="count", freq="W")
    assert (result["observed"].sum(), result["target_name"][0]) == (600, "count")


def test_covariates_are_combined_too_and_may_reach_further(pipeline):
    table = orders().assign(price=2.5)
    later = pd.DataFrame({"Created at": pd.date_range("2024-07-01", periods=9), "price": 3.0, "Product": "a"})
    result = pipeline.predict_df(pd.concat([table, later]), aggregate="sum", freq="D", covariates=["price", "Product"])
    assert result["Created at"][0] == pd.Timestamp("2024-07-01")


def test_a_backtest_scores_the_totals(pipeline):
    totals = orders().resample("D", on="Created at")["Total"].sum().reset_index()
    expected = backtest(pipeline, totals, origins=2)
    pd.testing.assert_frame_equal(backtest(pipeline, orders(), origins=2, aggregate="sum", freq="D"), expected)


@pytest.mark.parametrize("how", ["sum", "count"])
def test_dask_gives_the_same(pipeline, how):
    dd = pytest.importorskip("dask.dataframe")
    table = orders().query("Product != 'b' or `Created at` < '2024-06-01'")
    options = {"aggregate": how, "freq": "D", "id_column": "Product"}
    found = pipeline.predict_df(dd.from_pandas(table, npartitions=3), **options).compute(scheduler="synchronous")
    expected = pipeline.predict_df(table, **options)
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_dtype=False, rtol=1e-4)


def test_a_coarser_freq_alone_draws_a_warning(pipeline, caplog):
    days = pd.DataFrame({"date": pd.date_range("2024", periods=70), "v": np.arange(70) % 7})
    pipeline.predict_df(days, freq="W", aggregate="mean")
    assert "aggregate=" not in caplog.text
    pipeline.predict_df(days, freq="W")
    assert "single reading, not of a whole step of 7 days" in caplog.text


def test_the_commands_aggregate(tmp_path, capsys):
    orders().to_csv(path := tmp_path / "orders.csv", index=False)
    assert main(["forecast", str(path)]) == 1
    assert main(["inspect", str(path), "--aggregate", "count", "--freq", "MS"]) == 0
    assert "1 month" in capsys.readouterr().out
    assert main(["evaluate", str(path), "--aggregate", "sum", "--freq", "W", "--horizon", "2", "--origins", "2"]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [({"aggregate": "median"}, "one of sum, mean"), ({"aggregate": "sum", "freq": 7}, "with a unit")],
)
def test_refusals(pipeline, options, message):
    with pytest.raises(InputError, match=message):
        pipeline.predict_df(orders(), **options)
