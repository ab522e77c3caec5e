"""`AFAMonitor`: tables of new readings in, estimates and incidents out."""

import json
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from afa_hf.data.column_roles import choose_columns, given_names
from afa_hf.data.layouts import TARGET, TIME, as_table, is_dask
from afa_hf.data.notes import warn
from afa_hf.data.quantities.kinds import Kinds, Limits
from afa_hf.data.reading.missing import CodeRules, Codes, kept_numbers
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError, NoResultError
from afa_hf.hub.architectures import DENOISER, architecture_of
from afa_hf.hub.checkpoints import locate_checkpoint
from afa_hf.hub.plain_models import load_for_inference
from afa_hf.hub.pretrained import pretrained_path
from afa_hf.monitor.intake import read_moments, settle, take_in
from afa_hf.monitor.store import as_row
from afa_hf.monitor.stream import Stream
from afa_hf.monitor.tables import check_names, history_table, incident_table, reading_table
from afa_hf.pipeline.forecasting import forecast_table
from afa_hf.pipeline.options import DEFAULT_LEVELS, ForecastOptions


@dataclass(frozen=True, eq=False)
class Update:
    """What new readings brought.

    Attributes:
        readings: a row for each new reading, with the id if any, the time, "target_name", "observed", "expected",
            "lower" and "upper" (a 99% band), "filtered", "filtered_std", "anomaly_score", and "alarm", which is true
            where an incident opens.
        incidents: those that opened, changed or closed, as in `AFAMonitor.incidents`.
        late: how many readings were left out because a later one of their sensor had come first.
        repeated: how many had come before.
        unusable: how many had no time or id, were no number, or were a code for missing or beyond a given bound.
    """

    readings: pd.DataFrame
    incidents: pd.DataFrame
    late: int = 0
    repeated: int = 0
    unusable: int = 0


class AFAMonitor:
    """Follows any number of sensors, and reports their incidents. It needs no training.

    Args:
        model: a pretrained filter, or its name, folder or Hub id.
        state: an SQLite file to go on from and to write each update to. It is made if there is none.
        sensitivity: above 1 for more incidents, below 1 for fewer.
    """

    def __init__(self, model: Any = "afa-filter", state: str | Path | None = None, sensitivity: float = 1.0) -> None:
        if not isinstance(sensitivity, Real) or not 0 < sensitivity < math.inf:
            raise InputError(f"The sensitivity is a positive number, such as 0.5 or 2, not {sensitivity!r}.")
        self.model: Any = _load(model)
        if architecture_of(self.model) is not DENOISER:
            raise InputError(
                "A monitor needs a pretrained filter, such as 'afa-filter'. Name one, or leave the model out."
            )
        self._stream: Stream = Stream(self.model, state, float(sensitivity))
        self._lock: threading.RLock = threading.RLock()

    def update(
        self,
        df: Any,
        *,
        id_column: str | Sequence[str] | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        error: str | Sequence[str] | None = None,
        kind: Kinds = None,
        lower_bound: Limits = None,
        upper_bound: Limits = None,
        season: DurationLike | None = None,
        related: bool | str | None = None,
        keep_values: Codes = (),
    ) -> Update:
        """Take in new readings. An argument that is given once holds for later updates too, also after a restart.

        Args:
            df: any table that `filter_df` takes. A new monitor replays a Dask DataFrame on the cluster, at once, and
                gives its two tables as Dask DataFrames.
            id_column: the column or columns that tell sensors apart. By default it is found from the first table.
            timestamp_column: the column of dates or numeric times. Found from the table if it has no "timestamp".
            target: the column or columns to watch. If the table has no "target": all that hold measurements.
            error: for each target, the column of its error bars, as standard deviations.
            kind: "level", "total" for a running total such as a meter's, or "angle" in degrees. Detected by default.
            lower_bound: a floor, below which a reading is left out.
            upper_bound: a ceiling, likewise. All three also take a dict by target.
            season: a duration, a number of steps or "none". Detected by default.
            related: which sensors form a group: by default the targets of one id; True for all, False for none, or
                the column that names each id's group.
            keep_values: true readings that look like codes for missing, such as 9999 or `{"speed": 99}`.

        Raises:
            InputError: if the table or an argument cannot be used, or another monitor writes to the state.
            OSError: if the state cannot be written. The monitor and its state are then as they were before.
        """
        given = {
            "kind": kind,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "season": season,
            "related": related,
        }
        given = {name: _as_json(value) for name, value in given.items() if value is not None}
        if is_dask(df):
            from afa_hf.monitor.replay import replay

            with self._lock:
                named = (id_column, timestamp_column, target, error)
                return Update(*replay(self.model, self._stream, df, named, given, keep_values))
        table, id_column = as_table(df, id_column, None, target)
        names = given_names(table, id_column, timestamp_column, target) | {"errors": error}
        if kept := {str(name): own for name, own in kept_numbers(table, keep_values).items() if own}:
            given["keep_values"] = kept

        with self._lock:
            stream = self._stream
            stream.refresh()
            if not len(table):
                return Update(reading_table(stream), incident_table(stream, []))
            settings = settle(stream.settings, table, names, given)
            check_names(settings.time, settings.ids)
            with stream.transaction():
                stream.configure(settings)
                arrivals = take_in(stream.fleet, settings, table)
                stream.needs_snapshot |= arrivals.needs_snapshot
                columns, changed, opened = stream.take(arrivals.batch)
            readings = reading_table(stream, table, arrivals, columns, opened)
            update = Update(
                readings,
                incident_table(stream, sorted(map(as_row, changed), key=lambda row: (row[3], row[0]))),
                **arrivals.left_out,
            )
        if update.late:
            warn(f"Left out {update.late:,} late reading(s). Send each sensor's readings in order of time.")
        if update.unusable:
            warn(f"Left out {update.unusable:,} unusable reading(s): not a number, a code, out of bounds, or unplaced.")
        return update

    def check(self, now: Any = None) -> pd.DataFrame:
        """Open an incident for each sensor whose next reading is overdue, and return those incidents.

        Args:
            now: the time, written as the readings' are. By default this machine's.
        """
        with self._lock:
            stream = self._stream
            stream.refresh()
            if not stream.fleet.sensors:
                return incident_table(stream, [])
            if now is None and not stream.fleet.has_dates:
                raise InputError("The times are plain numbers, so check needs to be told the time now.")
            (instant,) = read_moments(
                pd.Series([pd.Timestamp.now(stream.fleet.zone) if now is None else now]), stream.settings
            )
            if np.isnan(instant):
                raise InputError(f"{now!r} is no time. Write it as the readings' times are.")
            with stream.transaction():
                changed = stream.take(float(instant))[1]
            return incident_table(stream, list(map(as_row, changed)))

    def incidents(self) -> pd.DataFrame:
        """All incidents so far, in the order in which they were detected.

        Returns:
            The columns are the id if any, "target_name", "kind" ("spike", "shift", "drift", "stuck", "cycle", "noise"
                or "silence"), "start", "detected", "end" (missing while it lasts), "severity" (1 at the limit, 2 at
                twice the limit) and "description".
        """
        with self._lock:
            stream = self._stream
            stream.refresh()
            return incident_table(
                stream, [row for row in stream.store.incidents() if row[0] < len(stream.fleet.sensors)]
            )

    def forecast(
        self,
        prediction_length: DurationLike | None = None,
        *,
        quantile_levels: Sequence[float] = DEFAULT_LEVELS,
        model: Any = None,
    ) -> pd.DataFrame:
        """Forecast every sensor from the readings that the monitor keeps, as `predict_df` would.

        Args:
            prediction_length: how far ahead, in steps or as a duration such as "2 days".
            quantile_levels: any levels within the range that the model was trained on.
            model: a forecaster, or its name, folder or Hub id. By default the shipped one.
        """
        with self._lock:
            self._stream.refresh()
            settings, table = self._stream.settings, history_table(self._stream)
        if not len(table):
            raise NoResultError("There is nothing to forecast yet. Give the monitor some readings first.")
        targets = [name for name in map(str, settings.targets) if name in table]
        options = ForecastOptions(
            horizon=prediction_length,
            levels=[float(level) for level in quantile_levels],
            season=settings.season,
            declared=settings.options.declared,
            codes=CodeRules(settings.keep_values),
        )
        columns = choose_columns(table, time=settings.time, id=settings.ids or None, target=targets)
        return forecast_table(_load(model or pretrained_path()), table, columns, None, options).to_frame()

    def close(self) -> None:
        """Let another process write to the state. Nothing is lost without this: every update is stored at once."""
        self._stream.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _load(model: Any) -> Any:
    return load_for_inference(locate_checkpoint(model)) if isinstance(model, str | Path) else model


def _as_json(value: Any) -> Any:
    """As the store will give it back."""

    def plain(other: Any) -> Any:
        if isinstance(other, np.number | np.bool_) and not isinstance(other, np.timedelta64):
            return other.item()
        return getattr(other, "freqstr", None) or f"{pd.Timedelta(other).total_seconds()}s"

    try:
        return json.loads(json.dumps(value, default=plain))
    except (TypeError, ValueError):
        raise InputError(f"{value!r} cannot be used here. Give a number, a text, or a dict of those.") from None
