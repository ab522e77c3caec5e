"""Take a table's columns as arrays, and group its rows by series."""

from collections.abc import Hashable, Sequence
from datetime import tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from afa_hf.data.limits import MAX_SERIES, check_limit
from afa_hf.data.notes import warn
from afa_hf.data.reading import parse_times
from afa_hf.data.reading.cells import NUMBER, mostly
from afa_hf.data.text import TEXT
from afa_hf.data.time.clocks import INSTANT
from afa_hf.errors import InputError


def read_instants(column: pd.Series) -> tuple[np.ndarray, tzinfo | None]:
    """A time column as instants (see `clocks`), NaT or NaN where it is empty, and its zone."""
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind == "m":
        column = parse_times(column)
    elif column.dtype.kind not in "Miuf":
        column = parse_times(column.astype(object).infer_objects())
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column)
        return (index.tz_convert(None) if index.tz else index).to_numpy().astype(INSTANT, copy=False), index.tz
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64), None
    return column.to_numpy(np.float64, na_value=np.nan), None


def read_numbers(df: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The named columns as float64 (rows, columns), with NaN for whatever is missing or infinite."""
    numbers = np.empty((len(df), len(names)))
    for position, name in enumerate(names):
        try:
            if df[name].dtype.kind in "mMc":
                raise TypeError(f"it holds {df[name].dtype}")
            numbers[:, position] = df[name].to_numpy(np.float64, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise InputError(f"Column {name!r} must hold numbers ({error}). Convert it, or name another.") from None
        infinite = np.isinf(numbers[:, position])
        if infinite.any():
            warn(f"Column {name!r} has {infinite.sum():,} infinite values, which are treated as missing.")
            numbers[infinite, position] = np.nan
    return numbers


def holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind == "O" and not mostly(column.dropna().iloc[:1000].astype(TEXT), f"{NUMBER}|True|False")


def encode_column(column: pd.Series, as_codes: bool) -> np.ndarray:
    """A column as numbers or as the codes of its categories, with NaN for missing."""
    if not as_codes:
        return read_numbers(column.to_frame(str(column.name)), [str(column.name)])[:, 0]
    codes, labels = pd.factorize(column)
    words = [str(label).strip().lower() for label in labels]
    return np.append(np.unique(words, return_inverse=True)[1], np.nan)[codes]


def group_rows(ids: pd.Series | None, instants: np.ndarray) -> tuple[np.ndarray, dict[Hashable, slice]]:
    """The order that sorts rows by series and then by time, and each series' slice of it, first seen first."""
    if ids is None:
        codes = np.zeros(len(instants), np.intp)
        labels: list[Hashable] = [None]
    else:
        codes, uniques = pd.factorize(ids)
        check_limit(len(uniques), MAX_SERIES, "series", f"Check that {ids.name!r} is the id, or split the table.")
        if (codes < 0).any():
            raise InputError(f"{np.sum(codes < 0):,} rows have no id in column {ids.name!r}. Fill or remove them.")
        # The id 1.0 of one table must match the id 1 of another, also as text.
        labels = [int(id) if isinstance(id, float) and id.is_integer() else id for id in uniques.tolist()]

    order = np.flatnonzero(np.isfinite(instants))
    if len(order) < len(instants):
        warn(f"{len(instants) - len(order):,} rows have no time and are left out.")
        codes = codes[order]
    order = order[np.argsort(codes, kind="stable")]
    bounds = [0, *np.bincount(codes, minlength=len(labels)).cumsum().tolist()]
    slices = [slice(start, stop) for start, stop in pairwise(bounds)]
    for rows in slices:  # many short sorts beat one long one, and each is linear on rows that are in order
        order[rows] = order[rows][np.argsort(instants[order[rows]], kind="stable")]
    return order, dict(zip(labels, slices, strict=True))
