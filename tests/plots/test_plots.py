import json
import logging
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.reading.missing import CodeRules
from afa_hf.data.results import Estimate, Forecast
from afa_hf.errors import InputError
from afa_hf.plots import describe, draw_page, save_plot
from afa_hf.plots.interactive import chart_html, plotly_figure
from afa_hf.plots.long_records import choose_rows

HOSTILE = "</script><img src=x onerror='a'> $x$ \"&lt;"


def table_of(values, name="level", zone=None, freq="h"):
    return pd.DataFrame({"t": pd.date_range("2024-01-01", periods=len(values), freq=freq, tz=zone), name: values})


def forecast_of(name="level", steps=3, zone=None, values=None):
    df = table_of(np.arange(20.0), name, zone).drop([5, 6]) if values is None else table_of(values, name)
    (series,) = read_panel(df, Columns("t", (name,)), ProfileOptions()).targets
    instants = series.profile.clock.following(series.instants[-1:], series.profile.spacing, steps)
    return Forecast(series, instants, np.full(steps, 20.0), (0.9, 0.1), np.tile([22.0, 18.0], (steps, 1)))


def estimate_of(signal, spikes=(), name="level", freq="h"):
    """`spikes` pairs a row with its reading."""
    observed = signal.copy()
    for row, value in spikes:
        observed[row] = value
    (series,) = read_panel(
        table_of(observed, name, freq=freq), Columns("t", (name,)), ProfileOptions("none"), CodeRules(9999)
    ).targets
    columns = {"smoothed": signal, "smoothed_std": np.full(len(signal), 0.1)}
    return Estimate(series, columns | {"is_outlier": observed != signal})


def daily_wave(hours):
    return np.sin(2 * np.pi * np.arange(hours) / 24)


def labelled(marks, label):
    return next(mark for mark in marks if mark.label == label)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.headings, self.figures = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.figures += [json.loads(value) for name, value in attributes if name == "data-figure"]

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] == "h2":
            self.headings.append(data)


def test_gaps_break_the_line_and_times_are_local():
    (axes,) = draw_page([forecast_of(zone="Asia/Tokyo")]).axes
    times, values = axes.lines[0].get_data()
    np.testing.assert_array_equal(values[3:7], [3, 4, np.nan, 7])
    assert times[0] == np.datetime64("2024-01-01T00")
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {18, 22}
    assert set(axes.get_legend_handles_labels()[1]) == {"observed", "median forecast", "10% to 90%"}


def test_both_libraries_draw_the_same_marks():
    forecast = forecast_of(zone="Asia/Tokyo")
    (axes,) = draw_page([forecast]).axes
    traces = {trace.name: trace for trace in plotly_figure(*describe([forecast])).data if trace.showlegend}
    assert set(traces) == set(axes.get_legend_handles_labels()[1])
    np.testing.assert_array_equal(np.array(traces["observed"].x, "datetime64[us]"), axes.lines[0].get_xdata())
    np.testing.assert_array_equal(traces["observed"].y, axes.lines[0].get_ydata())
    np.testing.assert_array_equal(traces["10% to 90%"].y, [18, 18, 18, 22, 22, 22, np.nan])


def test_a_change_of_rate_is_no_gap():
    times = np.cumsum(np.r_[np.full(30, 15.0), np.ones(200), 40, np.ones(50)])
    assert choose_rows(times, np.zeros(len(times)), slice(0), 1000, gap_steps=4).gaps.tolist() == [230]


def test_a_year_has_an_overview_by_day_and_its_latest_stretch():
    (chart,) = describe([estimate_of(daily_wave(8760))])
    band, mean = chart.overview.marks[:2]
    assert len(mean.x) == 365
    np.testing.assert_allclose([band.low + 1, band.high - 1, mean.y], 0, atol=1e-9)
    assert chart.window[1] == np.datetime64("2024-12-30T23")
    assert 200 < len(labelled(chart.in_window(), "observed").x) < 500
    assert describe([estimate_of(daily_wave(500))])[0].overview is None


def test_the_detail_holds_the_worst_outlier_without_being_flattened_by_it():
    overview, detail = draw_page([estimate_of(daily_wave(8760), [(1000, 5), (4000, 9999)])]).axes
    assert "2 outliers" in overview.texts[0].get_text()
    assert [text.get_text() for text in detail.texts] == ["9999"]
    assert detail.get_ylim()[1] < 3


def test_the_mean_of_angles_either_side_of_south_is_south():
    angles = np.r_[np.zeros(2400), np.tile([170.0, 190.0], 120)]
    (chart,) = describe([estimate_of(angles, name="wind_dir")])
    assert chart.as_read(chart.overview.marks[1].y[-1]) == pytest.approx(180)


def test_a_meter_is_shown_since_its_reset():
    totals = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200)) + 50_000
    totals[180:] -= totals[179]
    (chart,) = describe([forecast_of(values=totals, steps=24)])
    np.testing.assert_array_equal(labelled(chart.in_window(), "observed").y, totals[180:])


def test_a_million_readings_make_a_small_chart_that_keeps_its_peaks():
    signal = daily_wave(1_000_000)
    signal[123_457] = -7
    (chart,) = describe([estimate_of(signal, [(500_001, 8)], freq="min")])
    assert np.nanmin(labelled(chart.marks, "smoothed").y) == -7
    assert (np.diff(labelled(chart.in_window(), "smoothed").x) == np.timedelta64(1, "m")).all()
    html = chart_html(chart)
    assert len(html) < 6e6
    assert "only the highs and lows" in html


@pytest.mark.parametrize("suffix", [".png", ".html"])
def test_a_single_reading_and_a_constant_can_be_drawn(tmp_path, suffix):
    single = replace(forecast_of(steps=1, values=[5.0, 6.0]), mean=np.array([21.0]))
    save_plot([single, estimate_of(np.ones(1)), estimate_of(np.ones(2000))], tmp_path / f"plot{suffix}")
    assert [path.name for path in tmp_path.iterdir()] == [f"plot{suffix}"]


def test_names_stay_text(tmp_path):
    save_plot([forecast_of(r"$\bad{$ per <kg>", steps=1)], tmp_path / "plot.svg")
    assert r"$\bad{$ per &lt;kg&gt;" in (tmp_path / "plot.svg").read_text()


def test_a_page_stands_alone_and_its_names_stay_text(tmp_path):
    save_plot([forecast_of(HOSTILE)], tmp_path / "plot.html")
    page = Page((tmp_path / "plot.html").read_text("utf-8"))
    assert page.headings == [HOSTILE]
    assert [tag for tag, _ in page.tags if tag in ("script", "img")] == ["script"]
    assert [each[name] for _, each in page.tags for name in ("src", "href") if name in each] == ["data:,"]
    assert "onerror" not in json.dumps(page.figures[0])


def test_a_pdf_has_pages_and_a_picture_says_what_it_left_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("afa_hf.plots.PANELS_PER_PAGE", 1)
    forecasts = [forecast_of()] * 2
    with caplog.at_level(logging.INFO, "afa_hf"):
        save_plot(forecasts, tmp_path / "plot.pdf")
        assert "first" not in caplog.text
        save_plot(forecasts, tmp_path / "plot.png")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "plot.pdf").read_bytes())) == 2
    assert "first 1 of 2" in caplog.text


def test_an_unknown_format_and_an_empty_list_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.svg, \.pdf, \.html"):
        save_plot([], tmp_path / "plot.doc")
    with pytest.raises(InputError, match="nothing to draw"):
        save_plot([], tmp_path / "plot.png")
