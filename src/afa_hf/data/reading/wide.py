"""Thousands of short columns of numbers are read as one long one, since pandas takes a millisecond for each."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from afa_hf.data.notes import collect_notes, say
from afa_hf.data.reading.cells import FLAG, MISSING, NUMBER, matches, typed_cells
from afa_hf.data.reading.missing import placeholder_words
from afa_hf.data.reading.names import names_a_series, names_a_time, names_an_id
from afa_hf.data.reading.numbers import LABEL, NumberReader
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

MANY_COLUMNS, FEW_ROWS = 200, 2000
_LEADING_COLUMNS = 20  # these may be anything, and are read one by one


def is_wide(rows: int, columns: int) -> bool:
    """Whether the cells are better kept as one array of Python's strings than as a column of Arrow's each."""
    return columns > MANY_COLUMNS and rows < FEW_ROWS


def plain_columns(cells: pd.DataFrame, named: Collection[Hashable]) -> list[Hashable]:
    """The columns of a wide table that can be nothing but measurements."""
    if not is_wide(*cells.shape) or not all(dtype == np.dtype(object) for dtype in cells.dtypes):
        return []
    shares = _is_number(stacked(cells)).reshape(-1, len(cells)).mean(axis=1)
    return [
        name
        for name, share in zip(cells.columns[_LEADING_COLUMNS:].tolist(), shares[_LEADING_COLUMNS:], strict=True)
        if share > 0.5 and not (name in named or names_a_time(name) or names_an_id(name) or names_a_series(name))
    ]


def stacked(cells: pd.DataFrame) -> pd.Series:
    """One column below the other, as text."""
    name = f"{cells.columns[0]} to {cells.columns[-1]}" if cells.shape[1] else ""
    lines = cells.index.take(np.tile(np.arange(len(cells)), cells.shape[1]))
    return pd.Series(cells.to_numpy(object).ravel("F"), lines, TEXT, name)


def read_together(cells: pd.DataFrame, numbers: NumberReader, na_values: Sequence[str]) -> dict[Hashable, np.ndarray]:
    """The columns that hold only numbers and missing cells. The others need a closer look, and their own messages."""
    if cells.empty:
        return {}
    text = stacked(cells)
    fits = _is_number(text) | text.isin([*na_values, *placeholder_words(text)]).to_numpy()
    cells = cells.loc[:, (fits & ~matches(text, LABEL)).reshape(-1, len(cells)).all(axis=1)]
    text = stacked(cells)
    numbers.typed[text.name] = typed_cells(cells.to_numpy(object).ravel("F"))
    try:
        with collect_notes() as notes:
            values = numbers.read(text, na_values)
    except InputError:
        return {}
    if values.dtype.kind != "f":
        return {}
    for message in notes:
        say(*message)
    return dict(zip(cells.columns.tolist(), values.to_numpy().reshape(-1, len(cells)), strict=True))


def _is_number(text: pd.Series) -> np.ndarray:
    return text.isna().to_numpy() | matches(text, f"{NUMBER}{FLAG}?|{MISSING}")
