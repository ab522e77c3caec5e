"""Label the model's answers, and lay them out as a table with Chronos-2's columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afa_hf.data.forecasts import Forecast
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError
from afa_hf.pipeline.periods import period_length
from afa_hf.pipeline.planning import ForecastPlan
from afa_hf.pipeline.quantity_forecasts import Answer


def with_median(levels: Sequence[float]) -> list[float]:
    """The levels to ask of the model for a table of `levels`."""
    return list(levels) if 0.5 in levels else [*levels, 0.5]


def label_forecasts(plan: ForecastPlan, answers: Sequence[Answer], levels: Sequence[float]) -> list[Forecast]:
    """A forecast for each target that has observations, from `answers` at `with_median(levels)`."""
    levels, median = tuple(levels), with_median(levels).index(0.5)
    forecasts = []
    for index, (request, answer) in enumerate(zip(plan.requests, answers, strict=True)):
        series, instants = request.series, plan.future_instants[index]
        period = None if plan.period is None else period_length(series, plan.period)
        if plan.period_starts is not None:
            instants = instants[plan.period_starts[index]]
        for target in filter(series.has_values, range(len(series.target_names))):
            values, mean = answer.quantiles[:, target], None if answer.mean is None else answer.mean[:, target]
            if not np.isfinite(values).all():
                raise FloatingPointError(
                    f"The forecast of {series.label(target)} is not finite. "
                    "Check the size of its values, and the checkpoint's weights."
                )
            asked = values[:, : len(levels)]
            share = None if answer.covariate_shares is None else answer.covariate_shares[:, target]
            forecasts.append(Forecast(series, target, instants, values[:, median], levels, asked, mean, period, share))
    return forecasts


@dataclass(frozen=True, eq=False)
class ForecastResult:
    """The forecasts for one table: what its result and its plots are made from."""

    plan: ForecastPlan
    forecasts: list[Forecast]

    def to_frame(self, time_name: str | None = None) -> pd.DataFrame:
        """One row for each series, target and time, in that order."""
        return _forecast_table(self.plan, self.forecasts, time_name or self.plan.columns.time)


def _forecast_table(plan: ForecastPlan, forecasts: Sequence[Forecast], time_name: str) -> pd.DataFrame:
    lengths = [len(forecast.instants) for forecast in forecasts]
    instants = np.concatenate([forecast.instants for forecast in forecasts])
    quantiles = np.concatenate([forecast.quantiles for forecast in forecasts])
    names = [str(forecast.series.target_names[forecast.target]) for forecast in forecasts]
    columns = [
        (time_name, to_timestamps(instants, forecasts[0].series.clock.zone)),
        ("target_name", pd.Index(names).repeat(lengths)),
        ("predictions", np.concatenate([forecast.median for forecast in forecasts])),
        *zip(map(str, forecasts[0].levels), quantiles.T, strict=True),
    ]
    if means := [forecast.mean for forecast in forecasts if forecast.mean is not None]:
        columns.insert(3, ("mean", np.concatenate(means)))
    if plan.columns.id is not None:
        ids = pd.Series([forecast.series.id for forecast in forecasts], dtype=plan.id_dtype)
        columns.insert(0, (plan.columns.id, ids.repeat(lengths).reset_index(drop=True)))
    if len(dict(columns)) < len(columns):
        raise InputError(f"The result would have the columns {[name for name, _ in columns]}. Rename the repeated one.")
    return pd.DataFrame(dict(columns))
