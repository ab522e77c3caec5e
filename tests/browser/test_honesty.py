"""Nothing on the page misleads: not a box, a stale result, a list or a download."""

import codecs
import io
import re
import zipfile
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from .visitor import choose, daily, download, drop, more_settings, open_tab, press, start_download, type_in


@pytest.fixture
def page(app, open_page):
    return open_page(app.url)


def with_forecast(page, table, name="readings.csv"):
    drop(page, table, name)
    expect(page.locator("#backtest details")).to_be_visible()


def test_a_forecast_comes_first_and_unasked(page):
    with_forecast(page, daily())
    assert page.locator("#forecast afa-chart").first.bounding_box()["y"] < 650
    assert page.locator("[id^=control-]:visible").count() <= 10


def test_a_typed_country_is_that_country(page):
    with_forecast(page, daily())
    for typed, name in (("DE", "Germany (DE)"), ("US", "United States (US)"), ("UK", "United Kingdom (GB)")):
        type_in(page, "Public holidays", typed)
        expect(page.locator("#forecast")).to_contain_text(f"public holidays of {name}")
    box = page.locator("#control-holidays input")
    box.clear()
    box.click()
    box.press_sequentially("Germ")
    expect(box).to_have_value("Germ")
    assert "United States: California (US-CA)" in box.evaluate("box => [...box.list.options].map(each => each.value)")


def test_a_result_does_not_outlive_its_settings(page):
    with_forecast(page, daily())
    box = page.get_by_role("textbox", name="How far ahead")
    box.fill("5")
    expect(page.locator(".afa-outdated")).to_have_count(2)
    box.fill("")
    expect(page.locator(".afa-outdated")).to_have_count(0)
    type_in(page, "How far ahead", "5")
    expect(page.locator("#backtest")).to_contain_text("up to 5 steps")
    expect(page.locator(".afa-outdated")).to_have_count(0)
    assert len(pd.read_csv(download(page, "#forecast", "table"))) == 5


def test_the_backtest_has_the_forecasts_step_and_a_row_for_each_shop(page):
    with_forecast(
        page, pd.concat([daily(sales=size).assign(shop=name) for name, size in (("kiosk", 1), ("mall", 100))])
    )
    rows = page.locator("#backtest .afa-table tbody tr")
    expect(rows).to_contain_text(["kiosk", "mall"])
    small, large = (float(row.locator("td").nth(1).inner_text()) for row in rows.all())
    assert large == pytest.approx(100 * small, rel=0.1)
    more_settings(page)
    type_in(page, "Forecast step", "2 days")
    expect(page.locator("#backtest")).to_contain_text("steps of 2 days ahead")


def test_a_column_is_in_one_box_and_is_offered_if_it_runs_ahead(page):
    table = daily().assign(price=np.random.default_rng(1).choice([1, 2], 120))
    with_forecast(page, table.assign(sales=(table.sales - 3 * table.price)[:110]))
    press(page, "Use it as known ahead")
    known, unknown = (page.locator(f"#control-{name} .token") for name in ("covariates", "past_covariates"))
    expect(known).to_have_text(["price"])
    choose(page, "Columns not known ahead", "price")
    expect(known).to_have_count(0)
    expect(unknown).to_have_text(["price"])
    expect(page.locator("#status")).to_contain_text("goes on after")


def test_codes_may_be_listed_with_commas_and_one_that_is_absent_is_named(page):
    table = daily()
    table.loc[[5, 50], "sales"] = -127, 85
    with_forecast(page, table)
    more_settings(page)
    type_in(page, "Codes for missing", "-127, 85, 77")
    expect(page.locator("#status")).to_contain_text("No cell holds '77',")
    expect(page.locator("#reading td")).to_contain_text(["sales", "118"])


def test_many_tabs_work_side_by_side(app, page):
    tabs = [page, *(page.context.new_page() for _ in range(6))]
    for tab in tabs[1:]:
        tab.goto(app.url)
        expect(tab.get_by_role("button", name="Try the example")).to_be_visible()
    for tab in (tabs[-1], tabs[0]):
        with_forecast(tab, daily(30))


def test_the_keyboard_leaves_no_list_open(page):
    with_forecast(page, daily())
    page.get_by_role("textbox", name="How far ahead").focus()
    for _ in range(2):
        page.keyboard.press("Tab")
    expect(page.locator("#control-holidays input")).to_be_focused()
    expect(page.get_by_role("listbox")).to_have_count(0)


def test_a_file_that_is_not_read_is_named_until_the_next(page):
    message = page.locator("#upload-message")
    drop(page, b"0" * 25_000_001, "huge.csv")
    expect(message).to_contain_text("huge.csv is too large")
    press(page, "Try the example")
    expect(message).to_be_hidden()
    expect(page.locator("#backtest details")).to_be_visible()

    script = """text => { const data = new DataTransfer();
        for (const name of ["first.csv", "second.csv"]) data.items.add(new File([text], name)); return data; }"""
    files = page.evaluate_handle(script, daily().to_csv(index=False))
    page.locator("#upload button").first.dispatch_event("drop", {"dataTransfer": files})
    expect(message).to_contain_text("it took first.csv and left the others")
    expect(page.locator("#status")).to_contain_text("first.csv")

    with zipfile.ZipFile(document := io.BytesIO(), "w") as archive:
        for name in ("[Content_Types].xml", "word/document.xml"):
            archive.writestr(name, "<xml/>")
    drop(page, document.getvalue(), "report.docx")
    expect(page.locator("#status").get_by_role("alert")).to_contain_text("Word document")
    expect(message).to_be_hidden()


def test_downloads_say_what_they_hold_and_open_in_excel(page):
    with_forecast(page, pd.concat(daily(30).assign(shop=f"München {n}") for n in range(30)), "Läden 2024.csv")
    expect(page.get_by_role("button", name="charts of the first 24 of 30 series")).to_be_visible()
    started = start_download(page, "#forecast", "table")
    assert started.suggested_filename == "Läden-2024-forecast.csv"
    contents = started.path().read_bytes()
    assert contents.startswith(codecs.BOM_UTF8)
    assert not re.search(rb"\d{7}", contents)


def test_an_outage_is_named_and_filled_and_every_spike_is_listed(page):
    times, spikes = pd.date_range("2024", periods=900, freq="250ms"), 41 + np.r_[0, 17:56:3].cumsum()
    values = 1e6 + np.random.default_rng(0).normal(0, 0.01, 900).round(3)
    values[spikes] += 0.5 + 0.01 * np.arange(len(spikes))
    with_forecast(page, pd.DataFrame({"time": times, "level": values}).drop(range(600, 640)))
    expect(page.locator("#reading")).to_contain_text("no rows from 1 Jan 2024 00:02:30 to 1 Jan 2024 00:02:39.75")
    open_tab(page, "Clean signal")
    assert len(pd.read_csv(download(page, "#cleaned", "table"))) == 900
    listed = page.locator("#cleaned td[data-heading=Reading]").all_inner_texts()
    assert list(map(float, listed)) == pytest.approx(values[spikes], abs=1e-6)
    assert "1 Jan 2024 00:00:10.25" in page.locator("#cleaned td[data-heading=Time]").all_inner_texts()


def test_a_phone_shows_whole_tables_and_dates_apart(app, open_page):
    page = open_page(app.url, width=360)
    with_forecast(page, pd.concat(daily().assign(shop=name) for name in "abcdef"))
    fits = "table => table.scrollHeight <= table.clientHeight && table.scrollWidth <= table.clientWidth"
    assert page.locator("#backtest .afa-table").evaluate(fits)
    dates = [tick.bounding_box() for tick in page.locator("#forecast afa-chart").first.locator(".xtick text").all()]
    assert len(dates) > 1
    assert all(left["x"] + left["width"] < right["x"] for left, right in pairwise(dates))
    assert "`" not in page.locator("body").inner_text()


def test_one_click_overrules_a_guess_and_totals_follow(page):
    with_forecast(page, daily().assign(sales=daily().sales.cumsum()))
    choose(page, "Totals", "By week")
    expect(page.locator("#backtest")).to_contain_text("totals")
    assert pd.read_csv(download(page, "#forecast", "table"))["predictions"][0] > 8000
    press(page, "Running total")
    expect(page.locator("#reading")).to_contain_text("You have overruled")
    assert pd.read_csv(download(page, "#forecast", "table"))["predictions"][0] == pytest.approx(70, rel=0.05)


def test_incidents_are_listed_and_shaded(page):
    table = daily(400)
    table.loc[300:330, "sales"] = table.sales[300]
    with_forecast(page, table)
    open_tab(page, "Incidents")
    expect(page.locator("#incidents td[data-heading=Kind]")).to_contain_text(["stuck"])
    expect(page.locator("#incidents .legend")).to_contain_text("stuck")
    found = pd.read_csv(download(page, "#incidents", "table"), parse_dates=["start"])
    assert abs(found.start[found.kind == "stuck"].item() - table.date[300]) <= pd.Timedelta(days=2)


def test_a_forecast_is_explained_and_the_report_is_shown(page):
    press(page, "Try the example")
    page.get_by_text("What explains this forecast").click()
    expect(page.locator("#forecast details .legend")).to_contain_text("effect: Temperature")
    page.get_by_text("The full report").click()
    expect(page.locator("#backtest details .main-svg").first).to_be_visible()
    assert "<afa-chart" in download(page, "#backtest", "report").read_text("utf-8")
