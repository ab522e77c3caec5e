import pytest

from afa_hf.data.columns import find_columns

RANGE = "2024-01-01T00:00:00Z,2024-01-02T00:00:00Z"


def block(tags, *series, kind="double", values=("1.5", "2.5"), annotated=True, first_table=0):
    """One table of an export: `tags` names the columns after `_value`, and each of `series` fills them."""
    count = tags.count(",") + 1
    annotations = (
        f"#group,false,false,true,true,false,false{',true' * count}\r\n"
        f"#datatype,string,long{',dateTime:RFC3339' * 3},{kind}{',string' * count}\r\n"
        f"#default,_result,,,,,{',' * count}\r\n"
    )
    rows = [
        f",{'' if annotated else '_result'},{table},{RANGE},2024-01-01T0{hour}:00:00Z,{value},{labels}\r\n"
        for table, labels in enumerate(series, first_table)
        for hour, value in enumerate(values)
    ]
    return f"{annotations * annotated},result,table,_start,_stop,_time,_value,{tags}\r\n{''.join(rows)}\r\n"


TAGS = "_field,_measurement,room"


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (block(TAGS, "temp,home,hall", "temp,home,attic"), ["hall", "attic"]),
        (block(TAGS, "temp,home,1", "temp,home,2", annotated=False), ["1", "2"]),
        (block(TAGS, "temp,home,hall"), ["hall/temp"]),
        (block(TAGS, "temp,home,hall", "co,home,hall", "co,home,attic"), ["hall/temp", "hall/co", "attic/co"]),
        (
            block(TAGS, "temp,home,hall") + block("_field,_measurement,host,disk", "used,pc,a,sda", first_table=1),
            ["home/hall/temp", "pc/a/sda/used"],
        ),
        (
            block(TAGS, "temp,home,hall")
            + block(TAGS, "mode,home,hall", kind="string", values=("eco", "7 days"), first_table=1)
            + block(TAGS, "open,home,hall", kind="boolean", values=("true", "false"), first_table=2),
            ["temp", "open"],
        ),
    ],
)
def test_series_are_named_by_their_tags(read, text, ids):
    table = read(text)
    columns = find_columns(table)
    assert (columns.time, columns.targets) == ("_time", ("_value",))
    assert table[columns.id].unique().tolist() == ids
    assert table["_value"].count() == 2 * len(ids)


def test_fields_pivoted_into_columns(read):
    rows = [f",_result,{room},2024-01-01T0{hour}:00:00Z,r{room},2{hour}.5,40\n" for room in (0, 1) for hour in (0, 1)]
    table = read(",result,table,_time,room,temp,co\n" + "".join(rows))
    columns = find_columns(table)
    assert (table[columns.id].unique().tolist(), columns.targets) == (["r0", "r1"], ("temp", "co"))


def test_a_bad_time_is_reported_with_its_line(read):
    text = block(TAGS, "temp,home,hall") + block(TAGS, "co,home,hall").replace("01T01", "41T01")
    with pytest.raises(ValueError, match="line 13"):
        read(text)


@pytest.mark.parametrize("above", ["", block(TAGS, "temp,home,hall")])
@pytest.mark.parametrize("annotations", ["", "#datatype,string,string\r\n#group,true,true\r\n#default,,\r\n"])
def test_an_export_that_ends_in_an_error_is_refused_with_it(read, above, annotations):
    with pytest.raises(ValueError, match="'query terminated: out of memory, at 8 GB'"):
        read(f'{above}{annotations},error,reference\r\n,"query terminated: out of memory, at 8 GB",576\r\n\r\n')
