"""Recognising sentinels: numbers such as 99.00 or -9999 that a logger writes where it has no reading."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from afa_hf.data.reading.names import names_a_percentage

_NINES = [float("9" * digits + decimals) for digits in range(2, 10) for decimals in ("", ".9", ".99", ".999")]
# The ends of integer and float types, also in tenths, and the fill values of NetCDF and its kin.
_TYPE_LIMITS = [3276.7, 6553.5, 32767, 65535, 2**31 - 1, 2**32 - 1, 1e20, 1e30, 1e36, 9.96921e36, 3.4028235e38]
CUSTOMARY_CODES = [
    *(sign * code for code in _NINES + _TYPE_LIMITS for sign in (1, -1)),
    *(-200, -3276.8, -6999, -7777, -7999, -8888, -32768, -(2**31)),
]
# Each code by the values that stand for it. Single precision turns 99.9 into 99.90000153.
# It also turns 99999.999 into a round 100000, which is no code.
_CODES = {float(np.float32(code)): code for code in CUSTOMARY_CODES if np.float32(code) % 1 or abs(code) > 1e19}
_CODES |= {code: code for code in CUSTOMARY_CODES}
_SORTED_CODES = np.array(sorted(_CODES), float)
_ENOUGH_EVIDENCE = 4


class Suspect(NamedTuple):
    """A customary code that lies far from the other values of its column."""

    column: Hashable
    value: float  # as the column holds it
    cells: int
    is_sentinel: bool

    @property
    def code(self) -> float:
        return _CODES[self.value]


class Tally(NamedTuple):
    """All that matters of a column when its codes are judged. The tallies of a column's parts can be joined."""

    coded: Counter[float]  # the cells that hold each code
    others: int  # the cells that hold any other number, which the rest describes
    near: Counter[float]  # for each code, those that reach half of it
    largest: float  # in size
    has_decimals: bool
    ends_in_nines: bool  # as prices do

    @classmethod
    def of(cls, values: np.ndarray, *, is_part: bool = False) -> "Tally":
        """A part must also be measured against the codes that only other parts hold."""
        is_coded = is_code(values)
        coded, others = Counter(values[is_coded].tolist()), values[~is_coded & np.isfinite(values)]
        least, most = others.min(initial=0.0), others.max(initial=0.0)
        in_reach = {code for code in map(_CODES.__getitem__, _CODES if is_part else coded) if least <= code / 2 <= most}
        return cls(
            coded,
            len(others),
            Counter({code: int(np.count_nonzero(others / code >= 0.5)) for code in in_reach}),
            float(max(-least, most)),
            bool((others % 1 != 0).any()),
            all(re.search(r"[\d.]9$", f"{value:.7g}") for value in others[:: 1 + len(others) // 100]),
        )

    def join(self, other: "Tally") -> "Tally":
        return Tally(
            self.coded + other.coded,
            self.others + other.others,
            self.near + other.near,
            max(self.largest, other.largest),
            self.has_decimals or other.has_decimals,
            self.ends_in_nines and other.ends_in_nines,
        )


def is_code(values: np.ndarray) -> np.ndarray:
    return _SORTED_CODES.take(_SORTED_CODES.searchsorted(values), mode="clip") == values


def find_suspects(columns: Mapping[Hashable, Tally], kept: Mapping[Hashable, Collection[float]]) -> list[Suspect]:
    """The far-off codes in columns that one source recorded together, other than those to be `kept`."""
    suspects = [suspect for name, tally in columns.items() for suspect in _suspects(name, tally, kept.get(name, ()))]
    if any(suspect.is_sentinel for suspect in suspects):
        # A source that writes sentinels in one column writes them in the others too.
        return [suspect._replace(is_sentinel=not _is_percentage(suspect.column, suspect.code)) for suspect in suspects]
    # Without that evidence, a column that holds nothing else is simply constant.
    return [each for each in suspects if each.cells < columns[each.column].others + columns[each.column].coded.total()]


def _suspects(name: Hashable, tally: Tally, kept: Collection[float]) -> Iterator[Suspect]:
    for value, count in sorted(tally.coded.items()):
        if (code := _CODES[value]) in kept:
            continue
        are_prices = code > 0 and tally.ends_in_nines  # 99.99 is at home among 19.99 and 24.99
        if not tally.others:
            yield Suspect(name, value, count, is_sentinel=code <= -999 or code in _TYPE_LIMITS)
        elif _is_far(code, count, tally) and not are_prices:
            is_sentinel = _evidence(code, count, tally) >= _ENOUGH_EVIDENCE and not _is_percentage(name, code)
            yield Suspect(name, value, count, is_sentinel)


def _is_far(code: float, count: int, tally: Tally) -> bool:
    """Whether the other values stay below half of the code. A long, frequent code is allowed a few stray ones."""
    strays = 0 if 0 < code < 1000 or -999 < code < 0 else min(count // 20, tally.others // 100)
    return tally.near[code] <= strays


def _evidence(code: float, count: int, tally: Tally) -> int:
    """A point for each digit that a true reading would have to hit by chance, and for each further sign of a code."""
    if 0 < code < 1000 and not tally.largest:
        return 0  # A signal that is either off or on.
    digits = 1 if code == -200 else len(str(int(abs(code))))
    is_very_far = abs(code) >= 5 * tally.largest
    return digits + tally.has_decimals + (code < 0) + is_very_far + (count - 1)


def _is_percentage(name: Hashable, code: float) -> bool:
    return 0 < code < 100 and names_a_percentage(name)
