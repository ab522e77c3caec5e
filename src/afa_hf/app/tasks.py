"""Hand the visitor's file and choices to the reader, the pipeline, the backtest and the monitor."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from afa_hf.app import limits
from afa_hf.app.choices import Choices
from afa_hf.app.outages import Outage, find_outages, times_to_fill
from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import settle_columns
from afa_hf.data.columns import Columns
from afa_hf.data.limits import check_limit
from afa_hf.data.panel import Panel, read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.reading import read_table
from afa_hf.data.reading.source import read_bytes
from afa_hf.data.series import horizon_steps
from afa_hf.data.series_notes import report_panel
from afa_hf.evaluation.backtest import DEFAULT_ORIGINS, backtest_table
from afa_hf.evaluation.results import Backtest
from afa_hf.integrations.pipeline_cache import DEFAULT_MODEL, cached_pipeline
from afa_hf.monitor.afa_monitor import AFAMonitor, Update
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.filter_choice import choose_filter
from afa_hf.pipeline.filtering import FilterResult, filter_table
from afa_hf.pipeline.forecasting import ForecastResult
from afa_hf.pipeline.options import FilterOptions, ForecastOptions

_TOO_MUCH = "Split the file, or use the `afa` command, which takes far more."


def load_pipeline() -> AFAPipeline:
    return cached_pipeline(DEFAULT_MODEL, None, None)


def unpack(path: Path) -> bytes:
    data = read_bytes(path)
    most = limits.MAX_UNPACKED_BYTES // limits.MEGABYTE
    check_limit(len(data) / limits.MEGABYTE, most, "megabytes of unpacked file", _TOO_MUCH)
    return data


@dataclass(frozen=True, eq=False)
class Reading:
    """A file as it was read, with the choices that it was read by."""

    choices: Choices
    table: pd.DataFrame
    columns: Columns
    panel: Panel
    outages: list[Outage] | None  # None if there are too many to fill

    @property
    def keys(self) -> list[str]:
        """The columns of a result that name its series and its time."""
        return [name for name in (self.columns.id, self.columns.time) if name is not None]

    @property
    def count(self) -> int:
        return len(self.panel.groups) * len(self.columns.targets)


def read(path: Path, choices: Choices) -> Reading:
    choices = choices.with_one_role_each()
    table, columns = settle_columns(
        read_table(path, **choices.reader_arguments),
        time=choices.time,
        ids=choices.ids,
        aggregation=Aggregation.of(choices.aggregate, choices.step),
        target=choices.targets,
        related=choices.related and choices.related == "all",
        covariates=[*dict.fromkeys(choices.covariates + choices.past_covariates)],
    )
    cure = f"Choose fewer --target. {_TOO_MUCH}" if len(columns.targets) > 1 else _TOO_MUCH
    check_limit(len(table) * len(columns.targets), limits.MAX_READINGS, "readings", cure)
    num_ids = 1 if columns.id is None else table[columns.id].nunique()
    check_limit(num_ids * len(columns.targets), limits.MAX_SERIES, "series", cure)
    options = ProfileOptions(choices.season, choices.step, choices.declared(columns.targets))
    panel = read_panel(table, columns, options, choices.codes)
    check_limit(sum(len(series.values) for series in panel.targets), limits.MAX_READINGS, "steps", "Lengthen --freq.")
    report_panel(panel)
    return Reading(choices, table, columns, panel, find_outages(panel, limits.MAX_FILLED // len(columns.targets)))


def forecast(reading: Reading) -> ForecastResult:
    if horizon := reading.choices.horizon:
        steps = sum(horizon_steps(group, horizon) for group in reading.panel.groups if group.has_readings)
        cure = "Shorten --horizon, or lengthen --freq."
        check_limit(steps * len(reading.columns.targets), limits.MAX_FORECAST_ROWS, "rows of forecast", cure)
    options = replace(_forecast_options(reading), explain=True)
    return load_pipeline().forecast(reading.table, reading.columns, None, options)


def backtest(reading: Reading) -> Backtest:
    origins = min(DEFAULT_ORIGINS, limits.BACKTEST_FORECASTS // reading.count)
    options = _forecast_options(reading)
    return backtest_table(load_pipeline().model, reading.table, reading.columns, options, origins, drift=True)


def clean(reading: Reading) -> FilterResult:
    options = FilterOptions(**_series_options(reading))
    at = times_to_fill(reading.outages or [], reading.columns)
    return filter_table(choose_filter(None, None, options), reading.table, reading.columns, at=at, device=None)


def watch(reading: Reading) -> Update:
    """Give the whole file to a new monitor, which takes the readings in order of time."""
    choices, columns = reading.choices, reading.columns
    check_limit(len(reading.table) * len(columns.targets), limits.MAX_WATCHED, "readings to go through", _TOO_MUCH)
    declared = choices.declared(columns.targets)
    with AFAMonitor(sensitivity=float(choices.sensitivity or 1)) as monitor:
        return monitor.update(
            reading.table,
            id_column=columns.id,
            timestamp_column=columns.time,
            target=columns.targets,
            season=choices.season,
            related=columns.related,
            keep_values=choices.reader_arguments["keep_values"],
            **vars(declared),
        )


def _series_options(reading: Reading) -> dict[str, Any]:
    choices = reading.choices
    return {"season": choices.season, "declared": choices.declared(reading.columns.targets), "codes": choices.codes}


def _forecast_options(reading: Reading) -> ForecastOptions:
    choices = reading.choices
    return ForecastOptions(
        horizon=choices.horizon,
        freq=choices.step,
        sum_over=choices.totals,
        past_covariates=choices.past_covariates,
        holidays=choices.calendar,
        clean=choices.clean,
        **_series_options(reading),
    )
