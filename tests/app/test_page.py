import gzip
import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline
from afa_hf.app import example, tasks, views
from afa_hf.app.page import attempt
from afa_hf.data.notes import note

DAYS = pd.date_range("2024-01-01", periods=60)
SHOP = pd.DataFrame({"date": DAYS, "sales": np.resize([5.0, 6, 7, 6, 9, 12, 3], 60), "price": np.cos(range(60))})


@pytest.fixture(autouse=True)
def short_backtests(monkeypatch):
    monkeypatch.setattr("afa_hf.app.limits.BACKTEST_FORECASTS", 2)


def test_the_downloads_are_the_pipelines_tables(page, visitor):
    anna, ui = visitor(), page.ui
    anna.drop(SHOP.to_csv(index=False))
    assert anna.shown[ui.controls["targets"]] == ["sales", "price"]
    anna.set(past_covariates=["price"], season="14", horizon="5 days", upper_bound="12")
    assert anna.shown[ui.controls["targets"]] == ["sales"]
    anna.press(page.forecast)
    anna.press(page.clean)
    assert "repeat the last season" in anna.shown[ui.backtest]

    pipeline, folder = AFAPipeline.from_pretrained("afa-small"), page.visits.of("anna").results
    same = {"target": "sales", "season": 14, "upper_bound": 12}
    forecast = pipeline.predict_df(SHOP, prediction_length="5 days", past_covariates="price", **same)
    np.testing.assert_allclose(pd.read_csv(folder / "forecast.csv").iloc[:, 2:], forecast.iloc[:, 2:], rtol=1e-6)
    cleaned = pipeline.filter_df(SHOP, **same)
    pd.testing.assert_frame_equal(
        pd.read_csv(folder / "cleaned.csv").iloc[:, 2:], cleaned.iloc[:, 2:], rtol=1e-6, atol=0, check_dtype=False
    )

    anna.set(horizon="6 days")
    assert "afa-chart" in anna.shown[ui.forecast_result]
    anna.set(season="7")
    assert anna.shown[ui.forecast_result] == anna.shown[ui.clean_result] == ""


def test_the_example_reads_without_a_warning(page, visitor):
    anna = visitor()
    anna.apply(page.open_example(anna.request))
    assert anna.shown[page.ui.controls["covariates"]] == [example.TEMPERATURE]
    assert ">1 hour</td>" in anna.shown[page.ui.reading]
    assert "afa-warning" not in anna.shown[page.ui.reading]


@pytest.mark.parametrize(
    ("text", "control", "value", "result"),
    [
        ("day,x\n01/02/2024,1\n03/04/2024,2\n02/07/2024,3\n", "date_order", "month", "2 Jan 2024"),
        ("day;x\n2024-01-01;1.500\n2024-01-02;2.250\n", "decimal", ",", "2250"),
        ("a,b\n3,1.5\n1,2.5\n2,0.5\n", "time", ["a"], ">b</td>"),
        (
            SHOP[["date", "sales"]].to_csv(index=False).replace(",12.0", ",1x2", 1),
            "missing_codes",
            "-1; '1x2'",
            ">59</td>",
        ),
    ],
    ids=["dates", "decimals", "time", "missing"],
)
def test_a_question_of_the_reader_names_the_control_that_settles_it(page, visitor, text, control, value, result):
    anna = visitor()
    assert f"data-control='{control}'" in anna.drop(text).partition("afa-problem")[2]
    assert not anna.properties[page.ui.asking]["visible"]
    assert len(anna.properties[page.ui.controls["time"]]["choices"]) == 2
    assert result in anna.set(**{control: value})
    assert anna.properties[page.ui.asking]["visible"]


def test_a_list_can_be_emptied_and_a_wrong_covariate_taken_back(page, visitor):
    anna = visitor()
    anna.drop(SHOP.to_csv(index=False))
    anna.set(targets=[])
    assert anna.shown[page.ui.controls["targets"]] == []
    assert "afa-problem" in anna.set(covariates=["date"])
    assert anna.properties[page.ui.asking]["visible"]


def test_another_sheet_brings_its_own_columns_even_to_a_page_that_lags(page, visitor):
    with pd.ExcelWriter(workbook := io.BytesIO()) as writer:
        SHOP[["date", "sales"]].to_excel(writer, sheet_name="Sales", index=False)
        SHOP[["date", "price"]].head(20).to_excel(writer, sheet_name="Prices", index=False)
    anna = visitor()
    anna.drop(workbook.getvalue())
    for _ in range(2):
        assert ">20</td>" in anna.set(sheet="Prices", targets=["sales"])
        assert anna.shown[page.ui.controls["targets"]] == ["price"]


def test_names_are_escaped_everywhere(page, visitor):
    anna = visitor()
    anna.drop(SHOP[["date", "sales"]].rename(columns={"sales": "=<i>"}).assign(site="<i>").to_csv(index=False), "<i>")
    anna.press(page.forecast)
    anna.press(page.clean)
    parts = [anna.shown[part] for part in (page.ui.reading, *page.ui.results)] + [anna.set(season="<i>")]
    assert all("&lt;i&gt;" in part and "<i>" not in part for part in parts)
    assert ",'=<i>," in (page.visits.of("anna").results / "forecast.csv").read_text()


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [("MAX_READINGS", 100, "120 readings"), ("MAX_SERIES", 1, "2 series"), ("MAX_UNPACKED_BYTES", 1, "unpacked")],
)
def test_limits_on_a_file(visitor, monkeypatch, limit, value, words):
    monkeypatch.setattr(f"afa_hf.app.limits.{limit}", value)
    assert words in visitor().drop(gzip.compress(SHOP.to_csv(index=False).encode()))


def test_a_horizon_has_a_limit_and_a_deleted_file_a_message(page, visitor):
    anna = visitor()
    anna.drop(SHOP.to_csv(index=False))
    anna.set(horizon="60000")
    anna.press(page.forecast)
    assert "120,000 rows of forecast" in anna.shown[page.ui.forecast_result]
    page.leave(anna.request)
    anna.press(page.clean)
    assert "no longer here" in anna.shown[page.ui.clean_result]


def test_a_fault_is_logged_and_not_shown(visitor, monkeypatch, caplog):
    monkeypatch.setattr(tasks, "read", lambda *_: {}["secret"])
    shown = visitor().drop(SHOP.to_csv(index=False))
    assert "fault in the app" in shown
    assert "secret" not in shown
    assert "KeyError" in caplog.text


def test_notes_of_simultaneous_visitors_do_not_mix(caplog):
    together = threading.Barrier(2, timeout=60)

    def visit(name):
        with attempt() as outcome:
            together.wait()
            note(name)
            together.wait()
        return [text for _, text in outcome.notes]

    with caplog.at_level("INFO", "afa_hf"), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(visit, ["anna", "ben"])) == [["anna"], ["ben"]]
    assert caplog.text == ""


@pytest.mark.parametrize(("error", "words"), [(1, "50% lower"), (2, "about as well"), (3, "naive rule did better")])
def test_the_backtests_verdict_admits_a_loss(error, words):
    methods = ["afa", "afa_without_covariates", "naive", "seasonal_naive"]
    table = pd.DataFrame({"target_name": "x", "method": methods, "mae": [error, 0.1, 9, 2], "coverage_80": 0.8})
    assert words in views.scores(table)


def test_orders_are_added_up_once_the_visitor_says_so(page, visitor):
    anna, ui = visitor(), page.ui
    seconds = np.random.default_rng(0).integers(0, 60 * 86400, 300)
    orders = pd.DataFrame({"time": pd.Timestamp("2024") + pd.to_timedelta(seconds, "s"), "Total": 5.0 + seconds % 7})
    assert "data-control='aggregate'" in anna.drop(orders.to_csv(index=False))
    anna.press(page.forecast)
    assert "afa-problem" in anna.shown[ui.forecast_result]
    assert ">1 day</td>" in anna.set(aggregate="sum", horizon="3")
    anna.press(page.forecast)
    assert "repeat the last" in anna.shown[ui.backtest]
