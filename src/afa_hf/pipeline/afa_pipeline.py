"""The pipeline: a table of readings in, a table of quantiles or of filtered signals out."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from transformers import Pipeline

from afa_hf.data.aggregation import Aggregation
from afa_hf.data.column_roles import Names, choose_columns, given_names, with_aggregation, with_past_covariates
from afa_hf.data.columns import Columns
from afa_hf.data.layouts import TARGET, TIME, as_table, as_table_of_times, is_dask
from afa_hf.data.quantities.kinds import Declared, Kinds, Limits
from afa_hf.data.reading.missing import CodeRules, Codes
from afa_hf.data.time.durations import DurationLike
from afa_hf.hub.architectures import architecture_in
from afa_hf.hub.checkpoints import is_onnx_file, load_strict, locate_checkpoint, read_config
from afa_hf.model import AFAForDenoising, AFAForStateEstimation, AFAForTimeSeriesPrediction
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.filter_choice import choose_filter
from afa_hf.pipeline.filtering import filter_table
from afa_hf.pipeline.forecasting import ForecastResult, label_forecasts, plan_forecast, run_forecast
from afa_hf.pipeline.options import DEFAULT_LEVELS, FilterOptions, ForecastOptions, as_levels, check_forecaster
from afa_hf.pipeline.runners.batching import BATCH_SIZE
from afa_hf.pipeline.runners.onnx_forecaster import OnnxForecaster

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


class ForecastCall(NamedTuple):
    table: Any  # flat, of pandas or Dask
    names: dict[str, Any]  # the arguments of `choose_columns`
    options: ForecastOptions
    batch_size: int


class AFAPipeline(Pipeline):
    """Forecasts and filters DataFrames. Calling the pipeline is the same as calling `predict_df`. It can be pickled.

    Args:
        model: a forecaster, or for `filter_df` alone a denoiser or a state estimator.
        device: where the model runs, such as "cpu" or "cuda". By default a forecaster takes a GPU that has float64,
            and any other model stays where it is.
    """

    model: AFAForTimeSeriesPrediction

    _load_processor: Any = False
    _load_image_processor: Any = False
    _load_video_processor: Any = False
    _load_feature_extractor: Any = False
    _load_tokenizer: Any = False

    def __init__(self, model: Any, *args: Any, device: DeviceLike = None, **kwargs: Any) -> None:
        self._asked_device = device
        if getattr(model, "hf_device_map", None) is None:  # otherwise Accelerate has placed it
            device = choose_device(model, device)
            model.to(device)  # once a process group exists, the base class leaves a model where it is
        kwargs["device"] = device
        super().__init__(model, *args, **kwargs)

    @classmethod
    def from_pretrained(cls, path_or_hub_id: str | Path, *, device: DeviceLike = None, **kwargs: Any) -> "AFAPipeline":
        """Load a checkpoint's safetensors into this package's classes. No code or pickle of the checkpoint is run.

        Args:
            path_or_hub_id: a checkpoint's folder, its id on the Hub, or the name of a shipped one, such as "afa-base".
                Or a file from `export_onnx`.
            device: where the model runs, such as "cpu" or "cuda".
            **kwargs: for the model's `from_pretrained`, such as `revision` or `dtype`. Weights are float32 by default,
                because half precision is many times slower on some CPUs.
        """
        if is_onnx_file(path_or_hub_id):
            return cls(model=OnnxForecaster(path_or_hub_id, **kwargs), device=device)
        checkpoint = locate_checkpoint(path_or_hub_id)
        config = read_config(checkpoint, **{name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs})
        return cls(model=load_strict(architecture_in(config).model_class, checkpoint, **kwargs), device=device)

    def save_pretrained(self, save_directory: str | os.PathLike, **kwargs: Any) -> None:
        """Save the model in the folder `save_directory`. Further arguments go to its `save_pretrained`."""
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
        id_column: str | Sequence[str] | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        covariates: str | Sequence[str] | None = None,
        kind: Kinds = None,
        lower_bound: Limits = None,
        upper_bound: Limits = None,
        mean: bool = False,
        sum_over: DurationLike | None = None,
        holidays: str | None = None,
        past_covariates: str | Sequence[str] | None = None,
        batch_size: int = BATCH_SIZE,
        keep_values: Codes = (),
        clean: bool | None = None,
        aggregate: str | None = None,
        exceed: float | Sequence[float] | None = None,
        explain: bool = False,
        related: bool | str | None = None,
    ) -> pd.DataFrame:
        """Forecast every series in `df`.

        Args:
            df: a long or wide DataFrame, a pandas Series or a `datasets.Dataset`. Rows may be in any order. A Dask
                DataFrame gives a lazy Dask DataFrame. In a list of arrays or a 2-D array, each entry is a series.
            future_df: the times to forecast, as a list or as a pandas or Dask table with any known covariates. Without
                ids they apply to every series.
            prediction_length: how far ahead, in steps or as a duration such as "2 days". By default the checkpoint's.
            quantile_levels: any levels within the range that the model was trained on.
            season: the length of the repeating pattern, as a duration, a number of steps or "none". By default the
                checkpoint's, or else detected for each series.
            freq: the step of the forecast, such as "h" or "MS". By default each series' own spacing.
            id_column: the column or columns that tell series apart. By default one is found from the table.
            timestamp_column: the column of dates or numeric times. Found from the table if it has no "timestamp".
            target: the column or columns to forecast. If the table has no "target": those that the model was trained
                on, or else all that hold measurements.
            covariates: columns that are known ahead: numbers, booleans or categories. Their effects are learned from
                each series' history, unless the model was trained with covariates, which are then the default.
            kind: "level", "total" for a running total such as a meter's, or "angle" in degrees. Detected by default.
            lower_bound: a floor for every quantile, or `-inf` for none. By default 0 if a series has rested there.
            upper_bound: a ceiling for every quantile, or `inf` for none. By default one at which a series has rested.
                A reading beyond a bound is left out. All three also take a dict by target, as `{"humidity": 100}`.
            mean: add the column "mean". Unlike medians, means can be added up.
            sum_over: steps or a duration, such as "1 week". Each row is then the total of the period that it starts.
            holidays: a country's code, such as "DE" or "US-CA", to learn the effect of its holidays.
            past_covariates: columns that are known only up to the last reading.
            batch_size: the most series in one pass of the network. It changes the result only by rounding.
            keep_values: true readings that look like codes for missing, such as 99 or `{"speed": 99}`.
            clean: set spikes and stuck readings aside and fill short gaps first. By default where a history needs it.
            aggregate: combine the rows in each step of `freq` by their "sum", "mean", "count", "min", "max" or "last".
                "none" takes rows that look like orders or payments for readings.
            exceed: limits, such as `[500]`, for a column "p_above_500": the chance that a row's value lies above it.
            explain: add the columns "level", "cycle_<name>", "effect_<name>" and "rest", which add up to
                "predictions". They describe the forecast, and are no causes. Not with Dask.
            related: which series may inform each other, where their history shows that it helps. By default the
                targets of one id. True for all, False for none, or the column that names each id's group.

        Returns:
            A row for each series, target and time. The columns are the id if any, the timestamp, "target_name",
                "predictions" (the median), "mean" if asked for, and one for each level, named like "0.1".

        Raises:
            InputError: if the table or an argument cannot be used. The message names the cause and the cure.
        """
        arguments = {name: value for name, value in locals().items() if name not in ("self", "future_df")}
        return self._predict(self.read_arguments(**arguments), future_df)

    def sample_df(
        self, df: Any, future_df: Any = None, *, num_samples: int = 100, seed: int = 0, **arguments: Any
    ) -> pd.DataFrame:
        """Draw possible futures of every series in `df`. Each series is sampled independently of the others.

        Args:
            df, future_df, **arguments: as in `predict_df`. With `sum_over`, a path holds each period's total.
            num_samples: how many paths to draw for each series.
            seed: the same seed gives the same paths.

        Returns:
            A row for each series, target, path and time, with the path's number in "sample" and its "value".
        """
        call = self.read_arguments(df, **arguments)
        options = replace(call.options, num_samples=num_samples or 0, seed=seed)
        return self._predict(call._replace(options=options), future_df)

    def read_arguments(self, df: Any, **arguments: Any) -> ForecastCall:
        """`predict_df`'s arguments, checked. Whatever else takes them, as `backtest` does, passes them through here."""
        call = inspect.signature(AFAPipeline.predict_df).bind(self, df, None, **arguments)
        call.apply_defaults()
        given = dict(call.kwargs)
        take = given.pop
        target, batch_size = take("target"), take("batch_size")
        table, id_column = _flatten(df, take("id_column"), target, given["freq"])
        covariates, past = with_past_covariates(table, take("covariates"), take("past_covariates"))
        names = self._names(table, id_column, take("timestamp_column"), target, covariates)
        names["related"] = take("related")
        table, names = with_aggregation(table, names, Aggregation.of(take("aggregate"), given["freq"]))
        renamed: dict[str, Any] = {
            "horizon": take("prediction_length"),
            "levels": as_levels(take("quantile_levels")),
            "declared": Declared(take("kind"), take("lower_bound"), take("upper_bound")),
            "codes": CodeRules(take("keep_values")),
        }
        return ForecastCall(table, names, ForecastOptions(past_covariates=past, **renamed, **given), batch_size)

    def _predict(self, call: ForecastCall, future_df: Any) -> pd.DataFrame:
        table, names, options, batch_size = call
        if is_dask(table):
            from afa_hf.distributed.runs import run_lazily
            from afa_hf.pipeline.jobs import ForecastJob

            return run_lazily(ForecastJob(self, options, batch_size, self._asked_device), table, names, future_df)
        columns = choose_columns(table, **names)
        return self.forecast(table, columns, as_table_of_times(future_df, columns), options, batch_size).to_frame()

    def forecast(
        self,
        table: pd.DataFrame,
        columns: Columns,
        future: pd.DataFrame | None,
        options: ForecastOptions,
        batch_size: int = BATCH_SIZE,
    ) -> ForecastResult:
        """`predict_df` for a flat table whose columns have been chosen. The result can also be plotted."""
        check_forecaster(self.model, options.levels)
        plan = self.preprocess(table, columns=columns, future=future, options=options)
        answers = self._forward(plan, options=options, batch_size=batch_size)
        return self.postprocess(answers, plan=plan, options=options)

    def filter_df(
        self,
        df: Any,
        at: Any = None,
        *,
        id_column: str | Sequence[str] | None = None,
        timestamp_column: str = TIME,
        target: str | Sequence[str] = TARGET,
        error: str | Sequence[str] | None = None,
        kind: Kinds = None,
        lower_bound: Limits = None,
        upper_bound: Limits = None,
        season: DurationLike | None = None,
        freq: DurationLike | None = None,
        aggregate: str | None = None,
        band: float | None = None,
        fit: bool = False,
        joint: bool = False,
        attention_type: str | None = None,
        adaptive_noise: bool = False,
        estimator: AFAForDenoising | AFAForStateEstimation | str | Path | None = None,
        save_to: str | Path | None = None,
        overwrite: bool = False,
        revision: str | None = None,
        keep_values: Codes = (),
        related: bool | str | None = None,
        covariates: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Recover the signal behind every series in `df`.

        Args:
            df: any table that `predict_df` takes. A Dask DataFrame gives a lazy Dask DataFrame.
            at: further times at which to estimate, as a list or as a pandas or Dask table. Without ids they apply to
                every series.
            id_column: the column or columns that tell series apart. By default one is found from the table.
            timestamp_column: the column of dates or numeric times. Found from the table if it has no "timestamp".
            target: the column or columns to filter. If the table has no "target": those that the `estimator` was
                fitted to, or else all that hold measurements.
            error: for each target, the column of its error bars, as standard deviations.
            kind: "level", "total" for a running total such as a meter's, or "angle" in degrees. Detected by default.
            lower_bound: a floor for every estimate, or `-inf` for none. By default 0 if a series has rested there.
            upper_bound: a ceiling for every estimate, or `inf` for none. By default one at which a series has rested.
                A reading beyond a bound is left out. All three also take a dict by target, as `{"humidity": 100}`.
            season: for the pretrained filter, a duration, a number of steps or "none". Detected by default.
            freq: report a regular grid of this step, such as "15min", and `at`, in place of the rows of `df`.
            aggregate: as in `predict_df`.
            band: the share of new readings, such as 0.8, to hold between "reading_lower" and "reading_upper".
            fit: fit a state estimator to each series. `joint`, `attention_type`, `adaptive_noise` and `save_to`
                imply it.
            joint: the targets observe one state together. By default each has its own.
            attention_type: the form to fit: "isotropic", "radial_tangential" or "kalman". By default the first or the
                last, whichever predicts better.
            adaptive_noise: fit estimators that follow changes in the noise as the readings arrive.
            estimator: a state estimator or a denoiser, as a model, folder or Hub id. By default the pipeline's model
                if it is one of these, and otherwise afa-filter.
            save_to: a folder in which to keep what is fitted, to be passed as `estimator` later. Not with Dask.
            overwrite: replace what an earlier call left in `save_to`.
            revision: the branch, tag or commit of an `estimator` on the Hub.
            keep_values: as in `predict_df`.
            related: likewise. Related series fill each other's gaps, and tell real spikes from outliers.
            covariates: columns that help to explain the targets, such as rain for a well. They may have own rows.

        Returns:
            A row for each series, target and time. The columns are the id if any, the timestamp, "target_name",
                "observed", "filtered" (from readings up to that time), "filtered_std", "smoothed" (from all readings),
                "smoothed_std", "anomaly_score" (against the earlier readings), the two of a `band`, "expected"
                (from all readings but this one) and "is_outlier".

        Raises:
            InputError: if the table or an argument cannot be used. The message names the cause and the cure.
        """
        options = FilterOptions(
            declared=Declared(kind, lower_bound, upper_bound),
            codes=CodeRules(keep_values),
            season=season,
            freq=freq,
            band=band,
            fit=fit,
            joint=joint,
            attention_type=attention_type,
            adaptive_noise=adaptive_noise,
            save_to=None if save_to is None else Path(save_to),
            overwrite=overwrite,
            revision=revision,
        )
        # A cluster's workers choose the device, which this machine may lack.
        choice = choose_filter(self.model, estimator, options, None if is_dask(df) else self._asked_device)
        table, id_column = _flatten(df, id_column, target)
        names = given_names(table, id_column, timestamp_column, target)
        names |= {"errors": error, "trained_targets": choice.trained_targets}
        names |= {"related": related, "covariates": covariates}
        table, names = with_aggregation(table, names, Aggregation.of(aggregate, freq))
        if is_dask(table):
            from afa_hf.distributed.runs import run_lazily
            from afa_hf.pipeline.jobs import FilterJob

            return run_lazily(FilterJob(choice, self._asked_device), table, names, at)
        columns = choose_columns(table, **names)
        return filter_table(choice, table, columns, as_table_of_times(at, columns), self._asked_device).table

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        # The base class would cut a list into examples and keep `batch_size` to itself.
        defaults = {"batch_size": self._batch_size or BATCH_SIZE, **self._preprocess_params}
        return self.predict_df(inputs, *args, **(defaults | kwargs))

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict, dict, dict]:
        return kwargs, {}, {}

    # Subclasses override these three steps of a forecast, so their arguments and results stay as they are.

    def preprocess(self, input_: Any, **given: Any) -> Any:
        """From the flat table, with `columns`, `future` and `options`, to a plan."""
        return plan_forecast(self.model.config, input_, given["columns"], given["future"], given["options"])

    def _forward(self, input_tensors: Any, **given: Any) -> Any:
        """From the plan, with `options` and `batch_size`, to an `Answer` for each id."""
        return run_forecast(self.model, input_tensors.futures, given["options"], given["batch_size"])

    def postprocess(self, model_outputs: Any, **given: Any) -> ForecastResult:
        """From the answers, with `plan` and `options`, to the result, whose `to_frame()` is the table."""
        return label_forecasts(given["plan"], model_outputs, given["options"])

    def find_columns(
        self, table: pd.DataFrame, id_column: str | None, time: str, target: Names, covariates: Names
    ) -> Columns:
        """The roles of the table's columns: as named, else as in training, else as the table suggests."""
        return choose_columns(table, **self._names(table, id_column, time, target, covariates))

    def _names(self, table: Any, id: Names, time: str, target: Names, covariates: Names) -> dict[str, Any]:
        config = self.model.config
        trained = {"trained_targets": config.target_names, "trained_covariates": config.covariate_names}
        return given_names(table, id, time, target) | {"covariates": covariates} | trained


def _flatten(df: Any, id_column: Names, target: Names, freq: DurationLike | None = None) -> tuple[Any, Names]:
    if not is_dask(df):
        return as_table(df, id_column, freq, target)
    from afa_hf.distributed.tables import flatten

    return flatten(df), id_column
