"""Random series, written in each shape that exports have, read back as they were."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from afa_hf.data.columns import find_columns
from afa_hf.data.layouts import as_table
from afa_hf.data.reading import parse_times
from afa_hf.data.reading.preview import sheet_names

SEEDS = range(3)
NAMES = ["North", "Côte d'Or", "West, upper", "East 2"]


def random_series(seed, freq="MS", count=None, periods=None):
    """A column for each series, with some readings missing."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(str(rng.integers(2002, 2020)), periods=periods or rng.integers(13, 30), freq=freq, unit="us")
    names = rng.permutation(NAMES)[: count or rng.integers(2, 5)].tolist()
    values = (rng.normal(5, 2, (len(times), len(names))) * 10.0 ** rng.integers(-1, 4)).round(2)
    return pd.DataFrame(values, times, names).mask(rng.random(values.shape) < 0.1)


def assert_holds(table, truth):
    """With no column named, the table must give the same readings at the same times, and ids that hold the names."""
    columns = find_columns(table)
    times = parse_times(table[columns.time])
    times = times.dt.tz_localize(None) if times.dtype.kind == "M" else pd.to_datetime(times.astype(int).astype(str))
    (target,) = columns.targets
    values = table[target].set_axis(times)
    found = {"": values} if columns.id is None else dict(list(values.groupby(table[columns.id].to_numpy())))
    assert len(found) == truth.shape[1]
    for name, expected in truth.items():
        (own,) = (own for id, own in found.items() if name in id or not id)
        assert own.dropna().to_dict() == expected.dropna().to_dict()


def workbook(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def world_bank(truth):
    rows = [["Data Source", "Indicators"], [], ["Last Updated Date", "2024-06-28"], []]
    rows += [["Country Name", "Country Code", "Indicator", *truth.index.year]]
    rows += [[name, name[:3].upper(), "Homes, total", *own.astype(object).fillna("")] for name, own in truth.items()]
    return "".join("".join(f'"{cell}",' for cell in row) + "\n" for row in rows)


def databank(truth):
    wide = truth.T.set_axis([f"{year} [YR{year}]" for year in truth.index.year], axis=1).rename_axis("Country Name")
    return wide.to_csv(na_rep="..") + "\n\nData from database: Indicators\nLast Updated: 06/28/2024\n"


def eurostat(truth):
    def cell(row, value):
        return ": " if np.isnan(value) else f"{value} {['', 'p', 'be'][row % 3]}"

    rows = [["freq,geo\\TIME_PERIOD", *truth.index.strftime("%Y-%m ")]]
    rows += [[f"M,{name}", *map(cell, range(len(own)), own)] for name, own in truth.items()]
    return "".join("\t".join(row) + "\n" for row in rows)


def two_labels(truth):
    wide = truth.T.set_axis([f"{day.month}/{day.day}/{day:%y}" for day in truth.index], axis=1)
    labels = {"Province": [None, *truth.columns[1:]], "Country": truth.columns[0], "Lat": np.arange(len(wide)) + 0.5}
    return pd.concat([pd.DataFrame(labels, wide.index), wide], axis=1).to_csv(index=False)


def planner(truth):
    rows = [[name, 9.5, *own, own.sum()] for name, own in truth.items()]
    return workbook({"Plan": [["Demand plan"], [], ["Product", "Price", *truth.index, "Total"], *rows]})


def years_above_months(truth):
    years = [None, *(month.year if month.month == 1 else None for month in truth.index)]
    rows = [[name, *own] for name, own in truth.items()]
    return workbook({"Plan": [years, ["Product", *truth.index.strftime("%b")], *rows]})


def sheet_for_each(truth):
    sheets = {name: [[name], ["Date", "Sales"], *own.items(), ["Total", own.sum()]] for name, own in truth.items()}
    return workbook({"About": [["Version", 2]], **sheets})


def points(own):
    return [(int(time.timestamp()), value) for time, value in own.dropna().items()]


def iso(own):
    return [time.isoformat() for time in own.dropna().index]


def prometheus(truth):
    result = [
        {"metric": {"job": "api", "instance": name}, "values": [[time, str(value)] for time, value in points(own)]}
        for name, own in truth.items()
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def cloudwatch(truth):
    results = [
        {"Id": name, "Timestamps": iso(own)[::-1], "Values": own.dropna().tolist()[::-1], "StatusCode": "Complete"}
        for name, own in truth.items()
    ]
    return json.dumps({"MetricDataResults": [{"Id": "none", "Timestamps": [], "Values": []}, *results], "Messages": []})


def graphite(truth):
    return json.dumps([{"target": name, "datapoints": [p[::-1] for p in points(own)]} for name, own in truth.items()])


def line_for_each(truth):
    lines = [
        {"metric": {"host": name}, "values": own.dropna().tolist(), "timestamps": [1000 * t for t, _ in points(own)]}
        for name, own in truth.items()
    ]
    return "\n".join(map(json.dumps, lines))


def named_rows(truth):
    series = [{"tags": {"at": name}, "columns": ["time", "v"], "values": points(own)} for name, own in truth.items()]
    return json.dumps({"results": [{"statement_id": 0, "series": series}]})


def records_by_key(truth):
    return json.dumps({name: [{"t": t, "v": v} for t, v in points(own)] for name, own in truth.items()})


def times_for_keys(truth):
    return json.dumps([{"metric": name, "dps": dict(points(own))} for name, own in truth.items()])


SHAPES = {
    **dict.fromkeys([world_bank, databank], "YS"),
    **dict.fromkeys([eurostat, planner, years_above_months], "MS"),
    **dict.fromkeys([two_labels, sheet_for_each], "D"),
    **dict.fromkeys([prometheus, cloudwatch, graphite, line_for_each, named_rows, records_by_key], "min"),
    times_for_keys: "h",
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("write", SHAPES)
def test_each_shape_reads_back(read, write, seed):
    truth = random_series(seed, SHAPES[write])
    table = read(write(truth))
    if write is two_labels:  # each id starts with the country, which is also the first series' name
        table["series"] = table["Province"].fillna(truth.columns[0])
    assert_holds(table, truth)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("spelling", ["%b", "%B", "%m", "M%m"])
@pytest.mark.parametrize("is_turned", [False, True])
def test_years_by_months_read_back(read, seed, spelling, is_turned):
    truth = random_series(seed, count=1, periods=48)
    grid = pd.DataFrame(truth.to_numpy().reshape(4, 12), truth.index.year[::12], truth.index[:12].strftime(spelling))
    grid = grid.rename_axis(index="Year", columns="Month").assign(Total=grid.sum(axis=1))
    assert_holds(read((grid.T if is_turned else grid).to_csv()), truth)


def test_fiscal_quarterly_and_daily_grids(read):
    months = ",".join(pd.date_range("2001-04", periods=12, freq="MS").strftime("%b"))
    ones = ",1.5" * 12
    for text, first, last in (
        (f"Year,{months}\n2001-02{ones}\n2002-03{ones}\n", "2001-04-01", "2003-03-01"),
        ("Year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,1,2,3,4\n", "2001-01-01", "2002-10-01"),
        (f"Year,Day,{months}\n2001,30{ones}\n2001,31{ones}\n", "2001-01-30", "2001-12-31"),
    ):
        times = read(text)["timestamp"]
        assert (times.is_unique, times.min(), times.max()) == (True, pd.Timestamp(first), pd.Timestamp(last))


@pytest.mark.parametrize(
    "text",
    [
        "date,2001,2002,2003\n2024-01-13,1,2,3\n2024-01-14,2,3,4\n",
        "t,a,b,c\n1,2001,2002,2003\n2,5,6,7\n",
        "step,2001,2002,2003\n1,1,2,3\n2,5,6,7\n",
        "date,paid,sent\n2024-01-13,2024-01-14,2024-01-15\n2024-01-14,2024-01-15,2024-01-16\n",
        "year,Q1,Q2,Q3,Q4,Q5\n2001,1,2,3,4,5\n2002,1,2,3,4,5\n",
    ],
)
def test_names_and_readings_that_look_like_dates_stay(read, text):
    table = read(text)
    assert (list(table), len(table)) == (text.partition("\n")[0].split(","), 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_dataframe_with_a_column_for_each_date(seed):
    truth = random_series(seed)
    assert_holds(as_table(truth.T.rename_axis("region"))[0], truth)


def test_json_with_several_tables(read, caplog):
    hourly = {"time": ["2024-06-01T00:00", "2024-06-01T01:00", "2024-06-01T02:00"], "rain": [0.5, None, 1.125]}
    daily = {"time": ["2024-06-01"], "rain_sum": [1.5]}
    text = json.dumps({"latitude": 52.5, "hourly_units": {"rain": "mm"}, "hourly": hourly, "daily": daily})
    assert read(text)["rain"].dropna().tolist() == [0.5, 1.125]
    assert "read_table(sheet=...) picks another" in caplog.text
    assert read(text, sheet="daily")["rain_sum"].tolist() == [1.5]
    assert sheet_names(text.encode()) == ["hourly", "daily"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a":' * 40 + "1" + "}" * 40, "beyond 32 levels"),
        ("[" * 100_000, "beyond 32 levels"),
        ('{"r": {"Timestamps": ["2024-06-01", "2024-06-02"], "Values": [1]}}', "2 times in 'Timestamps' but 1 values"),
        ('{"status": "error", "error": "parse error at char 4"}', "parse error at char 4"),
        ("t" + ",v" * 20_001 + "\n1" + ",1" * 20_001, "more than 20,000 columns"),
    ],
    ids=["deep", "very deep", "unequal", "error", "wide"],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "na_rep": "offline"}, {"quoting": 1}])
def test_many_columns_read_as_few_do(read, monkeypatch, seed, style):
    truth = pd.concat([random_series(seed + part, "D", 4, 15).reset_index(drop=True) for part in range(8)], axis=1)
    truth = truth.set_axis([f"s{number}" for number in range(32)], axis=1)
    truth = truth.assign(code="007", site="A", date=pd.date_range("2024-01-13", periods=15), last=[*range(14), -9999])
    text = truth.to_csv(index=False, **style) + "End of the export\n"
    few = read(text, na_values={"s30": truth["s30"].max()})
    monkeypatch.setattr("afa_hf.data.reading.wide.MANY_COLUMNS", 10)
    pd.testing.assert_frame_equal(read(text, na_values={"s30": truth["s30"].max()}), few)
    pd.testing.assert_frame_equal(few.iloc[:, :30], truth.iloc[:, :30])


def test_a_row_without_its_first_label_is_named_by_the_next(read):
    table = read("State,Country,1/22/20,1/23/20,1/24/20\n,Albania,0,1,2\nHubei,China,4,5,6\nAnhui,China,1,9,15\n")
    assert table["series"].unique().tolist() == ["Albania", "Hubei/China", "Anhui/China"]
