"""Which column of a table is the time, the series id, a target, a covariate or an error bar."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afa_hf.data.aggregation import AS_READINGS, Aggregation
from afa_hf.data.events import FEWEST_ROWS, has_event_times, names_an_amount, names_an_event, numbers_events
from afa_hf.data.ids import with_joined_id
from afa_hf.data.notes import collect_notes, note, warn
from afa_hf.data.reading.cells import DURATION, FLAG, MISSING, NO_READING, NUMBER, TIMESTAMP, matches, mostly
from afa_hf.data.reading.missing import placeholder_words, without_words
from afa_hf.data.reading.names import (
    calendar_part,
    listed,
    match_column,
    match_columns,
    names_a_series,
    names_an_id,
    words,
)
from afa_hf.data.reading.number_forms import holds_durations
from afa_hf.data.reading.time_columns import find_time_columns, has_prophet_names
from afa_hf.data.rows import holds_categories
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_COUNTER_WORDS = {"no", "nr", "index", "idx", "row", "record", "unnamed", "column"}
# Below this share of the rows, repeated times are repeated readings rather than a sign of several series.
_FEW_REPEATS = 0.1


@dataclass(frozen=True)
class Columns:
    """The role of each column in use, by its name in the table."""

    time: str
    targets: tuple[str, ...]
    id: str | None = None
    covariates: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()  # the targets' error bars, in their order
    aggregation: Aggregation | None = None  # how the rows of a step become one
    amounts: tuple[str, ...] = ()  # targets that are the amounts of events, if nothing says how to combine them
    id_parts: tuple[str, ...] = ()  # the columns that `id` is joined from, if it takes several
    is_id_hidden: bool = False  # the table lacks the joined id, and so does the result
    related: bool | str | None = None  # see `AFAPipeline.predict_df`

    @property
    def labels(self) -> list[str]:
        """The columns that have one value for each id."""
        return list(dict.fromkeys([*self.id_parts, *([self.related] if isinstance(self.related, str) else [])]))

    def check_aggregation(self) -> None:
        """Before a forecast, which would take each amount for a sample of a level."""
        if self.amounts:
            raise InputError(
                f"Each row seems to be an event, such as an order, with its own {listed(self.amounts)}. To add them "
                "up, pass --aggregate sum, with a step such as --freq 1D (in Python, aggregate= and freq=). "
                "If the rows are readings of a level, pass --aggregate none."
            )


def find_columns(
    df: pd.DataFrame,
    *,
    time: str | None = None,
    target: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    id_parts: Sequence[str] = (),
    related: bool | str | None = None,
    covariates: str | Sequence[str] | None = None,
    errors: str | Sequence[str] | None = None,
    aggregation: Aggregation | None = None,
) -> Columns:
    """Match the names given, forgiving letter case and spaces, and find the roles that are not named.

    `id_parts` are for an `id` that has been joined already.
    """
    if df.columns.has_duplicates:
        raise InputError(f"Several columns are called {listed(df.columns[df.columns.duplicated()])}. Rename them.")
    time = find_time_column(df, time)
    ids = match_columns(df, id) if pd.api.types.is_list_like(id) else [] if id is None else [match_column(df, id)]  # type: ignore[arg-type]
    id, is_id_hidden = next(iter(ids), None), len(ids) > 1
    if is_id_hidden:
        id_parts, id = ids, str(tuple(ids))
        df = with_joined_id(df, id, id_parts)
    related = _match_related(df, related)
    targets, known, bars = (match_columns(df, names) for names in (target, covariates, errors))
    named = [name for name in (time, id, *id_parts, *targets, *known, *bars) if name is not None]
    if twice := {name for name, count in Counter(named).items() if count > 1}:
        raise InputError(
            f"{listed(twice)} can be only one of the time, the id, a target, a covariate and an error bar. Choose one."
        )
    if isinstance(related, str) and related in (time, *targets, *known, *bars):
        raise InputError(f"related names the column of each id's group, which {related!r} is not. Name another.")

    spare = _without(df.columns.tolist(), named)
    # The names that Prophet and Nixtla's libraries prescribe.
    is_prescribed = time == "ds" or has_prophet_names(df)
    if is_prescribed and "y" in spare and "target" not in spare and not targets:
        spare.remove("y")
        targets = ["y"]
        if left_out := [name for name in spare if name != "unique_id"]:
            note(f"Using 'y' and leaving out {listed(left_out)}; --target names others.")
    if is_prescribed and "unique_id" in spare and id is None:
        spare.remove("unique_id")
        id = "unique_id"
    if aggregation and aggregation.how != AS_READINGS and bars:
        raise InputError("Error bars belong to single readings, so they cannot be aggregated. Leave out either.")
    are_events = _holds_events(df, time, id, spare, targets, aggregation)
    if are_events or (aggregation and aggregation.adds_up):
        spare = [name for name in spare if not (names_an_event(name) and numbers_events(df[name]))]
    if are_events:
        id = _id_of_events(df, spare) if id is None else id
    elif id is None:
        # A covariate's own rows may repeat the readings' times.
        read = df.dropna(subset=targets, how="all") if targets and known else df
        id = _find_id(read if len(read) else df, time, spare if targets else _without_last_measurement(df, spare))
    elif other_id := _best_id(df, [time, id], _labels_among(df, spare)):
        warn(
            f"Times repeat within each {id!r}, and {other_id!r} tells them apart. To keep them apart, add it with --id."
        )
    targets = targets or _find_targets(df, [name for name in spare if name not in (id, related)])
    measured = (*targets, *(name for name in known if not holds_categories(df[name])), *bars)
    for name in _without(measured, _numeric(df)):
        _check_numbers(df, name, time)
    is_open = are_events and aggregation is None
    if is_open:
        warn("The rows seem to be events, such as orders or requests. To combine those of each step, pass --aggregate.")
    aggregation = None if aggregation and aggregation.how == AS_READINGS else aggregation
    amounts = tuple(filter(names_an_amount, targets)) if is_open else ()
    roles = time, tuple(targets), id, tuple(known), tuple(bars)
    return Columns(*roles, aggregation, amounts, tuple(id_parts), is_id_hidden, related)


def _match_related(df: pd.DataFrame, related: object) -> bool | str | None:
    if isinstance(related, str):
        return match_column(df, related)
    if related is None or isinstance(related, bool | np.bool_):
        return None if related is None else bool(related)
    raise InputError(f"related is True, False, None or the column that names each id's group, not {related!r}.")


def find_time_column(df: pd.DataFrame, time: str | None = None) -> str:
    """The column that `time` names, else the one that holds the times."""
    if time is not None:
        return match_column(df, time)
    if has_prophet_names(df):
        return "ds"
    parsed = df.select_dtypes(["datetime", "datetimetz"])
    names = find_time_columns(parsed if parsed.shape[1] else df)
    if len(names) > 1:
        raise InputError(f"The time is split over {listed(names)}. Join them, or read the file with read_table.")
    return names[0]


def _holds_events(
    df: pd.DataFrame, time: str, id: str | None, spare: list[str], targets: list[str], aggregation: Aggregation | None
) -> bool:
    """It takes both the times of events and a sign of them: the name of a column, or the wish to add them up."""
    amounts = list(filter(names_an_amount, targets or spare))
    is_numbered = any(numbers_events(df[name]) for name in filter(names_an_event, spare))
    is_to_be_added = aggregation is not None and aggregation.adds_up
    if aggregation and aggregation.how == AS_READINGS:
        return False
    if not (amounts or is_numbered or is_to_be_added or names_an_event(time)):
        return False
    try:
        with collect_notes():
            id = id or _find_id(df, time, spare if targets else _without_last_measurement(df, spare))
    except InputError:  # no one column tells the rows apart
        return is_numbered or is_to_be_added
    if is_numbered and len(df) >= FEWEST_ROWS and df[time].duplicated().mean() > _FEW_REPEATS:
        return True
    return has_event_times(df, time, id, [] if is_numbered or is_to_be_added else amounts)


def _id_of_events(df: pd.DataFrame, spare: list[str]) -> str | None:
    """Events are one series, whatever their products and customers, unless the layout itself names the series."""
    id = next((name for name in ("item_id", "series", "sheet") if name in spare), None)
    if id is None and (labels := [name for name in _labels_among(df, spare) if 1 < df[name].nunique() <= len(df) / 10]):
        note(f"All rows are one series. To tell them apart by one of {listed(labels)}, name it with --id.")
    return id


def _find_id(df: pd.DataFrame, time: str, spare: list[str]) -> str | None:
    """The column that tells series apart, as shown by times that repeat or start again, else by its name."""
    labels = sorted(_labels_among(df, spare), key=lambda name: not names_a_series(name))
    others = [] if df[time].is_unique else _without(spare, labels)
    whole_numbers = [name for name in others if _holds_whole_numbers(df[name])]
    id = _best_id(df, [time], labels + whole_numbers)
    if id is not None and (second := _best_id(df, [time, id], [name for name in labels + whole_numbers if name != id])):
        raise InputError(
            f"It takes both {id!r} and {second!r} to tell the series apart. "
            f"Pass --id {id!r} --id {second!r}, or in Python id_column=[{id!r}, {second!r}]."
        )
    if id is None:
        recurring = [name for name in labels if not df[name].hasnans and df[name].nunique() <= max(1, len(df) / 2)]
        id = next((name for name in recurring if names_a_series(name) or _restarts_time(df, time, name)), None)
        varying = [name for name in recurring if df[name].nunique() > 1]
        if id is None and varying:
            note(f"All rows are one series. If {listed(varying)} tells several apart, name it with --id.")
        elif id is None and df[time].duplicated().mean() > _FEW_REPEATS:
            warn("Many times repeat, yet all rows count as one series. If there are several, name their --id.")
    if id is not None and (count := df[id].nunique()) > 1:
        note(f"Column {id!r} tells {count:,} series apart; --id names another.")
    return id


def _best_id(df: pd.DataFrame, keys: list[str], candidates: list[str]) -> str | None:
    """The candidate that best tells apart the rows which share their `keys`, if many do."""
    if not candidates or (repeats := df.duplicated(keys).sum()) == 0:
        return None
    most_per_key = df.groupby(keys, observed=True, sort=False).size().max()

    def is_plausible(name: str) -> bool:
        # A measurement or a row number tells rows apart too, but takes far more values than there are series.
        if names_a_series(name):
            return df[name].nunique() < len(df) or repeats > _FEW_REPEATS * len(df)
        most = len(df) / 2 if _holds_labels(df[name]) else min(len(df) / 2, 1.5 * most_per_key)
        return repeats > _FEW_REPEATS * len(df) and df[name].nunique() <= most

    left = {name: df.duplicated([*keys, name]).sum() for name in candidates if is_plausible(name)}
    best = min(left, key=left.__getitem__, default=None)
    return best if best is not None and left[best] <= 0.9 * repeats else None


def _restarts_time(df: pd.DataFrame, time: str, name: str) -> bool:
    """Whether the rows come in one block for each label, with the time starting again."""
    changes = df[name].ne(df[name].shift()).sum()
    in_order = df[time].is_monotonic_increasing or df[time].is_monotonic_decreasing
    return changes > 1 and changes == df[name].nunique() and not in_order


def _without_last_measurement(df: pd.DataFrame, spare: list[str]) -> list[str]:
    """A table's only column of numbers is its target, however much it looks like an id."""
    numeric = _without(spare, _labels_among(df, spare))
    return [name for name in spare if [name] != numeric]


def _find_targets(df: pd.DataFrame, spare: list[str]) -> list[str]:
    numeric, filled = _numeric(df), df.notna().any().to_dict()
    observed = [name for name in spare if filled[name] and (name in numeric or _holds_numbers(df[name]))]
    observed = observed or [name for name in spare if mostly(df[name], DURATION)]  # though they could be clocks
    if not observed:
        raise InputError(f"Found no column of numbers to forecast among {listed(df.columns)}. Name one with --target.")
    targets = (
        [name for name in observed if words(name) == ["target"]]
        or [name for name in observed if _is_measurement(df[name])]
        or [name for name in observed if not names_an_id(name)]
        or observed
    )
    if left_out := _without(spare, targets):
        note(f"Using {listed(targets)} and leaving out {listed(left_out)}; --target names others.")
    elif len(targets) > 1:
        note(f"Using {listed(targets)}; --target names fewer.")
    return targets


def _is_measurement(column: pd.Series) -> bool:
    if names_an_id(column.name):
        return False
    if column.dtype.kind == "O":  # Digits alone were kept as text for a reason; a stray word must be reported.
        return not column.dropna().astype(TEXT).str.fullmatch(r"\d+").all()
    if calendar_part(column.name) in ("year", "quarter", "month", "week", "day", "day_of_year") or words(
        column.name
    ) == ["hour"]:
        return not _holds_whole_numbers(column)
    is_named_counter = not words(column.name) or words(column.name)[0] in _COUNTER_WORDS
    return not (is_named_counter and _holds_whole_numbers(column) and column.diff().eq(1).iloc[1:].mean() > 0.9)


def _without(names: Iterable[str], others: Iterable[str]) -> list[str]:
    excluded = set(others)
    return [name for name in names if name not in excluded]


def _numeric(df: pd.DataFrame) -> set[str]:
    """By their types alone, which is quick however many columns there are."""
    return {name for name, dtype in df.dtypes.items() if dtype.kind in "biuf"}


def _labels_among(df: pd.DataFrame, names: list[str]) -> list[str]:
    numeric = _numeric(df)
    return [name for name in names if (names_an_id(name) if name in numeric else _holds_labels(df[name]))]


def _holds_labels(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return names_an_id(column.name)
    return not mostly(column, TIMESTAMP) and not mostly(column, rf"-?\d*[.,]\d+{FLAG}?|{DURATION}")


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind == "m" or mostly(column, NUMBER) or holds_durations(column):
        return True
    if mostly(column, f"{NUMBER}{FLAG}?"):
        return without_words(column) is not None
    return column.dtype.kind == "O" and mostly(column, NO_READING) and bool(placeholder_words(column.astype(TEXT)))


def _holds_whole_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not column.hasnans and bool((column.iloc[:1000] % 1 == 0).all())


def _check_numbers(df: pd.DataFrame, name: str, time: str) -> None:
    column = df[name]
    if column.dtype.kind in "Om" and without_words(column) is not None:
        return
    strays = (column.notna() & pd.to_numeric(column.astype(object), errors="coerce").isna()).to_numpy()
    if strays.any():
        # Numbers with decimal commas fail here too, but they are not the cause, and nor are words for missing.
        text = column.astype(TEXT)
        culprits = (
            strays
            & ~matches(text, f"{NUMBER}{FLAG}?|{DURATION}|{MISSING}")
            & ~text.isin(placeholder_words(text)).to_numpy()
        )
        row = np.argmax(culprits if culprits.any() else strays)
        stray = str(column.iloc[row])[:60]
        raise InputError(
            f"Column {name!r} holds {stray!r} at {df[time].iloc[row]}, which is not a number like the others. "
            f"If it means missing, pass --na-value {stray!r}; otherwise correct it or use another column."
        )
