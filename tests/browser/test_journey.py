import io
import os
import re

import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

from afa_hf.cli.main import main

from .visitor import choose, daily, days_in_view, download, drop, eventually, more_settings, open_tab, press, type_in

# Markup for HTML, Markdown, MathJax, Plotly's and Gradio's templates, and a spreadsheet.
HOSTILE = "=<img src=//x.invalid/a onerror=alert(1)>![b](c) $$d$$ ${alert(2)} {{7}} %{y}"


def test_the_example_from_first_click_to_download(app, open_page):
    page = open_page(app.url)
    press(page, "Try the example")
    expect(page.locator("#reading td")).to_contain_text(["Electricity (kW)", "1 hour", "1 day"])
    expect(page.locator("#backtest")).to_contain_text("so the model is better")
    expect(page.locator("#backtest")).to_contain_text("without covariates")
    expect(page.locator("#forecast .legendtext")).to_contain_text(["observed", "median forecast"])
    expect(page.locator("#forecast afa-chart").first).to_be_in_viewport()
    assert len(pd.read_csv(download(page, "#forecast", "table"))) == 72
    if path := os.environ.get("AFA_SCREENSHOT"):
        page.mouse.move(0, 0)
        picture = Image.open(io.BytesIO(page.screenshot(full_page=True)))
        picture.quantize(112, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)

    open_tab(page, "Clean signal")
    expect(page.locator("#cleaned h3")).to_contain_text("unexpected readings")
    expect(page.locator("#cleaned .legendtext")).to_contain_text(["smoothed"])
    cleaned = pd.read_csv(download(page, "#cleaned", "table"))
    assert cleaned["observed"].hasnans
    assert not cleaned["smoothed"].hasnans
    assert any(url.endswith("/page.js") for url in page.requested)  # so requests were being recorded


def test_corrections_give_the_numbers_of_the_command(app, open_page, tmp_path):
    daily(sales=1, visitors=7).to_csv(tmp_path / "shop.csv", index=False)
    page = open_page(app.url)
    drop(page, (tmp_path / "shop.csv").read_text())
    expect(page.locator("#reading table").first.locator("tbody tr")).to_have_count(2)
    choose(page, "Columns not known ahead", "visitors")
    expect(page.locator("#reading table").first.locator("tbody tr")).to_have_count(1)
    more_settings(page)
    choose(page, "Kind", "Angle")
    expect(page.locator("#reading")).to_contain_text("Angle in degrees")
    choose(page, "Kind", "Ordinary")
    type_in(page, "Season", "2 weeks")
    expect(page.locator("#reading")).to_contain_text("14 days")
    type_in(page, "Public holidays", "Germany")
    type_in(page, "How far ahead", "soon")
    expect(page.locator("#forecast").get_by_role("alert")).to_contain_text("Cannot read 'soon'")
    type_in(page, "How far ahead", "10 days")
    shown = pd.read_csv(download(page, "#forecast", "table"))

    flags = "--target sales --past-covariates visitors --kind level --season 14d --holidays DE --horizon 10d"
    assert main(["forecast", str(tmp_path / "shop.csv"), *flags.split(), "--output", str(tmp_path / "f.csv")]) == 0
    pd.testing.assert_frame_equal(
        shown, pd.read_csv(tmp_path / "f.csv").rename(columns={"timestamp": "date"}), atol=2e-4
    )


def test_a_visitor_can_act_on_the_readers_questions(app, open_page):
    page = open_page(app.url)
    drop(page, "day;level\n01/02/2024;1.500\n03/04/2024;2.250\n05/06/2024;1.125\n02/07/2024;3.500\n")
    alert = page.locator("#status").get_by_role("alert")
    expect(alert).to_contain_text("Date order")
    expect(page.locator("#control-date_order")).to_have_css("outline-style", "solid")
    choose(page, "Date order", "Day first")
    expect(alert).to_contain_text("Decimal mark")
    choose(page, "Decimal mark", "Point")
    expect(page.locator("#reading td")).to_contain_text(["1 Feb 2024", "2 Jul 2024", "3.5"])

    with pd.ExcelWriter(workbook := io.BytesIO()) as writer:
        daily(60, north=1).to_excel(writer, sheet_name="North", index=False)
        daily(30, south=1).to_excel(writer, sheet_name="South", index=False)
    drop(page, workbook.getvalue(), "shops.xlsx")
    expect(page.locator("#reading td")).to_contain_text(["north", "60"])
    choose(page, "Sheet", "South")
    expect(page.locator("#reading td")).to_contain_text(["south", "30"])


def test_bad_files_get_our_message(app, open_page):
    page = open_page(app.url)
    for contents, message in ((" \n", "is empty"), ("<html>", "web page"), (b"PK\x03\x04 torn", "cannot be unpacked")):
        drop(page, contents)
        expect(page.locator("#status").get_by_role("alert")).to_contain_text(message)
    drop(page, b"0" * 25_000_001, "<img src=x onerror=alert(3)>.csv")
    expect(page.get_by_text("too large")).to_be_visible()
    expect(page.locator("img[src=x]")).to_have_count(0)
    assert not [path for path in app.files() if path.stat().st_size > 25e6]


def test_names_stay_text(app, open_page):
    page = open_page(app.url)
    series = [daily(**{HOSTILE: 1}).assign(site=name) for name in ("</script><i>a", "@b")]
    drop(page, pd.concat(series), "<i>x<img src=x>.csv")
    expect(page.locator("#reading")).to_contain_text("</script><i>a: =<img src")
    page.get_by_label("Measurements", exact=True).click()
    expect(page.get_by_role("option", name="onerror")).to_contain_text(HOSTILE)
    page.locator("h1").click()
    expect(page.locator("#backtest p b")).to_have_text(HOSTILE)
    expect(page.locator("#forecast h2").first).to_contain_text("</script><i>a: =<img")
    expect(page.locator("img, i, .katex")).to_have_count(0)
    table = pd.read_csv(download(page, "#forecast", "table"))
    assert set(table["target_name"]) == {f"'{HOSTILE}"}
    assert "'@b" in set(table["site"])


def test_visitors_are_kept_apart_and_their_files_deleted(app, open_page):
    anna, ben = open_page(app.url), open_page(app.url)
    earlier = set(app.files())  # of other tests' visitors, whose browsers may have gone without a word
    with anna.expect_response(re.compile("/upload\\?")) as upload:
        drop(anna, daily(payroll=1).assign(remark=[f"n{row}" for row in range(120)]))
    drop(ben, daily(rain=1, sun=2))
    for page, own, other in ((anna, "payroll", "'rain'"), (ben, "'rain'", "payroll")):
        expect(page.locator("#backtest table").first).to_be_visible()
        expect(page.locator("#reading")).to_contain_text(own)
        assert other not in page.locator("body").inner_html()
    assert "payroll" not in ben.request.get(f"{app.url}/config").text()
    assert "payroll" not in download(ben, "#forecast", "table").read_text()

    annas = [path for path in set(app.files()) - earlier if b"payroll" in path.read_bytes()]
    assert {path.name for path in annas} == {"source", "forecast.csv", "forecast.html", "backtest.html"}
    for path in (*annas, *upload.value.json()):
        assert ben.request.get(f"{app.url}/gradio_api/file={path}").status == 404

    anna.close()
    eventually(lambda: not any(path.exists() for path in annas), ben)
    assert "rain" in download(ben, "#forecast", "table").read_text()


def test_a_phone_needs_no_sideways_scrolling(app, open_page):
    page = open_page(app.url, width=390)
    press(page, "Try the example")
    open_tab(page, "Clean signal")
    expect(page.locator("#cleaned .legendtext")).to_contain_text(["smoothed"])
    assert page.locator("html").evaluate("html => html.scrollWidth - html.clientWidth") == 0
    assert page.locator("#reading .afa-wide").evaluate("table => table.scrollWidth <= table.clientWidth")
    assert 300 < page.locator("#cleaned .main-svg").first.bounding_box()["width"] < 390


def test_a_saved_chart_zooms_without_a_network(open_page, tmp_path):
    daily(2000, **{HOSTILE[:50]: 1}).to_csv(tmp_path / "long.csv", index=False)
    outputs = ["--plot", str(tmp_path / "chart.html"), "--output", str(tmp_path / "signal.csv")]
    assert main(["filter", str(tmp_path / "long.csv"), *outputs]) == 0
    page = open_page((tmp_path / "chart.html").as_uri(), offline=True)
    expect(page.locator(".legendtext")).to_contain_text(["smoothed"])
    expect(page.locator("h2")).to_have_text(HOSTILE[:50])
    first_view = days_in_view(page)

    overview, detail = (page.locator(f".nsewdrag[data-subplot={name}]").bounding_box() for name in ("x2y2", "xy"))
    page.mouse.click(overview["x"] + overview["width"] / 2, overview["y"] + 10)
    eventually(lambda: days_in_view(page) != first_view, page)
    start, days = days_in_view(page)
    assert (start - pd.Timestamp("2024-01-01")).days + days / 2 == pytest.approx(1000, abs=40)

    page.mouse.move(detail["x"] + 100, detail["y"] + 50)
    page.mouse.down()
    page.mouse.move(detail["x"] + 100 + detail["width"] / 4, detail["y"] + 50, steps=3)
    page.mouse.up()
    eventually(lambda: days_in_view(page)[1] == pytest.approx(days / 4, rel=0.05), page)
    page.get_by_role("button", name="Back to the first view").click()
    eventually(lambda: days_in_view(page) == first_view, page)
    assert [url for url in page.requested if url != page.url] == []  # Firefox reports no request for a file


def test_gradios_variables_change_nothing_and_stopping_deletes_everything(start_app, open_page, tmp_path):
    variables = {"GRADIO_SERVER_NAME": "127.0.0.2", "GRADIO_TEMP_DIR": str(tmp_path / "cache")}
    with start_app(tmp_path, GRADIO_ROOT_PATH="/elsewhere", GRADIO_VIBE_MODE="1", **variables) as app:
        assert app.url.startswith("http://127.0.0.1:")
        page = open_page(app.url)
        drop(page, daily())
        expect(page.locator("#reading td")).to_contain_text(["sales"])
        config = page.request.get(f"{app.url}/config").json()
        assert not config["analytics_enabled"]
        assert not config["vibe_mode"]
        expect(page.locator("#backtest table").first).to_be_visible()
        assert {path.name for path in app.files()} == {"source", "forecast.csv", "forecast.html", "backtest.html"}
    assert app.process.returncode == 0
    assert not list(app.scratch.glob("afa-app-*"))
    assert not (tmp_path / "cache").exists()
    assert app.log.read_text() == ""
