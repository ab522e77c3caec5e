"""One small table, saved in many ways, always reads the same."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import sys
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.reading import file_limits as limits
from afa_hf.data.reading import read_table
from afa_hf.data.text import TEXT

HEADER = "date,site,flow\n"
ROWS = "2024-01-13,Zürich,1.5\n2024-01-14,Zürich,\n2024-01-15,Bern,-1200.25\n"
CLEAN = HEADER + ROWS
EXPECTED = pd.DataFrame(
    {
        "date": pd.to_datetime(["2024-01-13", "2024-01-14", "2024-01-15"]).as_unit("us"),
        "site": pd.array(["Zürich", "Zürich", "Bern"], TEXT),
        "flow": [1.5, np.nan, -1200.25],
    }
)
LEGEND = "".join(f"#  {code}  1999-01-{code % 28 + 1:02}, 12, 5; moved by 3.5 m, see note\n" for code in range(50))
RECORDS = json.loads(EXPECTED.astype({"date": "str"}).to_json(orient="records"))


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return packed.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def among_rows(line):
    first, rest = ROWS.split("\n", 1)
    return f"{HEADER}{first}\n{line}\n{rest}"


SHEET = [list(EXPECTED), *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()]
SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte in UTF-8": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled Windows line ends": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes after spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "trailing separators": HEADER + ROWS.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "short row": CLEAN.replace("Zürich,\n", "Zürich\n"),
    "single spaces": CLEAN.replace(",\n", ",NA\n").replace(",", " "),
    "aligned with a blank": EXPECTED.to_string(index=False, na_rep=""),
    "title": "River flow, daily\n\n" + CLEAN,
    "export details": "Exported,2024-02-01\nStation,12\n\n" + CLEAN,
    "export details that look like data": "2024-02-01,export,7\n" + CLEAN,
    "comments": "# made by logger 7\n# " + CLEAN + "# end\n",
    "long legend": LEGEND + CLEAN,
    "long legend above tabs": LEGEND + CLEAN.replace(",", "\t"),
    "long legend above spaces": LEGEND + CLEAN.replace(",\n", ",NA\n").replace(",", " "),
    "long legend with another mark": LEGEND.replace("#", "%") + CLEAN.replace(",", ";").replace(".", ","),
    "long legend that ends in the header": LEGEND + "# " + CLEAN,
    "long legend below the header": HEADER + LEGEND + ROWS,
    "long legend below the table": CLEAN + LEGEND,
    "legend longer than the sample": LEGEND * 25 + CLEAN,
    "legend with an open quote": '# gauge,"old\n' + CLEAN,
    "column widths": "# gauge 7\n" + (HEADER + "20d,15s,14n\n" + ROWS).replace(",", "\t"),
    "invisible characters": CLEAN.replace("Zürich,1.5", "Zü\u200brich\xa0,\u200e1.5").replace("flow", "flow\u200b"),
    "group names": "when,where,what\n" + CLEAN,
    "units": HEADER + "yyyy-mm-dd,-,m3/s\n" + ROWS,
    "a smaller table above": "site,height,built\nBern,540,1990-01-01\n\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": among_rows("\n,,\n   ") + ",,\n,,\n",
    "repeated header": among_rows(HEADER.strip()),
    "remark among the rows": among_rows("logger restarted"),
    "row commented out": among_rows("#2024-01-13,Bern,99"),
    "totals": CLEAN + "Total,,-1198.75\n",
    "footer": CLEAN + "\nSource: agency, river office, 2024, all rights, reserved\n3 rows\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(flow=CLEAN),
    "Parquet": EXPECTED.to_parquet(),
    "Parquet with an index": EXPECTED.set_index("date").astype({"site": "category"}).to_parquet(),
    "Parquet with dates": EXPECTED.assign(date=EXPECTED["date"].dt.date).to_parquet(),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON Lines with a comment": "# flow\n" + "\n".join(map(json.dumps, RECORDS)),
    "JSON records": json.dumps(RECORDS, indent=1),
    "JSON in an envelope": json.dumps({"status": "ok", "data": RECORDS}),
    "JSON columns": json.dumps({name: [record[name] for record in RECORDS] for name in EXPECTED}),
    "xlsx": workbook(about=[["Flow"], ["Version", 2]], data=[["River flow"], [], *SHEET]),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_reads_as_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAME_TABLE[form]), EXPECTED)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    pd.testing.assert_frame_equal(read_table("-"), EXPECTED)


REFUSED = {
    "empty": ("", "empty"),
    "header only": (HEADER, "no rows"),
    "picture": (bytes(range(256)) * 4, "not a table"),
    "web page": ("<!DOCTYPE html><p>1,2</p>", "web page"),
    "cut xls": (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "cannot be unpacked"),
    "cut Parquet": (EXPECTED.to_parquet()[:-12], "Parquet"),
    "zip of two": (zipped(a=CLEAN, b=CLEAN), "2 files"),
    "bad JSON": ('{"t": 1, "y": 2}\n{"t": 2, y}\n', "Line 2"),
    "no time": ("a,b\n5,1\n3,2\n", "time= in read_table"),
    "bare decimal comma": (CLEAN.replace("-1200.25", "-1200,25"), "'25' .line 4. lies beyond"),
    "open quote": (CLEAN.replace("Zürich,1.5", '"Zürich,1.5'), "quote.* line 2"),
    "impossible date": (CLEAN.replace("01-14", "02-30"), "'2024-02-30' .line 3, column 'date'"),
    "word for a time": (among_rows("soon,Bern,4"), "'soon' .line 3"),
    "damaged first row": ("date,a,b\n2024-01-1x,5,\n2024-01-14,6,1\n2024-01-15,7,2\n", "line 2"),
    "cut last row": (CLEAN + "2024-01-1x,Bern,4\n", "line 5"),
    "second table": (CLEAN + "\ndate,site,rain\n" + ROWS, "Another table .*line 6"),
    "ragged spaces": ("t a b\n1 10 200\n20 3\n3 1 5\n", "Line 3"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals_name_the_cause(read, fault):
    contents, message = REFUSED[fault]
    with pytest.raises(ValueError, match=message):
        read(contents)


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        read_table(tmp_path / "absent.csv")


def test_skipped_rows_are_reported(read, caplog):
    assert len(read(among_rows(",Bern,4") + "Total,,9\n")) == 3
    assert "1 row(s) without a time" in caplog.text
    assert "line 6 ('Total, 9')" in caplog.text


@pytest.mark.parametrize(
    ("site", "encoding"), [("Москва река", "cp1251"), ("東京の観測所", "cp932"), ("Nîmes", "cp1252")]
)
def test_a_guessed_code_page_is_announced(read, caplog, site, encoding):
    assert read(CLEAN.replace("Zürich", site).encode(encoding))["site"][0] == site
    assert "encoding=" in caplog.text


def test_a_named_encoding_is_used(read):
    assert read(CLEAN.replace("Zürich", "Łódź").encode("cp1250"), encoding="cp1250")["site"][0] == "Łódź"
    with pytest.raises(ValueError, match="Unknown encoding"):
        read(CLEAN, encoding="klingon")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("2024-01-13,1\n2024-01-14,2\n", ["column 1", "column 2"]),
        ("date,10,20\n2024-01-13,1,2\n2024-01-14,2,3\n", ["date", "10", "20"]),
        (",v\n2024-01-13,1\n2024-01-14,2\n", ["column 1", "v"]),
        ("date,v,v\n2024-01-13,1,2\n2024-01-14,2,3\n", ["date", "v", "v (2)"]),
        ('date,"flow\nrate"\n2024-01-13,1\n2024-01-14,2\n', ["date", "flow rate"]),
        ('"date","v"\n"1",2024-01-13,1\n"2",2024-01-14,2\n', ["column 1", "date", "v"]),
        ("#Field Tile Seq Filter\n#1 3444 614 B\n#MJD Mag\n48823.4 -6.081\n48824.5 -6.041\n", ["MJD", "Mag"]),
        ("timestamp value\n2024-01-13 06:00:00 1\n2024-01-13 07:00:00 2\n", ["timestamp", "value"]),
        ("date        air temp\n2024-01-13  1.5\n2024-01-14  2.5\n", ["date", "air temp"]),
        ("when\n2024-01-13 06:00\n2024-01-13 07:00\n", ["when"]),
        ("13 Jan 2024\n14 Jan 2024\n", ["column 1"]),
        ("# a remark of some length\n1.0 2.5\n2.0 3.5\n", ["column 1", "column 2"]),
        ("id date v\na 2024-01-13 1\n7 2024-01-13 2\n2 rows selected here\n", ["id", "date", "v"]),
        ("v,t\nNA,1\n2.5,2\n", ["v", "t"]),
        ('{"date": {"0": "2024-01-13", "1": "2024-01-14"}, "v": {"0": 1, "1": 2}}', ["index", "date", "v"]),
        ("2024-01-13 06:00:00,73\n2024-01-13 07:00:00,62\n", ["column 1", "column 2"]),
        ("month, v\nJan 2024, 112\nFeb 2024, 118\n", ["month", "v"]),
        ("t,v,note\n1,2,lot 123456 of 654321\n2,3,lot 123457 of 654321\n", ["t", "v", "note"]),
        ("t\n1.5\n2.5\n", ["t"]),
    ],
)
def test_headers(read, text, names):
    table = read(text)
    assert (list(table), len(table)) == (names, 2)


@pytest.mark.parametrize("separator", [",", "\t", "   "])
def test_odd_spaces_do_not_split_an_id(read, separator):
    sites = ["Mill A", "Mill\xa0A", "Mill\u202fA", "Mill A\u200d", "\u2060Mill A"]
    rows = [("date", "site", "v"), *((f"2024-01-1{day}", site, "1.5") for day, site in enumerate(sites))]
    assert read("\n".join(map(separator.join, rows)))["site"].tolist() == ["Mill A"] * 5


def test_a_non_breaking_space_does_not_separate_cells(read):
    assert read("t site v\n1 Mill\xa0A 2\n2 Weir 3\n")["site"].tolist() == ["Mill A", "Weir"]


@pytest.mark.parametrize("ids", [["#1", "#2"], ["%CPU", "load"], ["می\u200cرود", "b"]])
def test_ids_that_look_like_comments_or_need_a_joiner_are_kept(read, ids):
    assert read(f"id,date,v\n{ids[0]},2024-01-13,1\n{ids[1]},2024-01-13,2\n")["id"].tolist() == ids


def test_a_legend_without_comment_marks(read):
    legend = "".join(f"  {code} ... taken by hand at 12.5 m\n" for code in range(150))
    table = read(legend + "date\tflow\tflag\n" + "".join(f"2024-01-1{day}\t{day}\t\n" for day in range(6)))
    assert (list(table), len(table)) == (["date", "flow", "flag"], 6)


def test_a_year_by_month_grid_becomes_one_series(read):
    table = read(
        "Anomaly\nYear  Jan  Feb  Mar  Apr  May  Jun  Jul  Aug  Sep  Oct  Nov  Dec  J-D\n"
        "2012  -34    2    3    4    5    6    7    8    9   10   11   12*****\n"
        "2013    1    2    3    4    5   67******************************   14\n"
    )
    values = table.set_index("timestamp")["value"].dropna()
    assert (len(values), values["2012-01-01"], values["2013-06-01"]) == (18, -34, 67)


def test_workbook_sheet_by_name_and_times_in_two_cells(read):
    hours = [["Date", "Time", "v"], *([datetime.date(2024, 1, 2), datetime.time(hour), 1.234] for hour in (0, 6))]
    book = workbook(flow=SHEET, hours=hours)
    assert read(book, sheet="Hours").to_dict("list") == {
        "timestamp": [pd.Timestamp("2024-01-02 00:00"), pd.Timestamp("2024-01-02 06:00")],
        "v": [1.234, 1.234],
    }
    with pytest.raises(ValueError, match="'flow', 'hours'"):
        read(book, sheet="rain")


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data), lambda data: zipped(**{"xl/a": data})])
def test_a_compression_bomb_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    with pytest.raises(ValueError, match="limit for this file"):
        read(pack(b"0" * 2**22))


@pytest.mark.parametrize("form", ["clean", "Parquet", "JSON Lines", "xlsx"])
def test_too_many_rows_are_refused(read, monkeypatch, form):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="more than 2 rows"):
        read(SAME_TABLE[form])


def test_rows_beyond_the_sample_are_held_to_the_same_rules(read):
    rows = [f"{step};{step}" for step in range(3000)]
    rows[2501] = "2501;0,5"
    assert read("t;v\n" + "\n".join(rows))["v"][2501] == 0.5
    rows[2700] += ";7"
    with pytest.raises(ValueError, match="line 2702"):
        read("t;v\n" + "\n".join(rows))


@given(
    values=st.lists(st.integers(-(10**6), 10**6) | st.floats(-1e6, 1e6), min_size=2, max_size=4),
    separator=st.sampled_from([",", ", ", "\t", "|", " ", "   "]),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y", "%d-%b-%y", "%Y%m%d"]),
    time_first=st.booleans(),
)
def test_any_plain_table_reads_back(read, values, separator, spelling, time_first):
    days = pd.date_range("2024-01-13", periods=len(values))
    rows = [("date", "v"), *zip(days.strftime(spelling), map(str, values), strict=True)]
    text = "\n".join(separator.join(row if time_first else row[::-1]) for row in rows)
    table = read(text, keep_values=values)
    assert (table["date"].tolist(), table["v"].tolist()) == (days.tolist(), values)
