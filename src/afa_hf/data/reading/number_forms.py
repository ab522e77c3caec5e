"""Measurements that are not written as bare numbers: those with a quality flag, and durations."""

import re

import pandas as pd

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import DURATION, FLAG, NUMBER, first_cell, is_text, matches, mostly, sample
from afa_hf.data.reading.names import names_a_duration
from afa_hf.data.text import TEXT

_FLAGGED = f"{NUMBER}{FLAG}"
_PARTS = r"(?P<sign>-?)(?:(?P<days>\d+) days?,? )?(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>[\d.]+)"


def without_flags(cells: pd.Series) -> pd.Series:
    """Text in which "143.9#" and "101.3 p" have become bare numbers."""
    # Whole numbers that all have a letter, such as 1P and 2P, are labels.
    shows_numbers = re.compile(rf"{NUMBER}(?: ?[#*].*)?|-?\d*[.,]\d+{FLAG}").fullmatch
    if not any(map(shows_numbers, sample(cells))) or not (flagged := matches(cells, _FLAGGED)).any():
        return cells
    return cells.mask(flagged, cells.str.replace(f"{FLAG}$", "", regex=True))


def in_seconds(cells: pd.Series) -> pd.Series:
    """Text in which "5:47" has become "347.0", if the column is one of such cells."""
    if not mostly(cells, DURATION):
        return cells
    parts = cells.str.replace(r"(\d),(\d)", r"\1.\2", regex=True).str.extract(_PARTS)
    lengths = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
    seconds = sum(parts[unit].astype("float64").fillna(0) * length for unit, length in lengths.items())
    signed = seconds.mask(parts["sign"] == "-", -seconds)  # type: ignore[union-attr]
    return cells.mask(matches(cells, DURATION), signed.astype(TEXT))


def holds_durations(column: pd.Series) -> bool:
    """Whether the name or the size of cells such as "5:47" shows that they are no times of day."""
    if not is_text(column) or not mostly(column, DURATION):
        return False
    cells = sample(column)
    beyond_a_day = sum(bool(re.match(r"-|\d+ day|(?:2[5-9]|[3-9]\d|\d{3,}):", cell)) for cell in cells)
    return names_a_duration(column.name) or beyond_a_day > len(cells) / 10


def note_forms(column: pd.Series) -> None:
    """Say what became of such cells, in a column that has been read as numbers."""
    cells = column.astype(TEXT).str.strip()
    if (flagged := matches(cells, _FLAGGED)).any():
        note(f"Read {flagged.sum():,} number(s) without their quality flag, the first {first_cell(cells, flagged)}.")
    if (durations := matches(cells, DURATION)).any():
        first = cells[durations].iloc[:1]
        note(f"Read {column.name!r} as durations, in which {first.iloc[0]!r} is {float(in_seconds(first).iloc[0]):g}.")
