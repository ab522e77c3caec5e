"""Hand the visitor's file and choices to the reader, the pipeline and the backtest."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afa_hf.app import limits
from afa_hf.app.choices import Choices
from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import settle_columns
from afa_hf.data.columns import Columns
from afa_hf.data.limits import check_limit
from afa_hf.data.panel import Panel, read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.reading import read_table
from afa_hf.data.reading.source import read_bytes
from afa_hf.data.results import Forecast
from afa_hf.data.series import horizon_steps
from afa_hf.data.series_notes import report_panel
from afa_hf.evaluation.backtest import DEFAULT_ORIGINS, backtest
from afa_hf.integrations.pipeline_cache import DEFAULT_MODEL, cached_pipeline
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.filter_choice import choose_filter
from afa_hf.pipeline.filtering import FilterResult, filter_table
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
        covariates=[*dict.fromkeys(choices.covariates + choices.past_covariates)],
    )
    cure = f"Choose fewer --target. {_TOO_MUCH}" if len(columns.targets) > 1 else _TOO_MUCH
    check_limit(len(table) * len(columns.targets), limits.MAX_READINGS, "readings", cure)
    num_ids = 1 if columns.id is None else table[columns.id].nunique()
    check_limit(num_ids * len(columns.targets), limits.MAX_SERIES, "series", cure)
    panel = read_panel(table, columns, ProfileOptions(choices.season, choices.step, choices.declared), choices.codes)
    check_limit(sum(len(series.values) for series in panel.targets), limits.MAX_READINGS, "steps", "Lengthen --freq.")
    report_panel(panel)
    return Reading(choices, table, columns, panel)


def forecast(reading: Reading) -> tuple[pd.DataFrame, list[Forecast]]:
    choices = reading.choices
    options = ForecastOptions(
        horizon=choices.horizon,
        season=choices.season,
        freq=choices.step,
        declared=choices.declared,
        codes=choices.codes,
        past_covariates=choices.past_covariates,
        holidays=choices.holidays,
        clean=choices.clean,
    )
    if choices.horizon:
        steps = sum(horizon_steps(group, choices.horizon) for group in reading.panel.groups if group.has_readings)
        cure = "Shorten --horizon, or lengthen --freq."
        check_limit(steps * len(reading.columns.targets), limits.MAX_FORECAST_ROWS, "rows of forecast", cure)
    result = load_pipeline().forecast(reading.table, reading.columns, None, options)
    return result.to_frame(), result.forecasts


def score(reading: Reading) -> pd.DataFrame:
    choices, columns = reading.choices, reading.columns
    return backtest(
        load_pipeline(),
        reading.table,
        prediction_length=choices.horizon,
        origins=min(DEFAULT_ORIGINS, limits.BACKTEST_FORECASTS // reading.count),
        covariates=columns.covariates,
        past_covariates=choices.past_covariates,
        holidays=choices.holidays,
        clean=choices.clean,
        freq=choices.step,
        aggregate=choices.aggregate,
        drift=True,
        id_column=columns.id,
        timestamp_column=columns.time,
        target=columns.targets,
        season=choices.season,
        keep_values=choices.codes.keep_values,
        **vars(choices.declared),
    )


def clean(reading: Reading) -> FilterResult:
    options = FilterOptions(
        declared=reading.choices.declared, season=reading.choices.season, codes=reading.choices.codes
    )
    return filter_table(choose_filter(None, None, options), reading.table, reading.columns, at=None, device=None)
