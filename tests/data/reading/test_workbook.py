import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from afa_hf.data.text import TEXT

TIMES = pd.date_range("2024-01-13", periods=4, freq="12h", unit="us")
TABLE = pd.DataFrame({"time": TIMES, "meter_id": [7, 7, 8, 8], "kWh": [1.234, None, 3.0, 1e-7]})
ABOUT = pd.DataFrame({"Version": [2]})


def save_xls(sheets):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm")
    for title, table in sheets.items():
        sheet = book.add_sheet(title)
        for row, cells in enumerate([list(table), *table.astype(object).to_numpy()], start=2):
            for column, cell in enumerate(cells, start=1):
                if pd.notna(cell):
                    sheet.write(row, column, cell, *[dated] * isinstance(cell, datetime.datetime))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def save(kind, **sheets):
    if kind == "xls":
        return save_xls(sheets)
    with pd.ExcelWriter(saved := io.BytesIO(), engine={"xlsx": "openpyxl", "ods": "odf"}[kind]) as writer:
        for title, table in sheets.items():
            table.to_excel(writer, sheet_name=title, index=False, startrow=2)
    return saved.getvalue()


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_every_kind_reads_alike(read, caplog, kind):
    book = save(kind, about=ABOUT, empty=pd.DataFrame(), data=TABLE, short=TABLE[:2])
    pd.testing.assert_frame_equal(read(book), TABLE.astype({"time": "datetime64[us]", "meter_id": TEXT}))
    assert "Reading sheet 'data'" in caplog.text
    assert len(read(book, sheet="short")) == 2
    with pytest.raises(ValueError, match="no rows"):
        read(book, sheet="empty")
    with pytest.raises(ValueError, match=r"cannot be (opened|unpacked)"):
        read(book[: len(book) // 3])


def test_repeated_ods_rows_count_only_if_they_are_filled(read):
    def padded(cell):
        row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row></table:table>'
        original = zipfile.ZipFile(io.BytesIO(save("ods", data=TABLE)))
        with zipfile.ZipFile(saved := io.BytesIO(), "w") as book:
            for name in original.namelist():
                book.writestr(name, original.read(name).replace(b"</table:table>", row.encode()))
        return saved.getvalue()

    cell = '<table:table-cell table:number-columns-repeated="1000" {}/>'
    assert len(read(padded(cell.format("")))) == 4
    with pytest.raises(ValueError, match="more than 20,000,000 cells"):
        read(padded(cell.format('office:value-type="float" office:value="0"')))


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(read):
    book = openpyxl.load_workbook(io.BytesIO(save("xlsx", data=TABLE)))
    book["data"]["AZ500000"] = "x"
    book.save(saved := io.BytesIO())
    with pytest.raises(ValueError, match="more than 20,000,000 cells"):
        read(saved.getvalue())


@pytest.mark.parametrize("decimal", [None, ","])
def test_typed_numbers_are_not_guessed_again(read, decimal):
    table = TABLE.assign(kWh=[1.125, 987, 2.375, 3.625], mixed=[1.125, "2,5", "offline", 4], text=["0,5"] * 4)
    for contents in (save("xlsx", data=table), table.to_json(orient="records", date_format="iso")):
        found = read(contents, decimal=decimal)
        assert found["kWh"].tolist() == table["kWh"].tolist()
        assert found["mixed"].dropna().tolist() == [1.125, 2.5, 4]


@pytest.mark.parametrize(("step", "drift"), [("ms", 0), ("10ms", 0), ("h", 1)])
def test_milliseconds_stay_unless_they_are_drift(read, step, drift):
    times = pd.date_range("2024-01-13", periods=6, freq=step)
    written = times - pd.to_timedelta([drift * row for row in range(6)], "ms")
    assert read(save("xlsx", data=pd.DataFrame({"time": written, "v": 1.5})))["time"].tolist() == times.tolist()


def test_typed_durations(read):
    book = openpyxl.Workbook()
    for row in [("date", "v"), *zip(TIMES, [datetime.timedelta(hours=h) for h in (0.5, 23, 30.25, 100)], strict=True)]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    assert (read(saved.getvalue())["v"] / 3600).tolist() == [0.5, 23, 30.25, 100]


def test_sheets_for_each_year_are_one_series_and_those_for_each_store_are_not(read):
    first, second = (pd.DataFrame({"time": TIMES + pd.DateOffset(years=years), "v": 1.5}) for years in (0, 1))
    assert read(save("xlsx", **{"2024": first, "2025": second})).shape == (8, 2)
    assert read(save("xlsx", **{"2024": first, "2025": first}))["sheet"].unique().tolist() == ["2024", "2025"]
    with pytest.raises(ValueError, match="line 5 of 'West'"):
        read(save("xlsx", East=first, West=first.assign(time=[TIMES[0], "2024-02-30", *TIMES[2:]])))


def test_a_word_file_is_called_one(read):
    with zipfile.ZipFile(document := io.BytesIO(), "w") as archive:
        for name in ("[Content_Types].xml", "word/document.xml"):
            archive.writestr(name, "<xml/>")
    with pytest.raises(ValueError, match="Word document"):
        read(document.getvalue())
