"""List a partitioned table's series, and divide them into groups of about equal size.

Series keep the order in which they first appear, so the groups' results follow each other as in a single table. Only
related series leave that order, to join the first of their family.
"""

from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed

from afa_hf.data.columns import Columns
from afa_hf.distributed.graphs import map_tasks
from afa_hf.distributed.reports import current_worker
from afa_hf.errors import InputError

JOINED_AT_ONCE = 16
# What a worker holds before it has any rows: Python, PyTorch and the model.
IDLE_WORKER_BYTES = 700 * 10**6


class _Counts(NamedTuple):
    ids: pd.Series  # each once
    rows: np.ndarray  # for each id
    dtype: Any  # of the id column, with all its categories
    families: np.ndarray  # for each id, its value of the column that `related` names, or None


class Roster(NamedTuple):
    ids: pd.Series  # in order of first appearance, with the column's own dtype
    groups: np.ndarray  # the group of each

    def ranks(self, ids: pd.Series) -> np.ndarray:
        """The position of each of `ids` in the roster."""
        codes, distinct = pd.factorize(ids)
        found = _positions(_plain(pd.Series(distinct)), _plain(self.ids))
        if (found < 0).any() or (codes < 0).any():
            raise InputError("The table changed between two passes over it. Call .persist() on it, or save it first.")
        return found[codes]

    def groups_by_text(self, ids: pd.Series) -> np.ndarray:
        """For another table, which may hold "7" where this one holds 7. The first group answers for unknown ids."""
        codes, distinct = pd.factorize(ids)
        found = _positions(_as_text(distinct), _as_text(self.ids))
        return np.append(self.groups, 0)[np.append(found, -1)[codes]]


def list_series(
    frame: dd.DataFrame, columns: Columns, *, is_id_named: bool, num_groups: int, bytes_per_reading: int
) -> Delayed:
    """A lazy `Roster`. Only labels are selected, so that Dask need not hold the other columns until the second pass."""
    names = [columns.time] if columns.id is None else list(dict.fromkeys([columns.id, *columns.labels]))
    related = columns.id is not None and columns.related
    counts = map_tasks(_count, ((part, columns.id, related) for part in frame[names].to_delayed()))
    while len(counts) > 1:
        counts = map_tasks(_join, (counts[at : at + JOINED_AT_ONCE] for at in range(0, len(counts), JOINED_AT_ONCE)))
    return delayed(_divide)(counts[0], columns.id, is_id_named, num_groups, len(columns.targets), bytes_per_reading)


def _count(part: pd.DataFrame, id: str | None, related: bool | str | None) -> _Counts:
    ids = pd.Series(np.zeros(len(part), np.int8)) if id is None else part[id]
    codes, distinct = pd.factorize(ids, use_na_sentinel=False)
    families = np.full(len(distinct), related or None, object)
    if isinstance(related, str):
        families = _first_of_each(part[related], codes)
    return _Counts(_plain(pd.Series(distinct)), np.bincount(codes, minlength=len(distinct)), ids.dtype, families)


def _first_of_each(values: pd.Series, codes: np.ndarray) -> np.ndarray:
    return values.groupby(codes).first().to_numpy(object)


def _join(*counts: _Counts) -> _Counts:
    parts = [part for part in counts if len(part.ids)] or counts[:1]
    codes, distinct = pd.factorize(pd.concat([part.ids for part in parts]), use_na_sentinel=False)
    rows = np.bincount(codes, np.concatenate([part.rows for part in parts]), len(distinct)).astype(np.int64)
    dtype = parts[0].dtype
    if isinstance(dtype, pd.CategoricalDtype):  # each partition may have categories of its own
        categories = dtype.categories.append([part.dtype.categories for part in parts[1:]]).unique()
        dtype = pd.CategoricalDtype(categories, dtype.ordered)
    families = _first_of_each(pd.Series(np.concatenate([part.families for part in parts])), codes)
    return _Counts(pd.Series(distinct), rows, dtype, families)


def _divide(
    counts: _Counts, id: str | None, is_id_named: bool, num_groups: int, num_targets: int, bytes_per_reading: int
) -> Roster:
    ids, rows = counts.ids, counts.rows
    if not rows.sum():
        raise InputError("The table has no rows. Check how it was read or selected.")
    if ids.hasnans:
        raise InputError(f"{rows[ids.isna()].sum():,} rows have no id in column {id!r}. Fill or remove them.")
    if not is_id_named and len(ids) > max(1, rows.sum() / 2):
        raise InputError(
            f"Column {id!r} is named like an id, but has {len(ids):,} values in {rows.sum():,} rows. If it tells "
            "series apart, name it with --id or as id_column. If not, drop it."
        )
    codes = pd.factorize(counts.families)[0]
    units = pd.factorize(np.where(codes < 0, -1 - np.arange(len(ids)), codes))[0]  # a family, or an id that has none
    sizes = np.bincount(units, rows)
    largest = ids[units == sizes.argmax()].tolist()
    subject = f"Series {largest[0]!r}" + (", with those related to it," if len(largest) > 1 else "")
    subject = "The table, which has no id column," if id is None else subject
    _check_memory(subject, int(sizes.max()) * num_targets, bytes_per_reading)
    rows_before = sizes.cumsum() - sizes
    return Roster(ids.astype(counts.dtype), (rows_before / rows.sum() * num_groups).astype(np.int32)[units])


def _check_memory(subject: str, readings: int, bytes_per_reading: int) -> None:
    """Refuse now what would kill one worker after another. The worker that runs this stands for all."""
    limit = (worker := current_worker()) and worker.memory_manager.memory_limit
    needed = IDLE_WORKER_BYTES + readings * bytes_per_reading
    if limit and needed > limit:
        raise InputError(
            f"{subject} has {readings:,} readings, and one worker must hold them all. That takes about "
            f"{needed / 1e9:.1f} GB, but a worker has {limit / 1e9:.1f} GB. Keep its latest rows, average it to a "
            "coarser step, or give the workers more memory."
        )


def _plain(ids: pd.Series) -> pd.Series:
    return ids.astype(object) if isinstance(ids.dtype, pd.CategoricalDtype) else ids


def _as_text(ids: pd.Series | pd.Index) -> pd.Series:
    """Spelled as after `group_rows`."""
    return pd.Series([str(int(id) if isinstance(id, float) and id.is_integer() else id) for id in ids.tolist()])


def _positions(wanted: pd.Series, known: pd.Series) -> np.ndarray:
    """-1 where unknown. An `Index` would build its look-up table on first use, which threads cannot safely share."""
    if not len(wanted):
        return np.empty(0, np.intp)
    codes, distinct = pd.factorize(pd.concat([known, wanted]))
    positions = np.full(len(distinct), -1)
    positions[codes[: len(known)]] = np.arange(len(known))
    return positions[codes[len(known) :]]
