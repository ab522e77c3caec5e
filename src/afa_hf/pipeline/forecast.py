"""The forecasting pipeline: a table of readings in, a table of quantiles out."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError
from transformers import Pipeline

from afa_hf.data.columns import Columns, find_columns
from afa_hf.data.durations import DurationLike
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.batching import BATCH_SIZE, check_levels, forecast_series
from afa_hf.pipeline.checkpoints import locate_checkpoint, read_table_settings
from afa_hf.pipeline.layouts import TARGET, TIME, as_table
from afa_hf.pipeline.planning import plan_forecast
from afa_hf.pipeline.results import forecast_table, label_forecasts, with_median

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


class AFAPipeline(Pipeline):
    """Forecasts from DataFrames. Calling the pipeline is the same as calling `predict_df`."""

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
        read_table_settings(checkpoint, **{name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs})
        try:
            loaded: Any = AFAForTimeSeriesPrediction.from_pretrained(
                checkpoint, use_safetensors=True, output_loading_info=True, **{"dtype": "float32", **kwargs}
            )
        except (SafetensorError, StrictDataclassError, RuntimeError) as error:
            raise ValueError(f"Cannot load the checkpoint {path_or_hub_id}: {error}") from error
        model, report = loaded
        if report["missing_keys"]:
            raise ValueError(
                f"The checkpoint {path_or_hub_id} lacks weights such as {min(report['missing_keys'])}, so its "
                "forecasts would be random. Use one saved from AFAForTimeSeriesPrediction."
            )
        return cls(model=model, device=device)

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

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        # The base class would cut a list into examples and keep `batch_size` to itself.
        defaults = {"batch_size": self._batch_size or BATCH_SIZE, **self._preprocess_params}
        return self.predict_df(inputs, *args, **(defaults | kwargs))

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict, dict, dict]:
        return kwargs, {}, {}

    def preprocess(self, input_: Any, **options: Any) -> Any:
        table, id_column = as_table(input_, options["id_column"], options["freq"])
        columns = self._find_columns(table, id_column, options["time"], options["target"], options["covariates"])
        future = options["future_df"]
        if isinstance(future, pd.Index | pd.Series | np.ndarray | list):
            future = pd.Series(future).reset_index(drop=True).to_frame(columns.time)
        elif future is not None:
            future, _ = as_table(future, columns.id)
        settings = {name: options[name] for name in ("horizon", "season", "freq")}
        return plan_forecast(self.model.config, table, columns, future, **settings)

    def _forward(self, input_tensors: Any, **options: Any) -> Any:
        levels = with_median(options["levels"])
        return forecast_series(self.model, input_tensors.requests, levels, options["batch_size"])

    def postprocess(self, model_outputs: Any, **options: Any) -> pd.DataFrame:
        plan = options["plan"]
        return forecast_table(plan, label_forecasts(plan, model_outputs, options["levels"], options["lower_bound"]))

    def _find_columns(
        self,
        table: pd.DataFrame,
        id_column: str | None,
        time: str,
        target: str | Sequence[str],
        covariates: str | Sequence[str] | None,
    ) -> Columns:
        if table.shape[1] < 2:
            raise ValueError("The table needs a column of times and one of values. For values alone, pass a Series.")
        config = self.model.config
        targets: str | Sequence[str] | None = target
        if isinstance(target, str) and target == TARGET and TARGET not in table:
            targets = config.target_names if set(config.target_names or ()) <= set(table) else None
        if covariates is None:
            covariates = [name for name in config.covariate_names or () if name in table]
        time_column = None if time == TIME and TIME not in table else time
        return find_columns(table, time=time_column, target=targets, id=id_column, covariates=covariates)
