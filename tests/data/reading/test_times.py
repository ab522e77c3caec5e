import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.reading import parse_times


def parsed(*cells, **options):
    return parse_times(pd.Series(cells), **options).tolist()


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *((cell, "2024-03-15") for cell in ("2024/3/15", "15.03.24", "3/15/2024", "15-Mar-24", "20240315", 20240315)),
        *((cell, "2024-03-15") for cell in ("Friday, March 15th, 2024", "15. März 2024", "2024年3月15日", "15MAR2024")),
        *(
            (cell, "2024-04-01")
            for cell in ("2024-04", "04/2024", "Apr 2024", "Apr-24", "2024Q2", "Q2 2024", "2024M04")
        ),
        ("2024-W14", "2024-04-01"),
        ("15/03/2024 18.30.05", "2024-03-15 18:30:05"),
        ("3/15/2024 12:05 AM", "2024-03-15 00:05"),
        ("3/15/2024 6 pm", "2024-03-15 18:00"),
        ("2024-03-15 24:00", "2024-03-16"),
        ("2024-03-15 6:00:00,25", "2024-03-15 06:00:00.25"),
        ("20240315T1830Z", "2024-03-15 18:30Z"),
        (202403151830, "2024-03-15 18:30"),
        ("2024-03-15T18:30:00+05:30", "2024-03-15 18:30+05:30"),
        ("Fri, 15 Mar 2024 18:30:00 -0500", "2024-03-15 18:30-05:00"),
        ("2024-03-15 18:30 CET", "2024-03-15 18:30+01:00"),
        ("15/03/55", "1955-03-15"),
        (datetime.date(2024, 3, 15), "2024-03-15"),
        (pd.Period("2024Q2"), "2024-04-01"),
    ],
)
def test_spellings(cell, expected):
    assert parsed(cell)[0].isoformat() == pd.Timestamp(expected).isoformat()


@given(
    st.lists(st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)), min_size=1, max_size=5),
    st.sampled_from(["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %B %Y, %H:%M:%S", "%Y.%m.%d %H.%M.%S"]),
)
def test_any_time_reads_back(times, spelling):
    cells = [time.strftime(spelling) for time in times]
    assert parsed(*cells, day_first=spelling.startswith("%d")) == [time.replace(microsecond=0) for time in times]


def test_numbers_stay_numbers_and_gaps_stay_gaps():
    assert parsed(1_700_000_000, 1_700_000_060) == [1_700_000_000, 1_700_000_060]
    assert parsed("0.5", "2") == [0.5, 2]
    times = parse_times(pd.Series(["13/01/2024", None], index=[7, 7]))
    assert (times.tolist(), times.index.tolist()) == ([pd.Timestamp("2024-01-13"), pd.NaT], [7, 7])


def test_day_or_month_first_is_never_guessed():
    with pytest.raises(ValueError, match=r"'01/02/2024'.*day_first=True.* or .*day_first=False"):
        parsed("01/01/2024", "01/02/2024")
    assert parsed("01/02/2024", day_first=True)[0].month == 2
    assert parsed("01/02/2024", day_first=False)[0].month == 1


def test_the_column_can_settle_the_order():
    assert parsed("01/02/2024", "13/02/2024")[0].month == 2
    assert parsed("01/02/2024", "01/13/2024")[0].month == 1
    assert parsed("01.02.2024")[0].month == 2
    months = pd.date_range("2023-01-01", periods=14, freq="MS")
    assert parsed(*months.strftime("%d/%m/%Y")) == parsed(*months.strftime("%m/%d/%Y")) == months.tolist()


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "is not a time"),
        (["01/13/2024"], {"day_first": True}, "is not a time"),
        (["24-01-13", "24-01-14", "24-01-15"], {}, "may start with the year"),
        (["Jan-13", "Jan-14"], {}, "is not a time"),
        (["2024-01-01 25:00"], {}, "is not a time"),
        (["2024-01-01 10:00+01:00", "2024-01-01 11:00"], {}, "no UTC offset"),
        (["2024-01-01 10:00 IST"], {}, "timezone="),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "never happened"),
        (["2024-03-31"], {"timezone": "Mars/Olympus"}, "Unknown time zone"),
        ([1, 2], {"timezone": "UTC"}, "plain numbers"),
        (["1 Jan"], {"time_format": "%Y"}, "does not fit"),
    ],
)
def test_refusals(cells, options, message):
    with pytest.raises(ValueError, match=message):
        parsed(*cells, **options)


def test_a_given_format_is_used():
    assert parsed("24-01-13", time_format="%y-%m-%d") == [pd.Timestamp("2024-01-13")]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "America/Santiago"])
def test_changing_offsets_keep_the_local_clock(zone):
    times = pd.date_range("2023-01-01", "2024-01-01", freq="19h", tz=zone)
    spelled = [time.isoformat() for time in times]
    assert [time.isoformat() for time in parsed(*spelled)] == spelled


def test_a_slipped_offset_is_repaired_aloud(caplog):
    times = pd.date_range("2024-03-29", periods=120, freq="h", tz="Europe/Berlin")
    spelled = [time.isoformat() for time in times]
    spelled[3] = spelled[3].replace("+01:00", "+00:00")
    assert parsed(*spelled) == times.tolist()
    assert "1 time(s)" in caplog.text


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("order", ["one series", "newest first", "by series", "by time"])
def test_the_repeated_hour_is_told_apart_by_row_order(step, order):
    times = pd.date_range("2024-10-27", "2024-10-27 05:00", freq=step, tz="Europe/Berlin")
    times = {"newest first": times[::-1], "by series": times.append(times), "by time": times.repeat(3)}.get(
        order, times
    )
    assert parsed(*times.strftime("%Y-%m-%d %H:%M"), timezone="europe/berlin") == times.tolist()


def test_a_repeated_hour_without_a_zone_draws_a_warning(read, caplog):
    times = pd.date_range("2024-10-27", periods=12, freq="h", tz="Europe/Berlin")
    assert len(read("time,v\n" + "".join(times.strftime("%Y-%m-%d %H:%M,1\n")))) == 12
    assert "timezone='Europe/Berlin'" in caplog.text


@pytest.mark.parametrize(
    ("header", "rows", "last"),
    [
        ("Date,Time", ["13/03/2004,18.00.00", "13/03/2004,19.00.00"], "2004-03-13 19:00"),
        ("Date,Time", ["2004-03-13,930", "2004-03-13,1830"], "2004-03-13 18:30"),
        ("YYYYMMDD,HH", ["20040313,23", "20040313,24"], "2004-03-14"),
        ("year,month,day,hour", ["2010,1,2,0", "2010,1,2,5"], "2010-01-02 05:00"),
        ("#YY,MM,DD,hh,mm", ["2010,01,02,00,10", "2010,01,02,05,20"], "2010-01-02 05:20"),
        ("Tag,Monat,Jahr", ["1,2,2010", "2,3,2010"], "2010-03-02"),
        ("Year,Month", ["2010,January", "2010,February"], "2010-02-01"),
        ("year,quarter", ["2010,Q1", "2010,Q2"], "2010-04-01"),
        ("year,doy", ["2010,31", "2010,32"], "2010-02-01"),
        ("date,sunrise", ["2010-01-01,07:58", "2010-01-02,07:57"], "2010-01-02"),
        ("date,HR", ["2010-01-01,61", "2010-01-02,22"], "2010-01-02"),
        ("day,when", ["2010-01-01,2010-01-01 05:00", "2010-01-01,2010-01-01 06:00"], "2010-01-01 06:00"),
        ("updated_at,date", ["2024-05-01 10:00,2010-01-01", "2024-05-01 10:01,2010-01-02"], "2010-01-02"),
        ("MTU", ["13.01.2024 00:00 - 13.01.2024 01:00", "13.01.2024 01:00 - 13.01.2024 02:00"], "2024-01-13 01:00"),
        ("Monat", ["12.2019", "01.2020"], "2020-01-01"),
        ("Date", ["1871.09", "1871.1"], "1871-10-01"),
        ("timestamp", ["1704067200000", "1704070800000"], "2024-01-01 01:00Z"),
        ("date", ["45292", "45292.0416667"], "2024-01-01 01:00"),
    ],
)
def test_the_time_is_found_in_a_file(read, header, rows, last):
    table = read(f"{header},v\n" + "".join(f"{row},1\n" for row in rows))
    assert table.select_dtypes(["datetime", "datetimetz"]).iloc[-1].tolist() == [pd.Timestamp(last)]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("MJD,v\n48823.5,1\n48824.25,2\n", {}, [48823.5, 48824.25]),
        ("t;v\n0,5;1\n1,25;2\n", {}, [0.5, 1.25]),
        ("year,v\n2020,1\n2021,2\nTotal,3\n", {}, [2020, 2021]),
        ("n,response time\n1,35\n2,21\n", {}, [1, 2]),
        ("elapsed,v\n00:00:30,1\n00:01:00,2\n", {}, [30, 60]),
        ("timestamp,v\n1704067200,1\n", {"time_format": "number"}, [1704067200]),
    ],
)
def test_plain_numbers_are_times(read, text, options, times):
    assert read(text, **options).iloc[:, 0].tolist() == times


def test_named_parts_are_taken_largest_first(read):
    table = read("c,b,a,v\n3,2,2010,1\n", time=["A", "b", "c"])
    assert table.to_dict("list") == {"timestamp": [pd.Timestamp("2010-02-03")], "v": [1]}


def test_a_clock_that_passes_midnight_needs_its_date(read):
    with pytest.raises(ValueError, match=r"time=\['Date', 'Time'\]"):
        read("time,v\n23:00,1\n00:00,2\n")


def test_a_gap_just_before_the_repeated_hour_moves_no_series_into_its_second_pass(read):
    rows = [f"2024-10-27 0{hour}:00,{id},1" for hour in range(4) for id in "abc" if (hour, id) != (1, "b")]
    times = read("time,id,v\n" + "\n".join(rows), timezone="Europe/Berlin")["time"]
    assert times[times.dt.hour == 2].nunique() == 1


@pytest.mark.parametrize(
    ("name", "zone", "offset"),
    [
        ("PST", "Asia/Manila", "+08:00"),
        ("BST", "Asia/Dhaka", "+06:00"),
        ("CDT", "America/Havana", "-04:00"),
        ("PST", "Asia/Singapore", "-08:00"),
        ("BST", "Europe/Berlin", "+01:00"),
        ("EST", "America/New_York", "-05:00"),
    ],
)
def test_an_abbreviation_means_what_it_means_in_the_given_zone(name, zone, offset):
    assert parsed(f"2024-07-01 10:00 {name}", timezone=zone) == [pd.Timestamp(f"2024-07-01 10:00{offset}")]


def test_the_times_of_spark_and_hive_are_in_utc(read):
    times = pd.date_range("2024-03-31", periods=4, freq="h", tz="UTC")
    parquet = pd.DataFrame({"time": times.tz_localize(None), "v": 1.5}).to_parquet(use_deprecated_int96_timestamps=True)
    assert read(parquet, timezone="Europe/Berlin")["time"].tolist() == times.tolist()


@pytest.mark.parametrize("last", [2011, 2023])
@pytest.mark.parametrize("spelling", ["{}-{:02}", "{}/{:02}", "FY {}-{:02}", "{}-20{:02}"])
def test_fiscal_years_are_not_months(read, spelling, last):
    rows = "".join(f"{spelling.format(year, year % 100 + 1)},1.5\n" for year in range(2001, last + 1))
    assert read("Year,v\n" + rows)["Year"].tolist() == pd.date_range("2001", str(last), freq="YS").tolist()
    assert parsed("2001-02", "2001-03") == [pd.Timestamp("2001-02"), pd.Timestamp("2001-03")]


@pytest.mark.parametrize(("spelling", "count"), [("%G%V", 160), ("%G-%V", 160), ("%G%V", 9)])
def test_weeks_are_not_counts(read, spelling, count):
    mondays = pd.date_range("2019-12-30", periods=count, freq="7D")
    assert read("week,v\n" + "".join(mondays.strftime(f"{spelling},1.5\n")))["week"].tolist() == mondays.tolist()


def test_weeks_of_other_calendars():
    assert parsed(201452, 201453, 201501) == pd.date_range("2014-12-21", periods=3, freq="7D").tolist()
    assert parsed(*range(202240, 202260)) == [*range(202240, 202260)]
    with pytest.raises(ValueError, match=r"'202253'.*time_format='number'"):
        parsed(202252, 202253, 202301)
