"""From columns of text to columns of numbers, whichever way the numbers are written."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from afa_hf.data.notes import note
from afa_hf.data.reading.cells import MISSING, NUMBER, first_cell, is_text, matches, mostly, sample
from afa_hf.data.reading.missing import as_numbers, placeholder_words, without_words
from afa_hf.data.reading.number_forms import holds_durations, note_forms, without_flags
from afa_hf.data.reading.sentinels import is_code
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0}
_TRUTH_WORD = f"(?i){'|'.join(_TRUTH)}"
_SPELLING = {
    decimal: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    r"(?:[eE][-+]?\d+)?"
    for decimal, group in ((".", "[,' ]"), (",", "[.' ]"))
}
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_HUNDREDS = r"[-+]?\d{3}"
LABEL = r"0\d+|\d{17,}"


class NumberReader:
    """Reads the columns of one table, using all of them to tell which decimal mark it has."""

    def __init__(
        self,
        table: pd.DataFrame | Mapping[Hashable, pd.Series],
        *,
        decimal: str | None = None,
        point_is_usual: bool = True,
        typed: Mapping[Hashable, np.ndarray] | None = None,
    ) -> None:
        """`typed` marks each column's `TypedNumber` cells, which need no guess and say nothing about the others."""
        if decimal not in (None, *_SPELLING):
            raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
        self.decimal = decimal
        self.point_is_usual = point_is_usual
        self.typed = dict(typed or {})
        self.missing_words: dict[Hashable, Counter[str]] = {}  # The words read as missing so far, by column.
        self.codes_met: set[str] = set()
        written = (column.mask(self.typed[name]) if name in self.typed else column for name, column in table.items())
        samples = [cell for column in written if is_text(column) for cell in sample(column)]
        cells = _plain_numerals(without_flags(pd.Series(samples, dtype=TEXT)))
        point, comma = (matches(cells, _SPELLING[mark]) for mark in ".,")
        self.marks_seen = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]

    def read(self, column: pd.Series, na_values: Sequence[str] = ()) -> pd.Series:
        """The column as floats, or unchanged if it does not hold numbers."""
        if na_values and is_text(column):
            self.codes_met.update(column[column.isin(na_values)])
        if is_text(column) and np.any(typed := self.typed.get(column.name, False)):
            rest = self._parse(column.mask(typed, "0"), na_values)
            column = column if is_text(rest) else rest.mask(typed, _cast(column.where(typed)))
        elif is_text(column):
            column = self._parse(column, na_values)
        if column.dtype.kind not in "biuf":
            return column
        values = column.to_numpy("float64", na_value=np.nan)
        missing = np.isinf(values)
        for code in na_values:
            with np.errstate(over="ignore"):
                is_code = np.isin(values, [*(number := as_numbers([code])), *np.array(number, "float32")])
            missing |= is_code
            self.codes_met.update([code] if is_code.any() else [])
        return pd.Series(np.where(missing, np.nan, values), index=column.index, name=column.name, copy=False)

    def _parse(self, column: pd.Series, na_values: Sequence[str]) -> pd.Series:
        cells = column.mask(column.isin(na_values)) if na_values else column
        # The fast path: plain numbers, in a table where the point is known to mark decimals.
        trusts_point = self.decimal == "." if self.decimal else self.marks_seen == ["."] or self._assumes_point(cells)
        if trusts_point and (values := _cast(cells)) is not None:
            return values
        cells = cells.mask(matches(cells, MISSING))
        if trusts_point and (values := _cast(cells)) is not None:
            return values
        if cells.isna().all() or (mostly(cells, _TRUTH_WORD) and (cells.isna() | matches(cells, _TRUTH_WORD)).all()):
            return cells.str.lower().map(_TRUTH).astype("float64")
        if holds_durations(cells) and (values := without_words(cells)) is not None:
            note_forms(cells)
            return values
        written, cells = cells, without_flags(cells)
        is_word = cells.isin(placeholder_words(cells))
        if not mostly(cells.mask(is_word), NUMBER):
            return column

        has_flags = cells is not written
        is_absent, cells = cells.isna(), _plain_numerals(cells.mask(is_word))
        misfits = {mark: cells.notna() & ~matches(cells, _SPELLING[mark]) for mark in self.decimal or ".,"}
        fitting = [mark for mark, misfit in misfits.items() if not misfit.any()]
        if not fitting:
            stray = first_cell(column, min(misfits.values(), key=np.count_nonzero))
            note(f"{stray} is not a number like the others, so that column stays text.")
            return column.mask(is_absent)
        if has_flags:
            note_forms(written)
        if is_word.any():
            self.missing_words[column.name] = Counter(column[is_word].value_counts(sort=False).to_dict())
        mark = fitting[0] if len(fitting) == 1 else self._infer_decimal_mark(cells)
        return _cast(cells.str.replace(f"[^-+0-9eE{mark}]", "", regex=True).str.replace(",", "."))

    def _assumes_point(self, cells: pd.Series) -> bool:
        """Not if 987 stands among the likes of 1.024. 999 could be a code for missing."""
        if not self.point_is_usual or "," in self.marks_seen:
            return False
        seen = sample(cells)
        if self.marks_seen or not any(re.fullmatch(_AMBIGUOUS, cell) for cell in seen):
            return True
        return not any(re.fullmatch(_HUNDREDS, cell) and not is_code(np.array([float(cell)]))[0] for cell in seen)

    def _infer_decimal_mark(self, cells: pd.Series) -> str:
        """The decimal mark of a column in which every cell reads either way, as 1,234 does."""
        ambiguous = matches(cells, _AMBIGUOUS)
        if not ambiguous.any():
            return "."
        if len(self.marks_seen) == 1:
            return self.marks_seen[0]
        written = "," if "," in cells[ambiguous].iloc[0] else "."
        if written == "." and self._assumes_point(cells):
            return "."
        # A bare 987 among values that all have three digits after the mark shows that it marks thousands.
        if ambiguous.sum() >= 5 and matches(cells, _HUNDREDS).any():
            return "." if written == "," else ","
        raise InputError(
            f"In {first_cell(cells, ambiguous)} the {written!r} could mark decimals or thousands. "
            "Say which mark the decimals have: --decimal point or --decimal comma."
        )


def _plain_numerals(cells: pd.Series) -> pd.Series:
    """Undo typography and bookkeeping: wide digits, odd spaces and signs, currencies, (5) and 5- for -5."""
    if not cells.str.contains(r"[^-+.,0-9]|-$").any():
        return cells
    cells = cells.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True).str.replace("\u2019", "'")
    cells = cells.str.replace(" ?[$€£¥%] ?", "", regex=True)
    return cells.str.replace(r"^\((.+)\)$", r"-\1", regex=True).str.replace(r"^([^-]+)-$", r"-\1", regex=True)


def _cast(cells: pd.Series) -> pd.Series | None:
    try:
        pa.array(cells.iloc[:100]).cast(pa.float64())  # Arrow is slow to fail on a long column.
        values = pa.array(cells).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return pd.Series(values.to_numpy(zero_copy_only=False), index=cells.index, name=cells.name)


def is_label(column: pd.Series) -> bool:
    """Whether these are digits that a float would spoil: "007", or more of them than a float holds."""
    if not is_text(column) or not all(cell.isdigit() for cell in sample(column)):
        return False
    return bool(matches(column, LABEL).any())
