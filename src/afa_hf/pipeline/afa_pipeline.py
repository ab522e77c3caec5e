"""The forecasting pipeline: a table of readings in, a table of quantiles out."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from transformers import Pipeline

from afa_hf.data.columns import Columns
from afa_hf.data.notes import warn
from afa_hf.data.quantities.kinds import Declared
from afa_hf.data.sensor_records import estimate_table, split_records
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError
from afa_hf.hub.architectures import FORECASTER, architecture_in, architecture_of
from afa_hf.hub.checkpoints import load_strict, locate_checkpoint, read_config
from afa_hf.model import AFAForDenoising, AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import BATCH_SIZE
from afa_hf.pipeline.column_roles import Names, choose_columns, with_past_covariates
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.filter_choice import Filter, choose_filter, fitted_targets
from afa_hf.pipeline.layouts import TARGET, TIME, as_table
from afa_hf.pipeline.options import DEFAULT_LEVELS, ForecastOptions, check_model_levels
from afa_hf.pipeline.planning import plan_forecast
from afa_hf.pipeline.quantity_forecasts import forecast_quantities
from afa_hf.pipeline.results import ForecastResult, label_forecasts, with_median

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


class AFAPipeline(Pipeline):
    """Forecasts and filters DataFrames. Calling the pipeline is the same as calling `predict_df`."""

    model: AFAForTimeSeriesPrediction

    _load_processor: Any = False
    _load_image_processor: Any = False
    _load_video_processor: Any = False
    _load_feature_extractor: Any = False
    _load_tokenizer: Any = False

    def __init__(self, model: Any, *args: Any, device: DeviceLike = None, **kwargs: Any) -> None:
        """`device` is by default a GPU with float64 for a forecaster, and otherwise where the model already is."""
        self._asked_device = device
        is_placed_by_accelerate = getattr(model, "hf_device_map", None) is not None
        kwargs["device"] = device if is_placed_by_accelerate else choose_device(model, device)
        super().__init__(model, *args, **kwargs)

    @classmethod
    def from_pretrained(cls, path_or_hub_id: str | Path, *, device: DeviceLike = None, **kwargs: Any) -> "AFAPipeline":
        """Load a checkpoint's safetensors into this package's classes. No code or pickle of the checkpoint is run.

        Further arguments, such as `revision` or `dtype`, go to the model's `from_pretrained`. Weights are float32
        by default, because half precision is many times slower on some CPUs.
        """
        checkpoint = locate_checkpoint(path_or_hub_id)
        config = read_config(checkpoint, **{name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs})
        return cls(model=load_strict(architecture_in(config).model_class, checkpoint, **kwargs), device=device)

    def save_pretrained(self, save_directory: str | os.PathLike, **kwargs: Any) -> None:
        # The base class would copy this file in as remote code, and `pipeline()` would then refuse the folder.
        self.model.save_pretrained(save_directory, **kwargs)

    def predict_df(
        self,
        df: Any,
        future_df: Any = None,
        *,
        prediction_length: DurationLike | None = None,
        quantile_levels: Sequence[float] = DEFAULT_LEVELS,
        season: DurationLike | None = None,
        freq: DurationLike | None = None,
        id_column: str | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        covariates: str | Sequence[str] | None = None,
        kind: str | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        mean: bool = False,
        sum_over: DurationLike | None = None,
        holidays: str | None = None,
        past_covariates: str | Sequence[str] | None = None,
        batch_size: int = BATCH_SIZE,
    ) -> pd.DataFrame:
        """Forecast every series in `df`.

        Args:
            df: a long or wide DataFrame, a pandas Series or a `datasets.Dataset`. Rows may be in any order.
            future_df: the times to forecast, with any known covariates. Without ids it applies to every series.
            prediction_length: steps, or a duration such as "2 days". By default the checkpoint's.
            quantile_levels: any levels within the range that the model was trained on.
            season: a duration, a number of steps, "none", or None for the checkpoint's or else a detected one.
            freq: the step of the forecast, such as "h" or "MS", in place of the detected spacing.
            id_column, timestamp_column, target: column names, found from the table if the defaults are not in it.
            covariates: columns that are known ahead: numbers, booleans or categories. Their effects are learned from
                each series' history, unless the model was trained with covariates, which are then the default.
            past_covariates: columns that are known only up to the last reading.
            holidays: a country's code, such as "DE" or "US-CA", to learn the effect of its holidays.
            kind: "level", "total" for a running total such as a meter's, "angle" in degrees, or None to detect it.
            lower_bound, upper_bound: limits for every quantile. By default those at which a series has rested; an
                infinite one is none.
            mean: add the column "mean". Unlike medians, means can be added up.
            sum_over: steps or a duration, such as "1 week". Each row is then the total of the period that it starts.
            batch_size: the most series in one pass of the network. It does not change the result.

        Returns:
            The id column if any, the timestamp column, "target_name", "predictions" (the median), "mean" if asked
            for, and a column for each level, named like "0.1".
        """
        table, id_column = as_table(df, id_column, freq)
        covariates, past = with_past_covariates(table, covariates, past_covariates)
        options = ForecastOptions(
            horizon=prediction_length,
            levels=[float(level) for level in quantile_levels],
            season=season,
            freq=freq,
            declared=Declared(kind, lower_bound, upper_bound),
            mean=mean,
            sum_over=sum_over,
            past_covariates=past,
            holidays=holidays,
        )
        columns = self.find_columns(table, id_column, timestamp_column, target, covariates)
        return self.forecast(table, columns, _as_table_of_times(future_df, columns), options, batch_size).to_frame()

    def forecast(
        self,
        table: pd.DataFrame,
        columns: Columns,
        future: pd.DataFrame | None,
        options: ForecastOptions,
        batch_size: int = BATCH_SIZE,
    ) -> ForecastResult:
        """`predict_df` for a flat table whose columns have been chosen. The result can also be plotted."""
        if (held := architecture_of(self.model)) is not FORECASTER:
            raise InputError(f"This pipeline holds a {held.noun}. Call filter_df, or load a forecaster.")
        check_model_levels(self.model.config.quantile_levels, options.levels)
        plan = self.preprocess(table, columns=columns, future=future, options=options)
        answers = self._forward(plan, options=options, batch_size=batch_size)
        return self.postprocess(answers, plan=plan, options=options)

    def filter_df(
        self,
        df: Any,
        at: Any = None,
        *,
        id_column: str | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        error: str | Sequence[str] | None = None,
        kind: str | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        season: DurationLike | None = None,
        freq: DurationLike | None = None,
        band: float | None = None,
        fit: bool = False,
        joint: bool = False,
        attention_type: str | None = None,
        estimator: Filter = None,
        save_to: str | Path | None = None,
        overwrite: bool = False,
        revision: str | None = None,
    ) -> pd.DataFrame:
        """Recover the signal behind every series in `df`.

        Args:
            df, id_column, timestamp_column, target, kind, lower_bound, upper_bound: as in `predict_df`.
            at: further times at which to estimate, in any form that `future_df` takes.
            error: for each target, the column of its error bars, as standard deviations.
            season: as in `predict_df`, for the pretrained filter.
            freq: report a regular grid of this step, and `at`, in place of the rows of `df`.
            band: the share of new readings, such as 0.8, to hold between "reading_lower" and "reading_upper".
            fit: fit a state estimator to each series. `joint`, `attention_type` and `save_to` imply it.
            joint: the targets observe one state together. By default each has its own.
            attention_type: the form to fit: "isotropic", "radial_tangential" or "kalman".
            estimator: a state estimator or a denoiser, as a model, folder or Hub id. By default the pipeline's model
                if it is one of these, and otherwise afa-filter.
            save_to, overwrite: a folder in which to keep what is fitted, and whether to replace what is there.
            revision: the branch, tag or commit of an `estimator` on the Hub.

        Returns:
            The id column if any, the timestamp column, "target_name", "observed", "filtered", "filtered_std",
            "smoothed", "smoothed_std" and "anomaly_score", and the two columns of a `band`.
        """
        from afa_hf.pipeline.denoising import denoise_records
        from afa_hf.pipeline.filtering import filter_records

        if band is not None and not 0 < band < 1:
            raise InputError(f"band is a share between 0 and 1, such as 0.8, not {band}.")
        fit_options = bool(attention_type or save_to)
        chosen = choose_filter(self.model, estimator, fit=fit, fit_options=fit_options, joint=joint, revision=revision)
        trained_targets, is_joint = fitted_targets(chosen, revision)
        table, id_column = as_table(df, id_column)
        columns = _choose_columns(
            table, id_column, timestamp_column, target, errors=error, trained_targets=trained_targets
        )
        times, declared = _as_table_of_times(at, columns), Declared(kind, lower_bound, upper_bound)
        records = split_records(table, columns, joint=joint or is_joint, at=times, freq=freq, declared=declared)
        if isinstance(chosen, AFAForDenoising):
            if chosen is not self.model:
                chosen.to(choose_device(chosen, self._asked_device))
            estimates = denoise_records(chosen, records, season, band)
        else:
            if season is not None:
                warn("The season has no effect here: a state estimator finds its own cycles.")
            estimates = filter_records(
                records,
                chosen,
                attention_type=attention_type,
                save_to=None if save_to is None else Path(save_to),
                overwrite=overwrite,
                revision=revision,
                device=self._asked_device,
                band=band,
            )
        return estimate_table(estimates, columns.time, None if columns.id is None else table[columns.id])

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        # The base class would cut a list into examples and keep `batch_size` to itself.
        defaults = {"batch_size": self._batch_size or BATCH_SIZE, **self._preprocess_params}
        return self.predict_df(inputs, *args, **(defaults | kwargs))

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict, dict, dict]:
        return kwargs, {}, {}

    def preprocess(self, input_: Any, **given: Any) -> Any:
        options = given["options"]
        names = ("horizon", "season", "freq", "declared", "sum_over", "past_covariates", "holidays")
        asked = {name: getattr(options, name) for name in names}
        return plan_forecast(self.model.config, input_, given["columns"], given["future"], **asked)

    def _forward(self, input_tensors: Any, **given: Any) -> Any:
        plan, options = input_tensors, given["options"]
        return forecast_quantities(
            self.model,
            plan.requests,
            with_median(options.levels),
            mean=options.mean,
            period_starts=plan.period_starts,
            batch_size=given["batch_size"],
        )

    def postprocess(self, model_outputs: Any, **given: Any) -> ForecastResult:
        plan, options = given["plan"], given["options"]
        return ForecastResult(plan, label_forecasts(plan, model_outputs, options.levels))

    def find_columns(
        self, table: pd.DataFrame, id_column: str | None, time: str, target: Names, covariates: Names
    ) -> Columns:
        """The roles of the table's columns: as named, else as in training, else as the table suggests."""
        config = self.model.config
        trained = {"trained_targets": config.target_names, "trained_covariates": config.covariate_names}
        return _choose_columns(table, id_column, time, target, covariates=covariates, **trained)


def _choose_columns(table: pd.DataFrame, id_column: str | None, time: str, target: Names, **others: Any) -> Columns:
    """The default names of the time and the target count as given only if the table has such columns."""
    if isinstance(target, str) and target == TARGET and TARGET not in table:
        target = None
    time_column = None if time == TIME and TIME not in table else time
    return choose_columns(table, time=time_column, id=id_column, target=target, **others)


def _as_table_of_times(times: Any, columns: Columns) -> pd.DataFrame | None:
    if isinstance(times, pd.Index | pd.Series | np.ndarray | list):
        return pd.Series(times).reset_index(drop=True).to_frame(columns.time)
    return None if times is None else as_table(times, columns.id)[0]
