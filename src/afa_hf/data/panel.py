"""Cut a table into a `Panel` of series, each with its profile. Every job starts here."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.aggregation import aggregate_rows
from afa_hf.data.columns import Columns, find_time_column, match_column
from afa_hf.data.ids import describe_ids, with_joined_id
from afa_hf.data.limits import MAX_ROWS, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, warn
from afa_hf.data.profile import ProfileOptions, find_profiles
from afa_hf.data.quantities.impossible import CODE, beyond_bounds, weigh_codes
from afa_hf.data.quantities.kinds import Declared
from afa_hf.data.reading.missing import ANY_CODE, CodeRules, kept_numbers, mark_missing
from afa_hf.data.rows import encode_column, group_rows, holds_categories, read_instants, read_numbers
from afa_hf.data.series import Family, Group, Role, Series
from afa_hf.data.time.clocks import from_wall
from afa_hf.errors import InputError, NoResultError


class AskedTimes:
    """`future_df` or `at`, read `like` the history's instants. Without an id column, all series share its rows."""

    def __init__(self, table: pd.DataFrame, columns: Columns, like: np.ndarray, zone: tzinfo | None) -> None:
        self.table = table = with_joined_id(table, columns.id, columns.id_parts)
        self.labels = [self.column(name) for name in columns.labels]
        self.id_column = self.column(columns.id)
        self.time_column = self.column(columns.time) or find_time_column(table)
        instants, own_zone = read_instants(table[self.time_column])
        if (instants.dtype.kind == "M") != (like.dtype.kind == "M"):
            raise InputError("The history's times and those asked for must both be dates, or both be plain numbers.")
        if own_zone is not None and zone is None:
            raise InputError("The times asked for have a zone but the history has none. Give it one with --timezone.")
        self.instants = from_wall(instants, zone) if own_zone is None else instants

        order, groups = group_rows(None if self.id_column is None else table[self.id_column], self.instants)
        # Ids are compared as text, because one file may hold 7 where the other holds "7".
        self.rows = {str(id): order[rows] for id, rows in groups.items() if len(order[rows])}

    def rows_of(self, id: Hashable) -> np.ndarray:
        """In order of time; none if the table does not name the series."""
        return self.rows.get(str(None if self.id_column is None else id), np.empty(0, np.intp))

    def instants_of(self, id: Hashable) -> np.ndarray:
        return self.instants[self.rows_of(id)]

    def other_ids(self, ids: Iterable[Hashable]) -> list[str]:
        known = set(map(str, ids))
        return [] if self.id_column is None else [id for id in self.rows if id not in known]

    def column(self, name: str | None) -> str | None:
        """The table's spelling of `name`, if it has such a column."""
        try:
            return None if name is None else match_column(self.table, name)
        except InputError:
            return None


@dataclass(frozen=True, eq=False)
class Panel:
    """The series of one call, in a group for each id in order of first appearance."""

    groups: list[Group]
    columns: Columns
    id_dtype: Any = None
    asked: AskedTimes | None = None
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)  # the `columns.labels` of each id, indexed by it

    @property
    def targets(self) -> Iterator[Series]:
        return (target for group in self.groups for target in group.targets)


def read_panel(
    table: pd.DataFrame,
    columns: Columns,
    options: ProfileOptions,
    codes: CodeRules = ANY_CODE,
    *,
    times: pd.DataFrame | None = None,
    past_covariates: Collection[str] = (),
    categories: bool = True,
) -> Panel:
    """The targets of an id have a row for each of its rows in `table`.

    Its covariates also have one for each of the `times` asked for, which may hold the values that are known ahead.
    Without `categories`, all covariates must be numbers.
    """
    check_limit(len(table), MAX_ROWS, "rows", "Keep the latest rows of each series, or split the table.")
    table = with_joined_id(table, columns.id, columns.id_parts)
    labels = describe_ids(table, columns.id, columns.labels)
    table = mark_missing(table, [*columns.targets, *columns.errors], columns.id, codes)
    coded = [name for name in columns.covariates if categories and holds_categories(table[name])]
    table = mark_missing(table, [name for name in columns.covariates if name not in coded], columns.id, codes)
    if way := columns.aggregation:
        table = aggregate_rows(table, columns.time, columns.id, [*columns.targets], [*columns.covariates], way)
    instants, zone = read_instants(table[columns.time])
    order, slices = group_rows(None if columns.id is None else table[columns.id], instants)
    if not len(order):
        raise NoResultError(f"The table has no rows with a time in column {columns.time!r}.")
    values, variances = read_numbers(table, columns.targets).T, _variances(table, columns)
    values = _within_bounds(values, columns.targets, options.declared)

    asked = None if times is None else AskedTimes(times, columns, instants, zone)
    roles: dict[str, Role] = {
        name: "past only" if name in past_covariates else "known ahead" for name in columns.covariates
    }
    covariates = {name: _covariate(table[name], asked, role, name in coded, codes) for name, role in roles.items()}
    if asked and covariates:
        instants = np.concatenate([instants, asked.instants])

    groups = []
    for id, own in slices.items():
        rows, times_of_id = order[own], instants[order[own]]
        check_dates(times_of_id, in_series(id))
        targets = tuple(
            Series(id, name, times_of_id, column[rows], zone, None if bars is None else bars[rows])
            for name, column, bars in zip(columns.targets, values, variances, strict=True)
        )
        if asked and covariates:
            rows = np.concatenate([rows, len(table) + asked.rows_of(id)])
            rows = rows[np.argsort(instants[rows], kind="stable")]
        others = (
            Series(id, name, instants[rows], column[rows], zone, None, roles[name], name in coded)
            for name, column in covariates.items()
        )
        groups.append(Group(targets, tuple(others)))
    if not (way and way.adds_up):  # a run of zeros is then only a quiet spell
        groups = _without_code_runs(groups, kept_numbers(table, codes.keep_values))
    id_dtype = None if columns.id is None else table[columns.id].dtype
    groups = _with_families(with_profiles(groups, options), columns.related, labels)
    return Panel(groups, columns, id_dtype, asked, labels)


def _with_families(groups: list[Group], related: bool | str | None, labels: pd.DataFrame) -> list[Group]:
    """An id that has no value in the column `related` is related to no other."""
    if related is False or (related is None and len(groups[0].targets) == 1):
        return groups
    keys = np.zeros(len(groups), int) if related is True else np.arange(len(groups))
    if isinstance(related, str) and len(labels):
        codes = pd.factorize(labels.loc[[group.id for group in groups], related])[0]
        keys = np.where(codes < 0, -1 - keys, codes)
    members: dict[int, list[Series]] = defaultdict(list)
    for key, group in zip(keys.tolist(), groups, strict=True):
        members[key] += group.targets
    families = {key: Family(tuple(own)) for key, own in members.items() if len(own) > 1}
    return [replace(group, family=families.get(key)) for key, group in zip(keys.tolist(), groups, strict=True)]


def with_profiles(groups: Sequence[Group], options: ProfileOptions) -> list[Group]:
    """Decide the targets' profiles from the rows that they have now, as a backtest does anew at each origin."""
    profiles = find_profiles([[target.readings() for target in group.targets] for group in groups], options)
    return [
        replace(group, targets=tuple(map(Series.with_profile, group.targets, own)))
        for group, own in zip(groups, profiles, strict=True)
    ]


def _within_bounds(values: np.ndarray, names: Sequence[str], declared: Declared) -> np.ndarray:
    """`values` (targets, rows), without those beyond a declared bound."""
    declared.check_names(names)
    beyond = [beyond_bounds(name, own, declared.of(name)) for name, own in zip(names, values, strict=True)]
    if counts := [f"{own.sum():,} cell(s) of {name!r}" for name, own in zip(names, beyond, strict=True) if own.any()]:
        warn(f"Left out as faults, being beyond a bound that was given: {first_few(counts)}.")
    return np.where(beyond, np.nan, values) if counts else values


def _without_code_runs(groups: Sequence[Group], kept: Mapping[Hashable, Sequence[float]]) -> list[Group]:
    """Runs of a code that is not a customary one show only in the order of a series' readings."""
    left_out, doubted = [], []

    def without(series: Series) -> Series:
        for value, verdict in weigh_codes(series.values[series.reading_rows], kept.get(series.name, ())):
            is_code = series.values == value
            found = f"{value:.12g} in {is_code.sum():,} cell(s) of {series.label}"
            if verdict.winner == CODE:
                series = replace(series, values=np.where(is_code, np.nan, series.values))
                left_out.append(found)
            elif verdict.is_close:
                doubted.append(found)
        return series

    groups = [Group(tuple(map(without, group.targets)), group.covariates) for group in groups]
    if left_out:
        cure = "To keep a true reading, name it with --keep-value (in Python, keep_values=)."
        warn(f"Read as missing, being a run of one value far from the others: {first_few(left_out)}. {cure}")
    if doubted:
        cure = "If it means missing, name it with --na-value, or give a bound."
        warn(f"Kept, though a run of one value far from the others: {first_few(doubted)}. {cure}")
    return groups


def _variances(table: pd.DataFrame, columns: Columns) -> list[np.ndarray | None]:
    if not columns.errors:
        return [None] * len(columns.targets)
    if len(columns.errors) != len(columns.targets):
        raise InputError(
            f"The error bars {list(columns.errors)} do not match the targets {list(columns.targets)}. "
            "Name one column of error bars for each target, in the same order."
        )
    if ((errors := read_numbers(table, columns.errors)) < 0).any():
        raise InputError("An error bar is negative. If that is a code for unknown, name it with --na-value.")
    return list(errors.T**2)


def _covariate(column: pd.Series, asked: AskedTimes | None, role: Role, is_coded: bool, codes: CodeRules) -> np.ndarray:
    """A value for each row of the table, and then for each row of `asked`."""
    if asked is None:
        return encode_column(column, is_coded)
    spelled = asked.column(column.name) if role == "known ahead" else None
    later = pd.Series(np.nan, range(len(asked.table))) if spelled is None else asked.table[spelled]
    if is_coded:  # together, so that a category has one code
        return encode_column(pd.concat([column.astype(object), later.astype(object)]), True)
    if spelled is not None:
        later = mark_missing(asked.table, [spelled], asked.id_column, codes)[spelled]
    return np.concatenate([encode_column(column, False), encode_column(later, False)])
