import gzip
import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.app import example, tasks
from afa_hf.app.attempts import attempt
from afa_hf.app.holiday_names import calendar_code, calendar_label
from afa_hf.data.notes import note
from afa_hf.errors import InputError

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
    assert "the last season" in anna.shown[ui.backtest]
    anna.open("cleaned")

    pipeline, same = (
        AFAPipeline.from_pretrained(pretrained_path()),
        {"target": "sales", "season": 14, "upper_bound": 12},
    )
    forecast = pipeline.predict_df(SHOP, prediction_length="5 days", past_covariates="price", **same)
    rounding = (forecast["0.9"] - forecast["0.1"]).median() / 2000
    np.testing.assert_allclose(anna.download("forecast.csv").iloc[:, 2:], forecast.iloc[:, 2:], rtol=0, atol=rounding)
    cleaned, shown = pipeline.filter_df(SHOP, **same), anna.download("cleaned.csv")
    assert list(shown) == list(cleaned)
    np.testing.assert_allclose(
        shown["smoothed"], cleaned["smoothed"], rtol=0, atol=cleaned.smoothed_std.median() / 2000
    )

    anna.set(horizon="6 days")
    assert anna.forecast == anna.shown[ui.backtest] == ""
    assert "forecast.csv" not in [path.name for path in page.visits.of("anna").results.iterdir()]
    anna.open("forecast")
    assert len(anna.download("forecast.csv")) == 6


def test_the_example_reads_without_a_warning(page, visitor):
    anna = visitor()
    anna.apply(page.open_example(anna.request))
    assert anna.shown[page.ui.controls["covariates"]] == [example.TEMPERATURE]
    assert ">1 hour</td>" in anna.reading
    assert "afa-warning" not in anna.reading + anna.forecast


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
    assert not anna.properties[page.ui.answering]["visible"]
    assert len(anna.properties[page.ui.controls["time"]]["choices"]) == 2
    assert result in anna.set(**{control: value})
    assert anna.properties[page.ui.answering]["visible"]


def test_a_list_can_be_emptied_and_a_wrong_covariate_taken_back(page, visitor):
    anna = visitor()
    anna.drop(SHOP.to_csv(index=False))
    anna.set(targets=[])
    assert anna.shown[page.ui.controls["targets"]] == []
    assert "afa-problem" in anna.set(covariates=["date"])
    assert anna.properties[page.ui.checking]["visible"]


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
    assert ",'=<i>," in (page.visits.of("anna").results / "forecast.csv").read_text()
    parts = [anna.reading, anna.shown[page.ui.backtest], *map(anna.open, page.ui.tabs), anna.set(season="<i>")]
    assert all("&lt;i&gt;" in part and "<i>" not in part for part in parts)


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
    assert "120,000 rows of forecast" in anna.forecast
    page.visits.leave(page.visits.of("anna").key)
    assert "no longer here" in anna.set(horizon="6")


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


def test_orders_are_added_up_once_the_visitor_says_so(page, visitor):
    anna, ui = visitor(), page.ui
    seconds = np.random.default_rng(0).integers(0, 60 * 86400, 300)
    orders = pd.DataFrame({"time": pd.Timestamp("2024") + pd.to_timedelta(seconds, "s"), "Total": 5.0 + seconds % 7})
    assert "data-control='aggregate'" in anna.drop(orders.to_csv(index=False))
    assert "afa-problem" in anna.forecast
    assert ">1 day</td>" in anna.press("Add them up")
    assert "best naive rule" in anna.shown[ui.backtest]
    anna.set(totals="1 week", horizon="2 weeks")
    assert anna.download("forecast.csv")["predictions"].tolist() == pytest.approx(
        [7 * orders.Total.sum() / 60] * 2, 0.2
    )


def test_one_click_overrules_a_guess_about_one_column(visitor):
    anna, rises = visitor(), np.random.default_rng(0).gamma(2, 5, (2, 60))
    shown = anna.drop(SHOP[["date"]].assign(gas=rises[0].cumsum(), water=rises[1].cumsum()).to_csv(index=False))
    assert shown.count(">Running total</td>") == 2
    assert "to 1 for total against level" in shown
    assert anna.press("Ordinary values").count(">Running total</td>") == 1
    assert anna.set(horizon="3").count(">Running total</td>") == 1
    assert anna.press("Guess again").count(">Running total</td>") == 2


def test_one_click_keeps_a_code_and_drops_a_season(visitor):
    anna, table = visitor(), SHOP[["date", "sales"]].copy()
    table.loc[20, "sales"] = -9999
    assert ">59</td>" in anna.drop(table.to_csv(index=False))
    assert ">none</td>" in anna.press("Nothing repeats")
    assert ">60</td>" in anna.press("They are true readings")


@pytest.mark.parametrize(
    ("typed", "code"),
    [("DE", "DE"), ("us", "US"), ("UK", "GB"), ("uk-sct", "GB-SCT"), ("germany", "DE"), ("California", "US-CA")],
)
def test_a_calendar_is_found_by_its_code_or_name(typed, code):
    assert calendar_code(typed) == calendar_code(calendar_label(code)) == code


def test_part_of_a_name_picks_no_calendar():
    with pytest.raises(InputError, match="no calendar called 'Germ'"):
        calendar_code("Germ")


@pytest.mark.parametrize("freq", ["h", "B", "MS"])
def test_only_the_steps_without_a_row_are_filled(visitor, freq):
    anna, times = visitor(), pd.date_range("2024", periods=60, freq=freq)
    assert "There are no rows from" in anna.drop(SHOP.assign(date=times).drop(range(30, 40)).to_csv(index=False))
    anna.open("cleaned")
    filled = anna.download("cleaned.csv").query("target_name == 'sales'")
    assert pd.to_datetime(filled["date"]).tolist() == times.tolist()
    assert filled["observed"].isna().sum() == 10
