import argparse

import pandas as pd
import pytest

from afa_hf.cli.table_flags import add_table_flags, load_table, read_with_flags
from afa_hf.data.columns import Columns

SALES = "Date,Time,store,item,sold,price\n" + "".join(
    f"01/02/2024,{hour}:00,{store},{item},0{hour},-200\n" for hour in (6, 7) for store in (1, 2) for item in "ab"
)


@pytest.fixture
def parse(tmp_path):
    def parse(text, *flags):
        (path := tmp_path / "table.csv").write_text(text)
        add_table_flags(parser := argparse.ArgumentParser(), has_own_freq=False)
        return parser.parse_args([str(path), *flags])

    return parse


def test_flags_reach_the_reader(parse, tmp_path):
    flags = "--time date time --id store --id item --target sold --na-value -200 --month-first --timezone +01:00"
    args = parse(SALES, *flags.split())
    table, columns = load_table(args)
    assert columns == Columns("timestamp", ("sold",), "store/item", id_parts=("store", "item"))
    assert table.loc[0, ["timestamp", "store/item", "sold"]].tolist() == [pd.Timestamp("2024-01-02 05:00Z"), "1/a", 6]
    assert table["price"].isna().all()

    (times := tmp_path / "at.csv").write_text("when\n01/03/2024 06:00\n")
    assert read_with_flags(str(times), args)["when"].tolist() == [pd.Timestamp("2024-01-03 05:00Z")]
    assert read_with_flags(args.file, args)["store/item"][0] == "1/a"


@pytest.mark.parametrize(
    ("flags", "defaults", "targets", "covariates"),
    [
        ([], (["A"], ["b"]), ("a",), ("b",)),
        ([], (["absent"], ["absent"]), ("a", "b"), ()),
        (["--target", "b"], (["a"], ["b"]), ("b",), ()),
    ],
)
def test_a_checkpoints_columns_are_only_defaults(parse, flags, defaults, targets, covariates):
    args = parse("t,a,b\n1,2.5,3\n2,4.5,5\n", *flags)
    _, columns = load_table(args, default_targets=defaults[0], default_covariates=defaults[1])
    assert (columns.targets, columns.covariates) == (targets, covariates)


def test_a_numeric_id_that_was_found_is_text(parse):
    table, columns = load_table(parse("t,gauge,v\n1,7,0.5\n1,9,1.5\n2,7,2.5\n2,9,3.5\n"))
    assert table[columns.id].tolist() == ["7", "9", "7", "9"]
