"""Turning what stands for "no reading" into NaN: the user's codes, stray words and sentinels."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.notes import note, warn
from afa_hf.data.reading.cells import MISSING, NO_READING, NUMBER, is_text, matches, sample
from afa_hf.data.reading.names import UnknownColumnError, listed, match_columns
from afa_hf.data.reading.number_forms import in_seconds, note_forms, without_flags
from afa_hf.data.reading.sentinels import Suspect, Tally, find_suspects, is_code
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

Code = str | float
Codes = Code | Sequence[Code] | Mapping[str, Code | Sequence[Code]]

# Version 0.1.0 documented this entry of `DataFrame.attrs`, and its programs pass `keep_values` to `read_table` alone.
KEEP_VALUES = "keep_values"
_MOST_WORDS = 8


class CodeRules(NamedTuple):
    keep_values: Codes = ()  # true readings, however much they look like codes
    is_part: bool = False  # the table holds some series of a larger one. If that has no ids, it has been judged


ANY_CODE = CodeRules()


def codes_by_column(table: pd.DataFrame, codes: Codes, *, ignore_absent: bool = False) -> dict[Hashable, list[str]]:
    """Each column's codes. One written as VALUE applies to all columns, and COLUMN=VALUE to one."""
    if isinstance(codes, Mapping):
        entries = [f"{name}={code}" for name, own in codes.items() for code in _as_list(own)]
    else:
        entries = [str(code).strip() for code in _as_list(codes)]
    by_column: dict[Hashable, list[str]] = {name: [] for name in table}
    for entry in entries:
        name, _, code = entry.rpartition("=")
        if not name or any(is_text(column) and column.eq(entry).any() for _, column in table.items()):
            names, code = list(table), entry
        else:
            try:
                names = match_columns(table, name)
            except UnknownColumnError as error:
                if ignore_absent:
                    continue
                raise InputError(f"{entry!r} cannot be applied as COLUMN=VALUE. {error}") from None
        for name in names:
            by_column[name].append(code.strip())
    return by_column


def as_numbers(codes: Iterable[str]) -> list[float]:
    """The codes that are numbers, with either decimal mark."""
    numbers = [pd.to_numeric(code.replace(",", "."), errors="coerce") for code in codes]
    return [float(number) for number in numbers if not np.isnan(number)]


def placeholder_words(cells: pd.Series) -> list[str]:
    """The words that stand in for readings in a column of text, or none if it is not a column of numbers.

    They are few and have no digits, so "<0.5" is not one. Only well-known ones may outnumber the numbers.
    """
    if sum(not any(map(str.isdigit, cell)) for cell in set(sample(cells))) > 2 * _MOST_WORDS:
        return []
    cells = cells[cells.notna().to_numpy() & ~matches(cells, MISSING)]
    has_digits = matches(cells, r"(?s).*\pN.*")
    words = cells[~has_digits]
    if words.empty or words.nunique() > _MOST_WORDS:
        return []
    numbers = int(matches(cells[has_digits], NUMBER).sum())
    rest = int(has_digits.sum() - numbers + (~matches(words, NO_READING)).sum())
    return words.unique().tolist() if numbers >= max(rest, 1) else []


def note_words(words: Mapping[Hashable, Counter[str]]) -> None:
    """One note for all the words that were read as missing, given their counts in each column."""
    if total := sum(words.values(), Counter()):
        spelled = listed((word[:40] for word in total), limit=40)
        note(f"Read {spelled} as missing in {total.total():,} cell(s) of {listed(words)}.")


def mask_sentinels(
    table: pd.DataFrame,
    names: Sequence[Hashable],
    rules: CodeRules = ANY_CODE,
    *,
    id: Hashable | list[str] | None = None,
    after_reading: bool = False,
) -> pd.DataFrame:
    """`table` with NaN for the sentinels in the named columns, judged in each series by itself.

    `after_reading` says that these columns are about to be used, so codes that stay in doubt are mentioned too.
    """
    numbers = {name: table[name].to_numpy("float64", na_value=np.nan) for name in names}
    coded = {name: found for name, values in numbers.items() if (found := is_code(values)).any()}
    if not coded:
        return table
    numbers = {name: numbers[name].copy() for name in coded}
    kept = kept_numbers(table, rules.keep_values)

    groups = [] if rules.is_part else [np.arange(len(table))]
    if id is not None:
        has_code = np.logical_or.reduce(list(coded.values()))
        by_id = table.groupby(id, observed=True, sort=False, dropna=False).indices.values()
        groups = [rows for rows in by_id if has_code[rows].any()]
    sentinels, doubts = [], []
    for rows in groups:
        for suspect in find_suspects({name: Tally.of(values[rows]) for name, values in numbers.items()}, kept):
            if suspect.is_sentinel:
                column = numbers[suspect.column]
                column[rows[column[rows] == suspect.value]] = np.nan
                sentinels.append(suspect)
            elif after_reading:
                doubts.append(suspect)

    warn_about_codes(sentinels, doubts, in_python=after_reading)
    if sentinels:
        table = table.copy(deep=False)
        for name in {suspect.column for suspect in sentinels}:
            table[name] = numbers[name]
    return table


def kept_numbers(table: pd.DataFrame, keep_values: Codes) -> dict[Hashable, list[float]]:
    """For each column, the numbers that are named as true readings."""
    named = keep_values if _as_list(keep_values) else table.attrs.get(KEEP_VALUES, ())
    codes = codes_by_column(table, named, ignore_absent=True)
    return {name: as_numbers(own) for name, own in codes.items()}


def warn_about_codes(sentinels: Sequence[Suspect], doubts: Sequence[Suspect], *, in_python: bool) -> None:
    if sentinels:
        where = " (in Python, keep_values=)" if in_python else ""
        warn(
            f"Read as missing, being far from the other values: {_described(sentinels)}. "
            f"To keep a true reading, name it, as in --keep-value {_as_flag(sentinels[0])}{where}."
        )
    if doubts:
        warn(
            f"Kept, though far from the other values: {_described(doubts)}. "
            f"If it means missing, name it, as in --na-value {_as_flag(doubts[0])}."
        )


def mark_missing(
    df: pd.DataFrame, names: Sequence[Hashable], id: Hashable | None = None, rules: CodeRules = ANY_CODE
) -> pd.DataFrame:
    """Treat the words and sentinels in a DataFrame's named columns as `read_table` does. `df` is left unchanged."""
    words = {}
    for name in names:
        if df[name].dtype.kind in "Om" and (numbers := without_words(df[name])) is not None:
            note_forms(df[name])
            if len(dropped := df[name][numbers.isna().to_numpy()].dropna()):
                words[name] = Counter(dropped.astype(TEXT).str.strip())
            df = df.copy(deep=False)
            df[name] = numbers
    note_words(words)
    return mask_sentinels(
        df, [name for name in names if df[name].dtype.kind in "iuf"], rules, id=id, after_reading=True
    )


def without_words(column: pd.Series) -> pd.Series | None:
    """A DataFrame's column of objects as floats with NaN for placeholder words, or None if anything else is in it."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    written = column.astype(TEXT).str.strip()
    cells = in_seconds(without_flags(written.mask(matches(written, f"{MISSING}|"))))
    cells = cells.mask(cells.isin(placeholder_words(cells)))
    values = column.astype(object).where(cells == written, cells.astype(object))
    numbers = pd.to_numeric(values, errors="coerce").astype("float64")
    return None if (numbers.isna() & cells.notna()).any() else numbers


def _as_list(codes: Code | Collection[Code]) -> list[Code]:
    return list(codes) if pd.api.types.is_list_like(codes) else [codes]  # type: ignore[arg-type, list-item]


def _described(suspects: Sequence[Suspect]) -> str:
    counts: defaultdict[float, Counter[Hashable]] = defaultdict(Counter)
    for suspect in suspects:
        counts[suspect.code][suspect.column] += suspect.cells
    return "; ".join(f"{code:.12g} in {cells.total():,} cell(s) of {listed(cells)}" for code, cells in counts.items())


def _as_flag(suspect: Suspect) -> str:
    return repr(f"{suspect.column}={suspect.code:.12g}")
