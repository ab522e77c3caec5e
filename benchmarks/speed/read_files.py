"""Check the reader against real exports, count false sentinels in clean data, and time it on large files.

    python -m benchmarks.speed.read_files DATA_FOLDER [--clean FOLDER...] [--rows 1000000 10000000]

The exports are public but not part of this project; benchmarks/README.md lists where each comes from.
"""

import argparse
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from afa_hf.data.columns import find_columns
from afa_hf.data.reading import read_table
from afa_hf.data.reading.missing import mark_missing


class Reading(NamedTuple):
    """What a file holds: its rows, and the first and last time and value of one target."""

    file: str
    target: str
    rows: int
    first: tuple[str | float, float]
    last: tuple[str | float, float]
    series: int = 1


# fmt: off
READINGS = [
    Reading("dino_B58C0698001_1.csv", "Stand (cm t.o.v. NAP)", 650, ("1985-11-14", 2761), ("2015-06-28", 2757)),
    Reading("knmi_neerslaggeg_HEIBLOEM-L_967.txt", "RD", 24_046, ("1951-01-01", 13), ("2016-10-31", 0)),
    Reading("smard_load_2024_15min.csv", "Netzlast [MWh] Originalauflösungen", 35_136,
            ("2024-01-01", 10148.25), ("2024-12-31 23:45", 12068.25)),
    Reading("smard_capacity_yearly.csv", "Photovoltaik [MW] Originalauflösungen", 10,
            ("2015-01-01", 37271), ("2024-01-01", 76601)),
    Reading("energy_charts_germany_2022.csv", "Day Ahead Auction", 8_760,
            ("2022-01-01T00:00+01:00", 50.05), ("2022-12-31T23:00+01:00", -0.68)),
    Reading("gistemp_GLB.Ts+dSST.txt", "value", 134 * 12, ("1880-01", -34), ("2013-06", 67)),
    Reading("AirQualityUCI.csv", "CO(GT)", 9_357, ("2004-03-10 18:00", 2.6), ("2005-04-04 14:00", 2.2)),
    Reading("beijing_pm25.csv", "pm2.5", 43_824, ("2010-01-02", 129), ("2014-12-31 23:00", 12)),
    Reading("co2_weekly_mlo.csv", "average", 2_459, ("1974-05-19", 333.37), ("2021-06-27", 418.08)),
    Reading("machine_temperature_system_failure.csv", "value", 22_695,
            ("2013-12-02 21:15", 73.96732207), ("2014-02-19 15:25", 96.90386085)),
    Reading("head_nb1.csv", "head", 644, ("1985-11-14", 27.61), ("2015-06-28", 27.57)),
    Reading("rain_nb1.csv", "rain", 13_454, ("1980-01-01", 0.0033), ("2016-10-31", 0)),
    Reading("evap_nb1.csv", "evap", 13_476, ("1980-01-01", 0.0002), ("2016-11-22", 0.0005)),
    Reading("heby_head.csv", "Head", 3_911, ("1980-01-15", 78.91), ("2020-11-16", 78.79)),
    Reading("speed_7578.csv", "value", 1_127, ("2015-09-08 11:39", 73), ("2015-09-17 14:05", 27)),
    Reading("speed_6005.csv", "value", 2_500, ("2015-08-31 18:22", 90), ("2015-09-17 16:24", 83)),
    Reading("occupancy_6005.csv", "value", 2_380, ("2015-09-01 13:45", 3.06), ("2015-09-17 16:24", 5.56)),
    Reading("TravelTime_387.csv", "value", 2_500, ("2015-07-10 14:24", 564), ("2015-09-17 17:10", 305)),
    Reading("lc_1.3444.614.B.mjd", "Mag", 1_235, (48823.477419, -6.081), (51546.325197, -5.997)),
    Reading("lc_1.3568.288.B.mjd", "Mag", 1_251, (48823.477419, -6.572), (51546.325197, -6.687)),
    Reading("m4_hourly.parquet", "value", 373_372, ("2015-07-01 12:00", 605), ("2017-06-08 11:00", 24), series=414),
    Reading("vic_electricity.csv", "Demand", 52_608,
            ("2011-12-31T13:00Z", 4382.825174), ("2014-12-31T12:30Z", 3809.414586)),
    Reading("ETTh1.csv", "OT", 17_420, ("2016-07-01", 30.531), ("2018-06-26 19:00", 9.567)),
]
# fmt: on


def reads_right(path: Path, expected: Reading) -> bool:
    table = read_table(path)
    columns = find_columns(table, target=expected.target)
    ends = table[[columns.time, expected.target]].dropna().iloc[[0, -1]].itertuples(index=False)
    series = 1 if columns.id is None else table[columns.id].nunique()
    return (len(table), series) == (expected.rows, expected.series) and all(
        when == (pd.Timestamp(right_time) if isinstance(right_time, str) else right_time)
        and np.isclose(value, right_value, rtol=1e-6, atol=0)
        for (when, value), (right_time, right_value) in zip(ends, (expected.first, expected.last), strict=True)
    )


def count_sentinels(folders: list[Path]) -> int:
    """How many series lose a reading as a sentinel, in Parquet files of id, timestamp and target that hold none."""
    series = readings = fired = 0
    for path in sorted(path for folder in folders for path in folder.glob("*.parquet")):
        table = pd.read_parquet(path, columns=["id", "target"])
        lost = table[mark_missing(table, ["target"], "id")["target"].isna() & table["target"].notna()]
        for (id, value), count in lost.value_counts().items():
            print(f"{path.name}: {value:g} taken as missing {count} time(s) in series {id}")
        series += table["id"].nunique()
        readings += table["target"].count()
        fired += lost["id"].nunique()
    print(f"Sentinels found in {fired} of {series:,} clean series ({readings:,} readings)")
    return fired


def time_reading(rows: int) -> None:
    """Time a long table of 1,000 hourly series, from the file to its column roles."""
    steps = rows // 1000
    table = pd.DataFrame(
        {
            "id": pd.Series([f"meter {number}" for number in range(1000)]).repeat(steps).array,
            "timestamp": np.tile(pd.date_range("2020", periods=steps, freq="h", unit="s"), 1000),
            "value": np.random.default_rng(0).normal(size=1000 * steps).round(4),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(pa.Table.from_pandas(table), f"{folder}/table.csv")
        table.to_parquet(f"{folder}/table.parquet")
        for path in sorted(Path(folder).iterdir()):
            start = time.process_time()
            find_columns(read_table(path))
            print(f"{len(table):>11,} rows  {path.suffix:8} {time.process_time() - start:5.1f} s of processor time")


def time_wide_reading(columns: int) -> None:
    """Time a CSV with 50 rows and a column for each series."""
    values = np.random.default_rng(0).normal(100, 20, (50, columns)).round(2)
    table = pd.DataFrame(values, pd.date_range("2024", periods=50, name="date")).add_prefix("sensor ")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/table.csv")
        start = time.process_time()
        find_columns(read_table(f"{folder}/table.csv"))
        print(f"{columns:>11,} columns {time.process_time() - start:5.1f} s of processor time")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the exports, at any depth")
    parser.add_argument("--clean", type=Path, nargs="*", default=[], help="folders of series without sentinels")
    parser.add_argument("--rows", type=int, nargs="*", default=[], help="also time generated files of these sizes")
    parser.add_argument("--columns", type=int, nargs="*", default=[], help="and files with so many columns")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)

    paths = {path.name: path for path in args.folder.rglob("*")}
    right = 0
    for reading in READINGS:
        path = paths.get(reading.file)
        verdict = "absent" if path is None else "right" if reads_right(path, reading) else "WRONG"
        right += verdict == "right"
        print(f"{verdict:7}{reading.file}")
    print(f"{right} of {len(READINGS)} files read right")
    false_sentinels = count_sentinels(args.clean) if args.clean else 0
    for rows in args.rows:
        time_reading(rows)
    for columns in args.columns:
        time_wide_reading(columns)
    return int(right < len(READINGS) or false_sentinels > 0)


if __name__ == "__main__":
    sys.exit(main())
