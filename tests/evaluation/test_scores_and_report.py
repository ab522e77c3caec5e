"""The backtest's baseline, breakdowns, options and report."""

import inspect
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, backtest
from afa_hf.cli.main import build_parser, main
from afa_hf.data.results import Forecast
from afa_hf.data.series import Series
from afa_hf.errors import InputError
from afa_hf.evaluation.cases import Case
from afa_hf.evaluation.results import Backtest
from afa_hf.evaluation.verdict import judge

SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}


@pytest.fixture(scope="module")
def pipeline():
    torch.manual_seed(0)
    return AFAPipeline(model=AFAForTimeSeriesPrediction(AFAConfig(**SIZES)))


def table(values, freq="D", **columns):
    times = pd.date_range("2022-01-07", periods=len(values), freq=freq)
    return pd.DataFrame({"timestamp": times, "target": values, **columns})


def shops(days=90):
    rng = np.random.default_rng(0)
    week = np.resize([10.0, 12, 11, 15, 25, 30, 8], days)
    return pd.concat([table(size * week + rng.normal(size=days), shop=name) for name, size in (("b", 1), ("a", 3))])


def seasonal_row(pipeline, df, **arguments):
    return backtest(pipeline, df, origins=4, **arguments).set_index("method").loc["seasonal_naive"]


@pytest.mark.parametrize(
    ("freq", "length", "phase", "name"),
    [
        ("W-FRI", 130, lambda times: np.arange(len(times)) % 52, "1 year"),
        ("D", 760, lambda times: np.arange(len(times)) % 364, "1 year of 52 weeks"),
        ("D", 200, lambda times: times.day, "1 month"),
        ("h", 500, lambda times: 24 * times.day_of_week + times.hour, "1 week"),
        ("B", 60, lambda times: times.day_of_week, "1 week"),
        ("MS", 30, lambda times: times.month, "1 year"),
    ],
)
def test_the_seasonal_rule_gets_the_calendars_season_and_names_it(pipeline, freq, length, phase, name):
    times = table(np.zeros(length), freq)["timestamp"]
    values = np.random.default_rng(0).normal(size=400)[phase(pd.DatetimeIndex(times))]
    row = seasonal_row(pipeline, table(values, freq), prediction_length=3, season="none")
    assert (row["season"], row["mae"]) == (name, 0)


def test_a_given_season_stands_and_a_missing_one_is_called_none(pipeline):
    assert seasonal_row(pipeline, shops(), season=3)["season"] == "3 days"
    assert seasonal_row(pipeline, table(np.arange(12.0), "YS"), prediction_length=2)["season"] == "none"


def test_breakdowns_agree_with_the_forecasts(pipeline):
    arguments = {"prediction_length": 5, "origins": 3}
    forecasts = backtest(pipeline, shops(), **arguments, return_forecasts=True)
    forecasts["step"] = (forecasts["timestamp"] - forecasts["origin"]).dt.days
    forecasts["error"] = forecasts["predictions"] - forecasts["observed"]
    for by, keys in [("series", ["shop"]), (["step", "series"], ["step", "shop"]), ("origin", ["origin"])]:
        scores = backtest(pipeline, shops(), **arguments, by=by)
        assert list(scores)[: len(keys) + 2] == [*keys, "target_name", "method"]
        scores = scores[scores["method"] == "afa"].set_index(keys).sort_index()
        sums = forecasts.assign(size=forecasts["error"].abs()).groupby(keys)[["error", "size", "observed"]].sum()
        assert scores.index.tolist() == sums.index.tolist()
        np.testing.assert_allclose(scores["wape"], sums["size"] / sums["observed"])
        np.testing.assert_allclose(scores["bias"], sums["error"] / sums["observed"])


def test_a_breakdown_keeps_every_id_column(pipeline):
    scores = backtest(pipeline, shops(30).assign(item=7), id_column=["shop", "item"], origins=1, by="series")
    assert scores.iloc[::3, :3].to_numpy().tolist() == [["b", 7, "target"], ["a", 7, "target"]]


def test_steps_skip_the_hours_in_which_a_shop_is_closed(pipeline):
    df = table(np.random.default_rng(0).normal(size=24 * 28), "h")
    scores = backtest(pipeline, df[df["timestamp"].dt.hour.between(9, 16)], prediction_length=10, origins=3, by="step")
    assert scores["step"].unique().tolist() == list(range(1, 11))


@pytest.mark.parametrize(
    "options",
    [
        {"quantile_levels": [0.25, 0.95], "mean": True},
        {"freq": "2D"},
        {"exceed": [20], "explain": True},
        {"sum_over": "1 week", "prediction_length": 14},
        {"freq": "7D", "aggregate": "mean", "prediction_length": 2},
    ],
    ids=str,
)
def test_a_cutoff_gives_what_predict_df_gives(pipeline, options):
    df, options = shops(), {"prediction_length": 4, "quantile_levels": [0.1, 0.9]} | options
    forecasts = backtest(pipeline, df, cutoffs="2022-03-06", return_forecasts=True, **options)
    expected = pipeline.predict_df(df[df["timestamp"] <= "2022-03-06"], **options)
    pd.testing.assert_frame_equal(forecasts.drop(columns=["origin", "observed"]), expected, atol=1e-4)
    assert set(forecasts["origin"]) == {pd.Timestamp("2022-03-06")}


def test_the_backtest_takes_every_option_and_flag_of_a_forecast(pipeline):
    keywords = inspect.signature(pipeline.predict_df).parameters.values()
    defaults = {each.name: each.default for each in keywords if each.kind is each.KEYWORD_ONLY}
    pd.testing.assert_frame_equal(backtest(pipeline, shops(30), **defaults), backtest(pipeline, shops(30)))
    with pytest.raises(TypeError, match="horizon"):
        backtest(pipeline, shops(), horizon=3)
    forecast, evaluate = (set(vars(build_parser().parse_args([name, "f"]))) for name in ("forecast", "evaluate"))
    assert forecast - evaluate <= {"at", "output", "plot", "samples", "seed", "workers", "scheduler", "memory_limit"}


def test_totals_are_scored_against_whole_periods(pipeline):
    week = np.resize([1.0, 2, 3, 4, 5, 6, 14], 80)
    arguments = {"sum_over": 7, "prediction_length": 14, "cutoffs": ["2022-03-01"]}
    for df in (table(week), table(week.cumsum())):
        assert backtest(pipeline, df, **arguments, return_forecasts=True)["observed"].tolist() == [35, 35]
        assert backtest(pipeline, df, **arguments).set_index("method").loc["naive", "mae"] == pytest.approx(0, abs=1e-9)
    lacking = backtest(pipeline, table(week).drop(index=56), **arguments, return_forecasts=True)
    assert lacking["timestamp"].tolist() == [pd.Timestamp("2022-03-09")]


def test_cutoffs_are_read_like_the_table_and_bad_ones_are_named(pipeline, caplog):
    local = shops().assign(timestamp=lambda df: df["timestamp"].dt.tz_localize("Asia/Tokyo"))
    cutoffs = ["2022-03-01", pd.Timestamp("2022-03-10 15:00", tz="UTC"), "2030-01-01 12:00"]
    origins = backtest(pipeline, local, cutoffs=cutoffs, by="origin")["origin"].unique()
    assert list(origins) == [pd.Timestamp(day, tz="Asia/Tokyo") for day in ("2022-03-01", "2022-03-11")]
    assert "2030-01-01 12:00" in caplog.text
    assert backtest(pipeline, np.sin(np.arange(50.0)), cutoffs=["30"], by="origin")["origin"].unique() == [30]
    for arguments, message in [
        ({"cutoffs": "soon"}, "Cannot read the cutoff 'soon'"),
        ({"cutoffs": []}, "empty"),
        ({"cutoffs": "1999-01-01"}, "nothing to score, because the cutoff"),
        ({"by": "shop"}, "series, step, origin"),
        ({"report": "report.pdf"}, "End the name in .html"),
    ]:
        with pytest.raises(InputError, match=message):
            backtest(pipeline, local, **arguments)


def test_the_verdicts_interval_holds_the_true_ratio_as_often_as_it_says():
    """Two series share their luck at each origin, so neither readings nor forecasts are independent."""
    rng, held, steps = np.random.default_rng(0), [], np.arange(1.0, 5)
    for _ in range(150):
        cases = []
        for origin in 4.0 * np.arange(8):
            luck = rng.lognormal(0, 0.4, size=2)
            for id in "ab":
                series = Series(id, "y", np.array([origin]), np.zeros(1))
                forecast = Forecast(series, origin + steps, steps, (), np.empty((4, 0)))
                cases.append(Case(forecast, np.array([origin]), origin + steps, np.zeros(4)))
                for method, size in zip(("afa", "naive"), luck * [0.8, 1], strict=True):
                    cases[-1].add(method, size * rng.normal(size=(4, 1)).repeat(9, axis=1))
        low, high = judge(Backtest(cases), np.arange(64)).interval
        held.append(low < 0.8 < high)
    assert 0.84 < np.mean(held) < 0.96


def test_the_command_writes_a_report_that_stands_alone(pipeline, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pipeline.save_pretrained("model")
    hostile = "<img src=x onerror=alert(1)>"
    exact = table(np.resize([1.0, 9, 2, 8, 3, 7, 4], 90), shop=hostile)
    pd.concat([shops(), exact]).rename(columns={"target": "</title>sold"}).to_csv("sales.csv", index=False)
    flags = "--model model --horizon 7 --cutoffs 2022-03-01 2022-03-10 2022-03-20 --by series origin --json"
    assert main(["evaluate", "sales.csv", *flags.split(), "--report", "r.html", "--forecasts", "f.csv"]) == 0
    printed, page = capsys.readouterr(), (tmp_path / "r.html").read_text("utf-8")
    assert len(json.loads(printed.out)["scores"]) == 3 * 3 * 3
    assert len(pd.read_csv("f.csv")) == 3 * 3 * 7

    body = page[page.index("<body>") :]
    verdict = re.search("The model's error was .*", printed.err)[0]
    assert re.search(r"90% interval.*the last season ", verdict)
    assert verdict.replace("'", "&#x27;") in body
    assert body.count("<afa-chart") == 3 + 2
    assert "&lt;img src=x" in body.partition("Series on which a naive rule wins")[2]
    assert hostile not in page
    assert page.count("</title>sold") == 0
    assert not re.search(r"""(src|href)=["']?http""", body)
    assert "default-src 'none'" in page
