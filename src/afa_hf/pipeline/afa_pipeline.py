"""The forecasting pipeline: a table of readings in, a table of quantiles out."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from transformers import Pipeline

from afa_hf.data.columns import Columns, find_columns
from afa_hf.data.sensor_records import estimate_table, split_records
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import is_estimator, load_strict, locate_checkpoint, read_config
from afa_hf.model import AFAForStateEstimation, AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import BATCH_SIZE, check_levels, forecast_series
from afa_hf.pipeline.layouts import TARGET, TIME, as_table
from afa_hf.pipeline.planning import plan_forecast
from afa_hf.pipeline.results import forecast_table, label_forecasts, with_median

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


class AFAPipeline(Pipeline):
    """Forecasts and filters DataFrames. Calling the pipeline is the same as calling `predict_df`."""

    model: AFAForTimeSeriesPrediction

    _load_processor: Any = False
    _load_image_processor: Any = False
    _load_video_processor: Any = False
    _load_feature_extractor: Any = False
    _load_tokenizer: Any = False

    @classmethod
    def from_pretrained(cls, path_or_hub_id: str | Path, *, device: Any = None, **kwargs: Any) -> "AFAPipeline":
        """Load a checkpoint's safetensors into this package's classes. No code or pickle of the checkpoint is run.

        Further arguments, such as `revision` or `dtype`, go to the model's `from_pretrained`. Weights are float32
        by default, because half precision is many times slower on some CPUs.
        """
        checkpoint = locate_checkpoint(path_or_hub_id)
        config = read_config(checkpoint, **{name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs})
        model_class = AFAForStateEstimation if is_estimator(config) else AFAForTimeSeriesPrediction
        return cls(model=load_strict(model_class, checkpoint, **kwargs), device=device)

    def save_pretrained(self, save_directory: str | os.PathLike, **kwargs: Any) -> None:
        # The base class would copy this file in as remote code, and `pipeline()` would then refuse the folder.
        self.model.save_pretrained(save_directory, **kwargs)

    def predict_df(
        self,
        df: Any,
        future_df: Any = None,
        *,
        prediction_length: DurationLike | None = None,
        quantile_levels: Sequence[float] = (0.1, 0.5, 0.9),
        season: DurationLike | None = None,
        freq: DurationLike | None = None,
        id_column: str | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        covariates: str | Sequence[str] | None = None,
        lower_bound: float | None = None,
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
            covariates: column names. By default those that the model was trained with.
            lower_bound: a floor for every quantile, such as 0 for counts.
            batch_size: the most series in one pass of the network. It does not change the result.

        Returns:
            The id column if any, the timestamp column, "target_name", "predictions" (the median), and a column for
            each level, named like "0.1".
        """
        if isinstance(self.model, AFAForStateEstimation):
            raise InputError("This pipeline holds a state estimator. Call filter_df, or load a forecaster.")
        levels = [float(level) for level in quantile_levels]
        check_levels(self.model.config, levels)
        plan = self.preprocess(
            df,
            future_df=future_df,
            horizon=prediction_length,
            season=season,
            freq=freq,
            id_column=id_column,
            time=timestamp_column,
            target=target,
            covariates=covariates,
        )
        answers = self._forward(plan, levels=levels, batch_size=batch_size)
        return self.postprocess(answers, plan=plan, levels=levels, lower_bound=lower_bound)

    def filter_df(
        self,
        df: Any,
        at: Any = None,
        *,
        id_column: str | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        error: str | Sequence[str] | None = None,
        joint: bool = False,
        attention_type: str | None = None,
        estimator: AFAForStateEstimation | str | Path | None = None,
        save_to: str | Path | None = None,
        overwrite: bool = False,
    ) -> pd.DataFrame:
        """Recover the signal behind every series in `df`.

        Args:
            df, id_column, timestamp_column, target: as in `predict_df`.
            at: further times at which to estimate, in any form that `future_df` takes.
            error: for each target, the column of its error bars, as standard deviations.
            joint: the targets observe one state together. By default each has its own.
            attention_type: the form to fit: "isotropic", "radial_tangential" or "kalman".
            estimator: a model, folder or Hub id. By default the pipeline's model if that is an estimator; if it is
                a forecaster, an estimator is fitted to each series.
            save_to, overwrite: a folder in which to keep what is fitted, and whether to replace what is there.

        Returns:
            The id column if any, the timestamp column, "target_name", "observed", "filtered", "filtered_std",
            "smoothed", "smoothed_std" and "anomaly_score".
        """
        from afa_hf.hub.estimator_folders import read_targets
        from afa_hf.pipeline.filtering import filter_records

        if estimator is None and isinstance(self.model, AFAForStateEstimation):
            estimator = self.model
        known_targets, is_joint = None, False
        if isinstance(estimator, str | Path):
            known_targets, is_joint = read_targets(estimator)
        elif isinstance(estimator, AFAForStateEstimation):
            known_targets, is_joint = estimator.config.target_names, estimator.config.num_input_channels > 1
        elif estimator is not None:
            raise InputError(f"estimator must be a state estimator or name one, but is {type(estimator).__name__}.")

        table, id_column = as_table(df, id_column)
        if isinstance(target, str) and target == TARGET and TARGET not in table:
            target = known_targets if known_targets and set(known_targets) <= set(table) else ()
        columns = self.find_columns(table, id_column, timestamp_column, target, (), error)
        records = split_records(table, columns, joint=joint or is_joint, at=_as_table_of_times(at, columns))
        folder = None if save_to is None else Path(save_to)
        estimates = filter_records(
            records, estimator, attention_type=attention_type, save_to=folder, overwrite=overwrite
        )
        return estimate_table(estimates, columns.time, None if columns.id is None else table[columns.id])

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        # The base class would cut a list into examples and keep `batch_size` to itself.
        defaults = {"batch_size": self._batch_size or BATCH_SIZE, **self._preprocess_params}
        return self.predict_df(inputs, *args, **(defaults | kwargs))

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict, dict, dict]:
        return kwargs, {}, {}

    def preprocess(self, input_: Any, **options: Any) -> Any:
        table, id_column = as_table(input_, options["id_column"], options["freq"])
        columns = self.find_columns(table, id_column, options["time"], options["target"], options["covariates"])
        future = _as_table_of_times(options["future_df"], columns)
        settings = {name: options[name] for name in ("horizon", "season", "freq")}
        return plan_forecast(self.model.config, table, columns, future, **settings)

    def _forward(self, input_tensors: Any, **options: Any) -> Any:
        levels = with_median(options["levels"])
        return forecast_series(self.model, input_tensors.requests, levels, options["batch_size"])

    def postprocess(self, model_outputs: Any, **options: Any) -> pd.DataFrame:
        plan = options["plan"]
        return forecast_table(plan, label_forecasts(plan, model_outputs, options["levels"], options["lower_bound"]))

    def find_columns(
        self,
        table: pd.DataFrame,
        id_column: str | None,
        time: str,
        target: str | Sequence[str],
        covariates: str | Sequence[str] | None,
        errors: str | Sequence[str] | None = None,
    ) -> Columns:
        """The roles of the table's columns: as named, else as in training, else as the table suggests."""
        if table.shape[1] < 2:
            raise InputError("The table needs a column of times and one of values. For values alone, pass a Series.")
        config = self.model.config
        targets: str | Sequence[str] | None = target
        if isinstance(target, str) and target == TARGET and TARGET not in table:
            targets = config.target_names if set(config.target_names or ()) <= set(table) else None
        if covariates is None:
            covariates = [name for name in config.covariate_names or () if name in table]
        time_column = None if time == TIME and TIME not in table else time
        return find_columns(table, time=time_column, target=targets, id=id_column, covariates=covariates, errors=errors)


def _as_table_of_times(times: Any, columns: Columns) -> pd.DataFrame | None:
    if isinstance(times, pd.Index | pd.Series | np.ndarray | list):
        return pd.Series(times).reset_index(drop=True).to_frame(columns.time)
    return None if times is None else as_table(times, columns.id)[0]
