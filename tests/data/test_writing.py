import csv
import json
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.reading import read_table
from afa_hf.data.text import TEXT
from afa_hf.data.writing import atomic_path, check_output, write_table

TABLE = pd.DataFrame(
    {
        "id": pd.array(["007", "Zürich"], TEXT),
        "timestamp": pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz=ZoneInfo("Europe/Berlin"), unit="us"),
        "0.5": [-1.2345678901234567e-12, np.nan],
    }
)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".json", ".JSONL"])
def test_each_format_reads_back_exactly(tmp_path, suffix):
    write_table(TABLE, path := tmp_path / f"out{suffix}")
    pd.testing.assert_frame_equal(read_table(path), TABLE, check_exact=True)
    assert list(tmp_path.iterdir()) == [path]


def test_json_is_strict_and_keeps_the_local_clock(tmp_path):
    write_table(TABLE.assign(top=np.inf), path := tmp_path / "out.json")
    last = json.loads(path.read_text("utf-8"))[1]
    assert last == {"id": "Zürich", "timestamp": "2024-03-31T03:00:00+02:00", "0.5": None, "top": None}


@pytest.mark.parametrize("dtype", [TEXT, "object", "category"])
def test_formulas_stay_text_and_numbers_stay_numbers(capsys, dtype):
    ids = pd.Series(["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-5", "a=b", "a\r=1"], dtype=dtype)
    write_table(pd.DataFrame({"=id": ids, "v": -1.5}), None)
    rows = list(csv.reader(capsys.readouterr().out.splitlines(keepends=True)))
    assert [row[0] for row in rows] == ["'=id", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'\t=1", "-5", "a=b", "a\n=1"]
    assert rows[1][1] == "-1.5"


@pytest.mark.parametrize(("name", "message"), [("a.xyz", r"\.csv"), ("no/a.csv", "not exist"), ("d.csv", "folder")])
def test_a_bad_path_is_refused_early(tmp_path, name, message):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(ValueError, match=message):
        check_output(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "plot.png").write_text("old")

    def fail_halfway():
        with atomic_path(path) as temporary:
            assert temporary.suffix == ".png"
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
