"""Move the rows of a partitioned table so that each group holds whole series, with their rows in the first order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed
from dask.utils import get_default_shuffle_method

from afa_hf.data.notes import collect_notes
from afa_hf.data.reading.missing import Codes
from afa_hf.data.text import TEXT
from afa_hf.distributed.cells import TimeFormat, read_measurements
from afa_hf.distributed.codes import Evidence, Verdict, judge_codes
from afa_hf.distributed.graphs import as_constant, from_parts, map_tasks, unzip
from afa_hf.distributed.roster import Roster

_GROUP, _ORDER = "group", "order"
_ROWS_IN_A_PARTITION = 2**40  # at most


@dataclass(frozen=True, kw_only=True)
class TableLayout:
    """Which columns of a table travel, and how they are read on the way."""

    carried: Sequence[str]
    time: str
    id: str | None
    is_history: bool  # else it holds future times, and its ids need not be in the roster
    time_format: TimeFormat | None = None  # if the times need parsing
    judged: Sequence[Sequence[str]] = ()  # the columns of measurements, as `judge_codes` takes them
    keep_values: Codes = ()
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)  # for each of these that is text
    categories: Sequence[str] = ()  # text that a group must take as categories, even if its own share is all digits

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.carried, *(name for names in self.judged for name in names)]))

    @property
    def judged_whole(self) -> Sequence[Sequence[str]]:
        """With ids, each series is judged by itself, once a worker holds all of it."""
        return self.judged if self.id is None else ()

    def pack(self, part: pd.DataFrame, number: int, roster: Roster) -> tuple[pd.DataFrame, Evidence]:
        """The carried columns, named by position so that any name will do, with each row's group and place."""
        part = part.copy(deep=False)
        with collect_notes() as messages:
            for name, words in self.words.items():
                part[name] = read_measurements(part[name], words)
        judged = [name for names in self.judged_whole for name in names]
        evidence = Evidence.of(part, judged, self.keep_values, messages)
        groups = np.zeros(len(part), np.int32)
        if self.id is not None and self.is_history:
            part[self.id] = ranks = roster.ranks(part[self.id])
            groups = roster.groups[ranks]
        elif self.id is not None:
            groups = roster.groups_by_text(part[self.id])
        packed = {str(position): _for_arrow(part[name]).array for position, name in enumerate(self.carried)}
        packed |= {_GROUP: groups.astype(np.int32), _ORDER: number * _ROWS_IN_A_PARTITION + np.arange(len(part))}
        return pd.DataFrame(packed, copy=False), evidence

    def unpack(self, packed: pd.DataFrame, roster: Roster, verdict: Verdict) -> pd.DataFrame:
        order = np.argsort(packed[_ORDER].to_numpy(), kind="stable")
        group = pd.DataFrame(
            {name: packed[str(position)].array.take(order) for position, name in enumerate(self.carried)}, copy=False
        )
        if self.id is not None and self.is_history:
            group[self.id] = roster.ids.array.take(group[self.id].to_numpy())
        if self.time_format is not None:
            # Not before, because the order of a series' rows tells the two passes through a repeated hour apart.
            group[self.time] = self.time_format.read(group[self.time])
        return verdict.apply(group.astype(dict.fromkeys(self.categories, "category")) if self.categories else group)


def regroup(
    frame: dd.DataFrame, layout: TableLayout, roster: Delayed, num_groups: int
) -> tuple[list[Delayed], Delayed]:
    """The packed groups, and the `Verdict` to unpack them with. Without an id, every group is the whole table."""
    frame = frame[layout.needed]
    calls = ((part, number, roster) for number, part in enumerate(frame.to_delayed()))
    parts, evidence = unzip(map_tasks(layout.pack, calls))
    verdict = delayed(judge_codes)(evidence, layout.judged_whole)
    if layout.id is None or num_groups == 1:
        return [delayed(_concat)(parts)] * num_groups, verdict

    meta = layout.pack(frame._meta, 0, Roster(frame._meta[layout.id], np.empty(0, np.int32)))[0]
    # Dask gets the divisions wrong if it is asked for more partitions than it is given.
    parts += [as_constant(meta)] * (num_groups - len(parts))
    # The shuffle that Dask picks before there is a cluster uses one disk, which would be wrong on a cluster made later.
    method = dask.config.get("dataframe.shuffle.method", None) or get_default_shuffle_method().replace("disk", "tasks")
    divisions = list(range(num_groups + 1))
    return from_parts(parts, meta).set_index(_GROUP, divisions=divisions, shuffle_method=method).to_delayed(), verdict


def _concat(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    parts = [part for part in parts if len(part)] or parts[:1]
    # pandas drops the categories of partitions that differ in them.
    categorical = {name: "category" for name, dtype in parts[0].dtypes.items() if dtype == "category"}
    return pd.concat(parts, ignore_index=True).astype(categorical)


def _for_arrow(column: pd.Series) -> pd.Series:
    """The shuffle cannot carry arbitrary objects."""
    return column.astype(TEXT) if column.dtype == object else column
