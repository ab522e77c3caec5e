"""Where pandas 2 and 3 differ by default, reading does not: the range of years, time zones and missing text."""

import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from afa_hf.data.reading import parse_times
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

YEARS = [850, 1659, 2024, 2300]


@pytest.mark.parametrize("year", YEARS)
@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("date", "{}-01-14", {}),
        ("date", "14.01.{}", {}),
        ("date", "14 January {}", {}),
        ("date", "{}/14/01", {"time_format": "%Y/%d/%m"}),
        ("year,month,day", "{},1,14", {}),
        ("year,doy", "{},14", {}),
    ],
)
def test_any_year_is_read_in_microseconds(read, year, header, cell, options):
    times = read(f"{header},v\n{cell.format(f'{year:04}')},1\n", **options).iloc[:, 0]
    assert times.dtype == "datetime64[us]"
    assert times.to_numpy()[0] == np.datetime64(f"{year:04}-01-14")


@pytest.mark.parametrize("year", YEARS)
def test_offsets_and_periods_reach_any_year(year):
    spelled = parse_times(pd.Series([f"14.01.{year:04} 02:00+0200"]), time_format="%d.%m.%Y %H:%M%z")
    assert spelled.tolist() == [datetime.datetime(year, 1, 14, tzinfo=datetime.UTC)]
    periods = parse_times(pd.Series([pd.Period(year=year, quarter=2, freq="Q"), pd.NaT]))
    np.testing.assert_array_equal(periods, np.array([f"{year:04}-04-01", "NaT"], "datetime64[us]"))


@pytest.mark.parametrize("placeholder", ["0001-01-01", "9999-12-31"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
def test_a_placeholder_date_is_refused_in_any_zone(read, placeholder, zone):
    with pytest.raises(InputError, match=r"line 3.*too far off"):
        read(f"date,v\n2024-01-14 12:00,1\n{placeholder} 00:00,2\n", timezone=zone)


def test_a_zone_in_parquet_holds_in_any_year(read):
    noons = pa.array([datetime.datetime(year, 7, 1, 12) for year in (1659, 2045)], pa.timestamp("us", "Europe/Berlin"))
    pyarrow.parquet.write_table(pa.table({"time": noons, "v": [1.0, 2.0]}), saved := io.BytesIO())
    assert read(saved.getvalue())["time"].dt.hour.tolist() == [12, 14]


@pytest.mark.parametrize(
    "contents",
    ['date,site,v\n2024-01-14,"a",1\n2024-01-15,,2\n', '[{"date": "2024-01-14", "site": "a"}, {"date": "2024-01-15"}]'],
)
def test_missing_text_stays_missing(read, contents):
    pd.testing.assert_series_equal(read(contents)["site"], pd.Series(["a", None], dtype=TEXT, name="site"))


def test_nanoseconds_take_a_zone_too():
    clocks = pd.Series(np.array(["2024-07-01T12:00"], "datetime64[ns]"))
    assert parse_times(clocks, timezone="Europe/Berlin").tolist() == [pd.Timestamp("2024-07-01 10:00Z")]
