"""What a cell looks like before it is parsed, and how to point the user to one.

The patterns keep to what both Python and Arrow understand, so they serve for one cell or ten million.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from afa_hf.data.text import TEXT

Row = Sequence[str]

# English, German, Dutch, French, Spanish, Italian and Portuguese; in full or abbreviated.
MONTH_NAMES = (
    "jan(?:uary?|uari|vier|v|eiro)?|jän(?:ner)?|ene(?:ro)?|gen(?:naio)?",
    "feb(?:ruary?|ruari|rero|braio)?|f[ée]v(?:rier|r|ereiro)?",
    "mar(?:ch|s|zo|ço)?|märz?|mrz|maart|mrt",
    "apr(?:ile?)?|avr(?:il)?|abr(?:il)?",
    "ma[yi]o?|mei|mag(?:gio)?",
    "jun(?:e|io?|ho)?|juin|giu(?:gno)?",
    "jul(?:y|io?|ho)?|juil(?:let)?|lug(?:lio)?",
    "aug(?:ust|ustus)?|ao[ûu]t|ago(?:sto)?",
    "sep(?:t|tember|tembre|tiembre)?|set(?:tembre|embro)?",
    "o[ck]t(?:ober|obre|ubre)?|ott(?:obre)?|out(?:ubro)?",
    "nov(?:ember|embre|iembre|embro)?",
    "de[cz](?:ember|embro)?|déc(?:embre)?|dic(?:i?embre)?",
)
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_MONTH = rf"(?:{'|'.join(MONTH_NAMES)})\.?"
_DAY = r"\d{1,4}(?:st|nd|rd|th|\.)?"
_DATE = (
    rf"(?:{WEEKDAY})?(?:\d{{1,4}}[-/.年년] ?\d{{1,2}}[-/.月월] ?\d{{1,4}}[.日일]?"
    r"|(?:fy ?)?(?:19|20)\d\d[-/](?:19|20)?\d\d"
    r"|\d{4}(?:[-/年]|[- ]?[qmw])\d{1,2}(?:月|-\d)?|(?:\d{1,2}[-/]|q\d[-/ ]?)\d{4}"
    rf"|(?:{_DAY}(?:[-/ ]| de )?)?{_MONTH}(?:[-/, ]*| de ){_DAY}(?:(?:, ?|[-/ ])\d{{2,4}})?|\d{{4}}[-/ ]{_MONTH})"
)
_HALF_DAY = r" ?[ap]\.?m\.?"
CLOCK = rf"(?:\d{{1,2}}(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?:{_HALF_DAY})?|\d{{1,2}}{_HALF_DAY})"
ZONE = r"(?:(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?(?: [a-z]{3,4})?|[a-z]{1,5})"
INTERVAL_END = r" - \d[-\d.:/ ]+"
TIMESTAMP = rf"(?i)(?:{_DATE}|(?:{_DATE}|\d{{8}})(?:(?:[t_:]|,? +){CLOCK}|t\d{{2,6}}) ?{ZONE}?)(?:{INTERVAL_END})?"
_GROUP_MARK = "[.,' \u2019\xa0\u202f]"
_DIGITS = rf"(?:(?:\d{{1,3}}(?:{_GROUP_MARK}\d{{2,3}})*{_GROUP_MARK}\d{{3}}|\d+)(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
NUMBER = f"[-+(\u2212]?(?:[$€£¥] ?-?)?{_DIGITS}(?:[-)]|[ \xa0]?[%€])?"

# What follows a number that is estimated, provisional or the like: a mark, or letters such as Eurostat's.
FLAG = r"(?: ?[#*†‡]+| ?[\[(][a-zA-Z]{1,3}[\])]| (?:[bcdefprsuz]{1,3}|n)| ?[EPR]|[epr])"
DURATION = r"-?(?:\d+ days?,? )?\d+:[0-5]\d(?::[0-5]\d)?(?:[.,]\d+)?"

SPREADSHEET_ERROR = "#(?:n/a|nv|div/0!|value!|wert!|ref!|num!|name[?]|null!|#+)"
MISSING = (
    r"(?i)n/?a|n\.[adv]\.|<na>|-?nan|nat|null|none|nil|missing|no ?data|\\n|[-+]?(?:inf|infinity|∞)"
    f"|[-.?*\u2013\u2014]+|:(?: ?[a-z]{{1,3}})?|{SPREADSHEET_ERROR}"
)
# Missing among numbers, but ordinary text elsewhere: "MM" also heads a column of months, and "M" is also a size.
NO_READING = (
    "(?i)mm?|un(?:available|known|defined)|not available|no (?:value|reading|signal)|off-?line|err(?:or)?|bad|invalid"
    "|fault|fail(?:ed)?|time ?out|ice|eqp|ssn"
)
DATUM = f"{TIMESTAMP}|{CLOCK}|{NUMBER}{FLAG}?|{DURATION}"

_TIMESTAMP = re.compile(TIMESTAMP)
_DATUM = re.compile(DATUM)
_MISSING = re.compile(MISSING)
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*°.*|[-%]|units?|utc|deg ?.?|volts?|[kmg]?wh?|[kc]?m|\w{1,3}/\w{1,3}|y{2,4}\W.*|d\d?d\W.*"
)
# Joiners carry meaning inside Persian words and emoji, so they go only where they follow ASCII or start the cell.
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]|(?<![^ -~])[\u200c\u200d]+")
_ODD_SPACES = re.compile("(?: *[\xa0\u2000-\u200a\u202f\u205f\u3000])+ *")
_SAMPLE_CELLS = 200


class TypedNumber(str):
    """A number that a workbook or JSON stores as one. Its point marks decimals, whatever the text around it does."""

    __slots__ = ()


def typed_cells(cells: np.ndarray) -> np.ndarray:
    return np.fromiter((isinstance(cell, TypedNumber) for cell in cells), bool, len(cells))


def as_text(cells: pd.DataFrame) -> pd.DataFrame:
    """With `plain_text` in every column of strings."""
    columns = {name: own.astype(TEXT) if own.dtype == object else own for name, own in cells.items()}
    return pd.DataFrame({name: with_plain_text(own) for name, own in columns.items()}, cells.index, copy=False)


def is_timestamp(cell: str) -> bool:
    return bool(_TIMESTAMP.fullmatch(cell))


def is_datum(cell: str) -> bool:
    """Whether the cell is a number or a time, as opposed to a word."""
    return bool(_DATUM.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return not cell or bool(_MISSING.fullmatch(cell))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def cell_at(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def plain_text(cell: str) -> str:
    """One spelling for text that looks the same: composed accents, ordinary spaces, nothing invisible."""
    return unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", cell))).strip()


def with_plain_text(column: pd.Series) -> pd.Series:
    """The column with `plain_text` in each cell, so that an id is not split by differences that nobody can see."""
    if not is_text(column):
        return column
    is_ascii = pc.string_is_ascii(pa.array(column)).fill_null(True).to_numpy(zero_copy_only=False)
    if is_ascii.all():
        return column
    changed = {cell: plain or None for cell in column[~is_ascii].unique() if (plain := plain_text(cell)) != cell}
    return column.mask(column.isin(changed), column.map(changed).astype(TEXT)) if changed else column


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def sample(column: pd.Series) -> list[str]:
    """The text of some cells that are not missing, spread over the column."""
    cells = column.array
    if len(cells) > _SAMPLE_CELLS:
        spread = cells[np.linspace(0, len(cells) - 1, _SAMPLE_CELLS).astype(int)]
        cells = cells if spread.isna().all() else spread
    return [str(cell).strip() for cell in cells[~cells.isna()][:_SAMPLE_CELLS].tolist()]


def mostly(column: pd.Series, pattern: str) -> bool:
    """Whether at least half of a column's cells are spelled as `pattern` says."""
    cells = sample(column)
    return 2 * sum(map(bool, map(re.compile(pattern).fullmatch, cells))) >= len(cells) > 0


def matches(column: pd.Series, pattern: str) -> np.ndarray:
    """As `Series.str.fullmatch`, which takes longer to vet these patterns than Arrow takes to run them."""
    found = pc.match_substring_regex(pa.array(column, pa.large_string()), f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def place(index: pd.Index, position: int) -> str:
    return f"{'line' if index.name == 'line' else 'row'} {index[position]}"


def first_cell(column: pd.Series, among: pd.Series | np.ndarray) -> str:
    """The first cell where `among` is true, and its place: "'n.a.' (line 7, column 'flow')"."""
    position = int(np.argmax(among))
    column_name = "" if column.name is None else f", column {column.name!r}"
    return f"{str(column.iloc[position])[:60]!r} ({place(column.index, position)}{column_name})"
