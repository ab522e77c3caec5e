"""Recognising sentinels: numbers such as 99.00 or -9999 that a logger writes where it has no reading."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from afa_hf.data.reading.names import names_a_percentage

_NINES = [float("9" * digits + decimals) for digits in range(2, 10) for decimals in ("", ".9", ".99", ".999")]
# The ends of integer and float types, also in tenths, and the fill values of NetCDF and its kin.
_TYPE_LIMITS = [3276.7, 6553.5, 32767, 65535, 2**31 - 1, 2**32 - 1, 1e20, 1e30, 1e36, 9.96921e36, 3.4028235e38]
_CUSTOMARY = [
    *(sign * code for code in _NINES + _TYPE_LIMITS for sign in (1, -1)),
    *(-200, -3276.8, -6999, -7777, -7999, -8888, -32768, -(2**31)),
]
# Each code by the values that stand for it. Single precision turns 99.9 into 99.90000153.
# It also turns 99999.999 into a round 100000, which is no code.
_CODES = {float(np.float32(code)): code for code in _CUSTOMARY if np.float32(code) % 1 or abs(code) > 1e19}
_CODES |= {code: code for code in _CUSTOMARY}
_SORTED_CODES = np.array(sorted(_CODES), float)
_ENOUGH_EVIDENCE = 4


class Suspect(NamedTuple):
    """A customary code that lies far from the other values of its column."""

    column: Hashable
    code: float
    rows: np.ndarray
    is_sentinel: bool


def is_code(values: np.ndarray) -> np.ndarray:
    return _SORTED_CODES.take(_SORTED_CODES.searchsorted(values), mode="clip") == values


def find_suspects(columns: Mapping[Hashable, np.ndarray], kept: Mapping[Hashable, Collection[float]]) -> list[Suspect]:
    """The far-off codes in columns that one source recorded together, other than those to be `kept`."""
    suspects = [suspect for name, values in columns.items() for suspect in _suspects(name, values, kept.get(name, ()))]
    if any(suspect.is_sentinel for suspect in suspects):
        # A source that writes sentinels in one column writes them in the others too.
        return [suspect._replace(is_sentinel=not _is_percentage(suspect.column, suspect.code)) for suspect in suspects]
    # Without that evidence, a column that holds nothing else is simply constant.
    return [suspect for suspect in suspects if len(suspect.rows) < np.isfinite(columns[suspect.column]).sum()]


def _suspects(name: Hashable, values: np.ndarray, kept: Collection[float]) -> Iterator[Suspect]:
    coded = is_code(values)
    if not coded.any():
        return
    others = values[~coded & np.isfinite(values)]
    for value in np.unique(values[coded]).tolist():
        code, rows = _CODES[value], np.flatnonzero(values == value)
        if code in kept:
            continue
        if not len(others):
            yield Suspect(name, code, rows, is_sentinel=code <= -999)
        elif _is_far(code, len(rows), others) and not _are_prices(code, others):
            is_sentinel = _evidence(code, len(rows), others) >= _ENOUGH_EVIDENCE and not _is_percentage(name, code)
            yield Suspect(name, code, rows, is_sentinel)


def _is_far(code: float, count: int, others: np.ndarray) -> bool:
    """Whether the other values stay below half of the code. A long, frequent code is allowed a few stray ones."""
    strays = 0 if 0 < code < 1000 or -999 < code < 0 else min(count // 20, len(others) // 100)
    return int(np.count_nonzero(others / code >= 0.5)) <= strays


def _evidence(code: float, count: int, others: np.ndarray) -> int:
    """A point for each digit that a true reading would have to hit by chance, and for each further sign of a code."""
    if 0 < code < 1000 and not others.any():
        return 0  # A signal that is either off or on.
    digits = 1 if code == -200 else len(str(int(abs(code))))
    has_decimals = bool((others % 1 != 0).any())
    is_very_far = bool(abs(code) >= 5 * np.abs(others).max())
    return digits + has_decimals + (code < 0) + is_very_far + (count - 1)


def _is_percentage(name: Hashable, code: float) -> bool:
    return 0 < code < 100 and names_a_percentage(name)


def _are_prices(code: float, others: np.ndarray) -> bool:
    """99.99 is at home among 19.99 and 24.99."""
    return code > 0 and all(re.search(r"[\d.]9$", f"{value:.7g}") for value in others[:: 1 + len(others) // 100])
