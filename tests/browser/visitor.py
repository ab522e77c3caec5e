"""What a visitor has and does."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def daily(days=120, start="2024-01-01", **columns):
    wave = 10 + np.sin(2 * np.pi * np.arange(days) / 7) + np.random.default_rng(0).normal(0, 0.1, days)
    values = {name: (scale * wave).round(2) for name, scale in (columns or {"sales": 1}).items()}
    return pd.DataFrame({"date": pd.date_range(start, periods=days), **values})


def drop(page, contents, name="readings.csv"):
    if isinstance(contents, pd.DataFrame):
        contents = contents.to_csv(index=False)
    buffer = contents.encode() if isinstance(contents, str) else contents
    page.locator("#upload input[type=file]").set_input_files({"name": name, "mimeType": "text/csv", "buffer": buffer})


def press(page, name):
    page.get_by_role("button", name=name).click()


def choose(page, label, option):
    page.get_by_label(label, exact=True).click()
    page.get_by_role("option", name=option).click()
    page.locator("h1").click()


def type_in(page, label, text):
    box = page.get_by_label(label)
    box.fill(text)
    box.press("Enter")


def start_download(page, section, button):
    if page.context.browser.browser_type.name != "chromium":
        pytest.skip("Playwright cannot collect a download from a stock Firefox.")
    with page.expect_download() as started:
        page.locator(section).get_by_role("button", name=button).click()
    return started.value


def download(page, section, button):
    return Path(start_download(page, section, button).path())


def days_in_view(page):
    ends = page.locator("afa-chart:visible > div").evaluate("plot => plot.layout.xaxis.range")
    return pd.Timestamp(ends[0]), (pd.Timestamp(ends[1]) - pd.Timestamp(ends[0])) / pd.Timedelta(days=1)


def eventually(condition, page):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        page.wait_for_timeout(200)


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def more_settings(page):
    press(page, "More settings")
