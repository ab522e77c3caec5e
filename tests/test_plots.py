import logging
import re

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.data.forecasts import Forecast
from afa_hf.data.series import split_series
from afa_hf.plots import draw_page, save_plot


def forecast_of(name="level", steps=3, zone=None):
    df = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=20, freq="h", tz=zone), name: np.arange(20.0)})
    (series,) = split_series(df.drop([5, 6]), Columns("t", (name,)))
    instants = series.clock.following(series.instants[-1:], series.spacing, steps)
    return Forecast(series, 0, instants, np.full(steps, 20.0), (0.9, 0.1), np.tile([22.0, 18.0], (steps, 1)))


def test_gaps_break_the_line_and_times_are_local():
    (axes,) = draw_page([forecast_of(zone="Asia/Tokyo")]).axes
    times, values = axes.lines[0].get_data()
    np.testing.assert_array_equal(values[3:7], [3, 4, np.nan, 7])
    assert times[0] == np.datetime64("2024-01-01T00")
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {18, 22}
    assert axes.get_legend_handles_labels()[1] == ["observed", "median forecast", "10% to 90%"]


def test_names_stay_text(tmp_path):
    save_plot([forecast_of(r"$\bad{$ per <kg>", steps=1)], tmp_path / "plot.svg")
    assert r"$\bad{$ per &lt;kg&gt;" in (tmp_path / "plot.svg").read_text()


def test_a_pdf_has_pages_and_a_picture_says_what_it_left_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("afa_hf.plots.PANELS_PER_PAGE", 1)
    forecasts = [forecast_of()] * 2
    with caplog.at_level(logging.INFO, "afa_hf"):
        save_plot(forecasts, tmp_path / "plot.pdf")
        assert "first" not in caplog.text
        save_plot(forecasts, tmp_path / "plot.png")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "plot.pdf").read_bytes())) == 2
    assert "first 1 of 2" in caplog.text


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.png, \.svg, \.pdf"):
        save_plot([], tmp_path / "plot.doc")
