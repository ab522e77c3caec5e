import io

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.reading.names import match_column, match_columns

DAYS = pd.date_range("2024-01-13", periods=3, name="Date")
ROWS = "2024-01-13,1,2,3,4\n2024-01-14,5,6,7,8\n"


def prices(*levels, names=None, index=DAYS):
    columns = pd.MultiIndex.from_product(levels, names=names)
    return pd.DataFrame(np.arange(3 * len(columns)).reshape(3, -1) + 0.5, index, columns)


def as_workbook(table, engine):
    table.to_excel(saved := io.BytesIO(), engine=engine)
    return saved.getvalue()


FRAMES = {
    "field above ticker": prices(["Close", "Adj Close"], ["AAA", "BBB"], names=["Price", "Ticker"]),
    "ticker above field": prices(["AAA", "BBB"], ["Open", "Close", "Low"], names=["Ticker", "Price"]),
    "one ticker": prices(["Close", "Open"], ["AAA"], names=["Price", "Ticker"]),
    "one ticker above": prices(["AAA"], ["Close", "Open"], names=["Ticker", "Price"]),
    "short tickers": prices(["Close", "Open"], ["M", "W"], names=["Price", "Ticker"]),
    "numbers for tickers": prices(["Close", "Open"], ["7203", "6758"], names=["Price", "Ticker"]),
    "unnamed levels": prices(["temp", "rain"], ["mean", "max"]),
    "unnamed time": prices(["temp", "rain"], ["mean", "max"], index=DAYS.rename(None)),
    "three levels": prices(["north", "south"], ["temp", "rain"], ["mean", "max"]),
}
WRITERS = {
    "csv": pd.DataFrame.to_csv,
    "xlsx": lambda table: as_workbook(table, "openpyxl"),
    "ods": lambda table: as_workbook(table, "odf"),
    "parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("frame", FRAMES)
def test_every_level_is_kept(read, frame, writer):
    saved = FRAMES[frame]
    table = read(WRITERS[writer](saved))
    assert list(table)[1:] == [" / ".join(levels) for levels in saved]
    assert table.iloc[:, 0].tolist() == DAYS.tolist()
    assert saved.index.name in (None, table.columns[0])
    np.testing.assert_array_equal(table.iloc[:, 1:], saved)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Date,In,,Out,\n,t,h,t,h", ["In / t", "In / h", "Out / t", "Out / h"]),
        ("Weather\n,In,,Out,\nDate,t,h,t,h", ["In / t", "In / h", "Out / t", "Out / h"]),
        ("Date,In,,Rain,Wind\n,t,h,,", ["In / t", "In / h", "Rain", "Wind"]),
        ("Date,t,t,h,p\n,°C,°F,%,hPa", ["t / °C", "t / °F", "h / %", "p / hPa"]),
        ("Date,a,b,c,d\nTicker,X,X,X,X", ["a / X", "b / X", "c / X", "d / X"]),
        ("Ticker,X,X,X,X\nDate,a,b,c,d", ["X / a", "X / b", "X / c", "X / d"]),
        (",In,,Out,\nDate,a,b,c,d", ["In / a", "In / b", "Out / c", "Out / d"]),
        ("Date,t,t,s,s\ndepth,10,20,10,20", ["t / 10", "t / 20", "s / 10", "s / 20"]),
        ("Date,t,,,\n,a,b,c,d", ["t / a", "t / b", "t / c", "t / d"]),
        (",A title,,,\nDate,a,b,c,d", ["a", "b", "c", "d"]),
        ("Date,a,b,c,d\n,Power (MW),Power (MW),Power (MW),Price", ["a", "b", "c", "d"]),
        ("Station,Bern\nDate,a,a,c,d", ["a", "a (2)", "c", "d"]),
        ("Station,Bern\nDate,a,b,c,", ["a", "b", "c", "column 5"]),
    ],
)
def test_typed_headers(read, header, names):
    assert list(read(f"{header}\n{ROWS}")) == ["Date", *names]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("t,t,Price\nA,B,Ticker\n,,Date\n1,2,2024-01-13\n3,4,2024-01-14\n", ["t / A", "t / B", "Date"]),
        (",,t,t\n,,A,B\nsite,Date,,\n7,2024-01-13,1,2\n7,2024-01-14,3,4\n", ["site", "Date", "t / A", "t / B"]),
        (",Date,t,t\n,,A,B\n0,2024-01-13,1,2\n1,2024-01-14,3,4\n", ["column 1", "Date", "t / A", "t / B"]),
        ("Price,t,t\nTicker,A,B\n2024-01-13,1,2\n2024-01-14,3,4\n", ["Price", "t / A", "t / B"]),
        ("date t t\n- A B\n2024-01-13 1 2\n2024-01-14 3 4\n", ["date", "t / A", "t / B"]),
    ],
)
def test_other_layouts(read, text, names):
    assert list(read(text)) == names


def test_a_level_names_all_its_columns(read):
    table = read(FRAMES["field above ticker"].to_csv())
    assert match_columns(table, "close") == ["Close / AAA", "Close / BBB"]
    assert match_columns(table, ["BBB"]) == ["Close / BBB", "Adj Close / BBB"]
    assert match_column(table, "Close_AAA") == "Close / AAA"
