"""From a table to the readings in it that are new. A reading is judged by itself and by those before it alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.aggregation import AS_READINGS, Aggregation
from afa_hf.data.column_roles import choose_columns
from afa_hf.data.limits import LAST_YEAR, MAX_SERIES, check_limit
from afa_hf.data.notes import collect_notes, note
from afa_hf.data.profile import ProfileOptions, Readings, find_profiles
from afa_hf.data.quantities.impossible import beyond_bounds
from afa_hf.data.quantities.kinds import Declared
from afa_hf.data.reading.cells import NUMBER, matches
from afa_hf.data.reading.missing import without_words
from afa_hf.data.reading.names import listed, match_column, match_columns
from afa_hf.data.reading.sentinels import Tally, find_suspects, is_code
from afa_hf.data.rows import read_instants
from afa_hf.data.text import TEXT
from afa_hf.data.time.clocks import from_wall
from afa_hf.data.time.durations import YEAR
from afa_hf.errors import InputError
from afa_hf.monitor.fleet import Fleet
from afa_hf.monitor.history import RING, Batch, Block, as_floats, as_instants, kept
from afa_hf.monitor.sensors import Sensor, read_zone, write_zone

LARGEST_VALUE = 1e30
FEW_TIMES = 8  # too few to show which column tells sensors apart
CODE_CONTEXT = 256  # readings, among which a code such as -999 must stand out
LEAP = YEAR * 1e6  # microseconds
_LAST_INSTANT = as_floats(np.array([str(LAST_YEAR)], "datetime64[us]"))[0]


@dataclass(frozen=True)
class Settings:
    """How the tables of a stream are read. What an update names holds for the later ones too."""

    time: str = ""  # none until the first rows have come
    ids: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    ignored: list[str] | None = field(default_factory=list)  # None if the targets were named, so that all others are
    time_type: str = "dates"  # or "integers" or "floats"
    zone: str | float | None = None
    related: bool | str | None = None
    season: Any = None
    kind: Any = None
    lower_bound: Any = None
    upper_bound: Any = None
    keep_values: dict[str, list[float]] = field(default_factory=dict)

    @property
    def options(self) -> ProfileOptions:
        return ProfileOptions(self.season, declared=Declared(self.kind, self.lower_bound, self.upper_bound))


class Arrivals(NamedTuple):
    batch: Batch  # in order of the sensors' rows, and then of time
    table_rows: np.ndarray  # (N,) where each reading came from
    left_out: Counter[str]  # "late", "repeated" and "unusable"
    needs_snapshot: bool  # something has changed that the readings would not bring back


def settle(settings: Settings, table: pd.DataFrame, names: dict[str, Any], given: dict[str, Any]) -> Settings:
    """The settings for `table`. `names` are arguments of `choose_columns`, and `given` are other fields."""
    old, settings = settings, replace(settings, **given)
    named = {"time": "time", "ids": "id", "targets": "target", "errors": "errors"}
    known = {*old.ids, old.time, *old.targets, *old.errors, *(old.ignored or ())}
    is_as_before = all(
        names[name] is None or match_columns(table, names[name]) == np.atleast_1d(getattr(old, own)).tolist()
        for own, name in named.items()
    )
    has_no_news = old.ignored is None or not any(name not in known and table[name].count() for name in table)
    if not (old.time and is_as_before and has_no_news and settings.related == old.related):
        settings = _with_columns(settings, table, names)
    if not old.time:
        instants, zone = _read_times(table[settings.time])
        time_type = {"M": "dates", "i": "integers"}.get(instants.dtype.kind, "floats")
        settings = replace(settings, time_type=time_type, zone=write_zone(zone))
    elif len(settings.ids) != len(old.ids):
        raise InputError(
            f"This monitor's sensors are told apart by {listed(old.ids) or 'no id'}. Start another for this table."
        )
    if settings != old:  # what would fail in the middle of an update
        settings.options.declared.check_names(settings.targets)
        two = as_instants(np.arange(2.0), settings.time_type == "dates")
        find_profiles([[Readings(None, "", two[:1], np.zeros(1), None)]], settings.options)
    return settings


def _with_columns(settings: Settings, table: pd.DataFrame, names: dict[str, Any]) -> Settings:
    if settings.time:
        kept_time = settings.time if settings.time in table else None
        names = names | {"time": names["time"] or kept_time, "id": names["id"] or settings.ids or None}
        if settings.ignored is None or settings.errors:
            names = names | {
                "target": names["target"] or settings.targets,
                "errors": names["errors"] or settings.errors,
            }
    # A stray cell is one bad reading, and no reason to refuse its column.
    sample, measured = table.copy(deep=False), match_columns(table, names["target"])
    for name in (name for name, dtype in table.dtypes.items() if dtype.kind == "O"):
        is_number = matches(table[name].astype(TEXT).str.strip(), NUMBER)
        if name in measured or (not is_number.all() and is_number.sum() >= table[name].count() / 2):
            sample[name] = _read_values(table[name])
    columns = choose_columns(sample, related=settings.related, aggregation=Aggregation(AS_READINGS), **names)
    ids = list(columns.id_parts or ([] if columns.id is None else [columns.id]))
    spare = [name for name in table if name not in (columns.time, *ids, *columns.targets, *columns.errors)]
    labels = [
        name for name in spare if sample[name].dtype.kind == "O" and table[name].count() and name != columns.related
    ]
    if not settings.time and not ids and labels and table[columns.time].nunique() < FEW_TIMES:
        ids = labels[:1]
        note(f"Taking {labels[0]!r} to tell sensors apart; --id names another.")
    is_named = names["target"] is not None
    return replace(
        settings,
        time=columns.time,
        ids=ids,
        targets=list(dict.fromkeys([*([] if is_named else settings.targets), *columns.targets])),
        errors=list(columns.errors),
        ignored=None if is_named else [name for name in spare if table[name].count() and name not in settings.targets],
        related=columns.related,
    )


def read_moments(times: pd.Series, settings: Settings) -> np.ndarray:
    """Instants as floats, NaN where a cell holds no time."""
    instants, zone = _read_times(times)
    is_known = np.isfinite(instants)
    if is_known.any() and (instants.dtype.kind == "M") != (settings.time_type == "dates"):
        raise InputError("A monitor's times are all dates or all plain numbers. Convert these, or start another.")
    if zone is not None and settings.zone is None:
        raise InputError("These times have a zone, but the earlier ones had none. Drop it, or start another monitor.")
    if zone is None and instants.dtype.kind == "M":
        instants = from_wall(instants, read_zone(settings.zone))
    floats = np.where(is_known, as_floats(instants), np.nan)
    return np.where(floats >= _LAST_INSTANT, np.nan, floats) if settings.time_type == "dates" else floats


def take_in(fleet: Fleet, settings: Settings, table: pd.DataFrame) -> Arrivals:
    """This adds any new sensors to the fleet."""
    targets = [name for name in settings.targets if name in table]
    instants = read_moments(table[match_column(table, settings.time)], settings)
    ids = [table[match_column(table, name)] for name in settings.ids]
    if not targets:
        raise InputError(f"The table has none of the columns {listed(settings.targets)}. Name others with --target.")
    if settings.errors and len(settings.errors) != len(settings.targets):
        raise InputError("Name one column of error bars for each target, in the same order.")
    values, was_filled = _read_columns(table, targets), table[targets].notna().to_numpy()
    declared, variances = settings.options.declared, np.full(values.shape, np.nan)
    for index, name in enumerate(targets):
        if declared.lower_bound is not None or declared.upper_bound is not None:
            values[beyond_bounds(name, values[:, index], declared.of(name)), index] = np.nan
        if settings.errors and (bar := settings.errors[settings.targets.index(name)]) in table:
            errors = _read_values(table[bar])
            variances[:, index] = np.where((errors >= 0) & (errors < LARGEST_VALUE), errors, np.nan) ** 2
    is_placed = np.logical_and.reduce([np.isfinite(instants), *(column.notna().to_numpy() for column in ids)])
    places, columns = np.nonzero((np.abs(values) < LARGEST_VALUE) & is_placed[:, None])
    left_out = Counter({"unusable": int(was_filled.sum()) - len(places)})

    rows, is_regrouped = _sensor_rows(fleet, settings, table, ids, targets, places, columns)
    order = np.lexsort((instants[places], rows))
    batch, places = (
        Batch(rows, instants[places], values[places, columns], variances[places, columns]).take(order),
        places[order],
    )
    is_late, is_repeated = _find_old(fleet.state, batch)
    batch, places = batch.take(is_new := ~(is_late | is_repeated)), places[is_new]
    is_leap, has_leapt = _find_leaps(fleet, batch)
    is_usable = ~is_leap & ~_find_codes(fleet, batch, settings)
    left_out.update(late=int(is_late.sum()), repeated=int(is_repeated.sum()), unusable=int((~is_usable).sum()))
    return Arrivals(batch.take(is_usable), places[is_usable], left_out, is_regrouped or has_leapt)


def _read_times(times: pd.Series) -> tuple[np.ndarray, Any]:
    try:
        return read_instants(times)
    except InputError as error:
        with collect_notes():  # one bad cell must not stop the other rows
            parsed = pd.to_datetime(times, errors="coerce", format="ISO8601")
        if parsed.dtype.kind != "M" or not parsed.count():
            raise error from None
        return read_instants(parsed)


def _read_columns(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    own = table[names]
    if all(dtype.kind in "biuf" for dtype in own.dtypes):
        return own.to_numpy(np.float64, copy=True, na_value=np.nan)
    return np.stack([_read_values(table[name]) for name in names], 1)


def _read_values(column: pd.Series) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        numbers = without_words(column)
        column = pd.to_numeric(column.astype(object), errors="coerce") if numbers is None else numbers
    return column.to_numpy(np.float64, na_value=np.nan)


def _sensor_rows(
    fleet: Fleet,
    settings: Settings,
    table: pd.DataFrame,
    ids: Sequence[pd.Series],
    targets: list[str],
    places: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """The row in the fleet of each reading's sensor, and whether any has changed its group."""
    codes = columns
    for own, distinct in map(pd.factorize, ids):
        codes = pd.factorize(codes * len(distinct) + own[places])[0]
    codes = pd.factorize(codes)[0]
    firsts = np.unique(codes, return_index=True)[1]
    parts = [list(map(_plain, column.iloc[places[firsts]].tolist())) for column in ids]
    related = settings.related
    families = table[related].iloc[places[firsts]].tolist() if isinstance(related, str) and related in table else None

    rows, new, is_regrouped = [], list[Sensor](), False
    for index, (column, *id) in enumerate(zip(columns[firsts].tolist(), *parts, strict=True)):
        key = (str(targets[column]), *map(str, id))
        if (row := fleet.rows.get(key)) is None:
            fleet.rows[key] = row = len(fleet.sensors) + len(new)
            new.append(Sensor(id, key[0]))
        rows.append(row)
        sensor = fleet.sensors[row] if row < len(fleet.sensors) else new[row - len(fleet.sensors)]
        if isinstance(related, str) and families is None:
            continue
        group = "all" if related is True else None if related is False else repr(key[1:])
        if families is not None and not pd.isna(families[index]):
            group = f"group {_plain(families[index])}"
        if group != sensor.group:
            sensor.group, sensor.peers, is_regrouped = group, [], is_regrouped or row < len(fleet.sensors)
    check_limit(len(fleet.rows), MAX_SERIES, "sensors", "Check the id column, or share them among several monitors.")
    fleet.add(new)
    return np.array(rows, np.intp)[codes], is_regrouped


def _plain(label: Any) -> Any:
    """What JSON can hold. One table may have 7 where another has 7.0."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def _find_old(state: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Which readings are late, and which came before. Several may share a time, if their values differ."""
    rows, instants, values, _ = batch
    counts = state["count"][rows]
    last = np.where(counts > 0, state["instants"][rows, (counts - 1) % RING], -np.inf)
    is_repeated = np.zeros(len(rows), bool)
    if ((np.diff(instants) == 0) & (np.diff(rows) == 0)).any():
        is_repeated |= pd.DataFrame({"row": rows, "instant": instants, "value": values}).duplicated().to_numpy()
    old = np.flatnonzero(instants <= last)
    oldest, block = (counts[old, None] - RING).clip(min=0), Block(state, rows[old], counts[old, None])
    ranks = block.search("instants", instants[old, None], oldest, counts[old, None])[:, 0]
    # What lies before the kept readings cannot be looked up, and is far more often a whole file sent again.
    is_repeated[old] |= (ranks == oldest[:, 0]) & (ranks > 0)
    while len(old):
        places = rows[old], ranks % RING
        is_same_time = (ranks < counts[old]) & (state["instants"][places] == instants[old])
        is_repeated[old] |= is_same_time & (state["observed"][places] == values[old])
        old, ranks = old[is_same_time], ranks[is_same_time] + 1
    return (instants < last) & ~is_repeated, is_repeated


def _find_leaps(fleet: Fleet, batch: Batch) -> tuple[np.ndarray, bool]:
    """A wrong date far ahead would make all true readings late, so a leap counts only when a second confirms it."""
    state, (rows, instants, *_) = fleet.state, batch
    is_leap, has_changed = np.zeros(len(rows), bool), False
    if not fleet.has_dates:
        return is_leap, False
    is_first, counts = np.diff(rows, prepend=-1) > 0, state["count"][rows]
    last = np.where(counts > 0, state["instants"][rows, (counts - 1) % RING], np.inf)
    for row in np.unique(rows[instants - np.where(is_first, last, np.roll(instants, 1)) > LEAP]).tolist():
        sensor, own = fleet.sensors[row], range(*rows.searchsorted([row, row + 1]))
        count, latest = counts[own[0]], last[own[0]]
        first = state["first_instant"][row] if count else instants[own[0]]
        for place in own:
            is_confirmed = sensor.leap is not None and 0 < instants[place] - sensor.leap < LEAP
            if count >= FEW_TIMES and instants[place] - latest > max(LEAP, latest - first) and not is_confirmed:
                is_leap[place], has_changed = True, has_changed or bool(sensor.leap != instants[place])
                sensor.leap = float(instants[place])
            else:
                count, latest = count + 1, instants[place]
    return is_leap, has_changed


def _find_codes(fleet: Fleet, batch: Batch, settings: Settings) -> np.ndarray:
    """Which readings are codes for missing, such as -999."""
    is_missing, is_candidate = np.zeros(len(batch.rows), bool), is_code(batch.values)
    for row in np.unique(batch.rows[is_candidate]).tolist():
        name, (first, stop) = fleet.sensors[row].name, batch.rows.searchsorted([row, row + 1])
        earlier, done = kept(fleet.state[row], "observed", None, CODE_CONTEXT), first
        for place in first + np.flatnonzero(is_candidate[first:stop]):
            earlier, value = np.append(earlier, batch.values[done:place])[-CODE_CONTEXT:], batch.values[place]
            tally = Tally.of(np.append(earlier[~is_code(earlier)], value))
            suspects = find_suspects({name: tally}, {name: settings.keep_values.get(name, [])})
            is_wild = not tally.others and abs(value) >= 999 and value not in settings.keep_values.get(name, ())
            is_missing[place] = is_wild or any(suspect.is_sentinel for suspect in suspects)
            done = place + is_missing[place]
    return is_missing
