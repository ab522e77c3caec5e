"""Forecasting and filtering as a `distributed.runs.Job`, for the workers of a cluster."""

import threading
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.reading.missing import CodeRules
from afa_hf.data.reading.names import similar_columns
from afa_hf.data.results import BAND, ESTIMATES, EXPECTED, IS_OUTLIER
from afa_hf.data.time.durations import DurationLike, parse_duration
from afa_hf.distributed.devices import own_device
from afa_hf.distributed.shipping import FolderCopy, Shipment, read_checkpoints
from afa_hf.errors import InputError
from afa_hf.hub.architectures import DENOISER, architecture_of
from afa_hf.hub.checkpoints import load_strict, locate_checkpoint
from afa_hf.model import AFAForStateEstimation
from afa_hf.pipeline.chances import chance_name
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.filter_choice import FilterChoice
from afa_hf.pipeline.filtering import filter_table
from afa_hf.pipeline.options import ForecastOptions, check_forecaster

Answer = tuple[pd.DataFrame, tuple[str, ...]]  # a group's result, and its plan's `deferred_errors`

# Transformers patches PyTorch's globals while it builds a model, so threads take turns with state estimators.
_estimator_lock = threading.Lock()


class ForecastJob:
    bytes_per_reading = 600
    readings_in_a_group = 1_000_000

    def __init__(self, pipeline: Any, options: ForecastOptions, batch_size: int, device: DeviceLike) -> None:
        check_forecaster(pipeline.model, options.levels)
        if options.explain:
            raise InputError(
                "The columns of an explanation depend on the readings, and a cluster must know them beforehand. "
                "Select the series to explain, and pass them as one file or a pandas table."
            )
        self.options, self.batch_size, self.config = options, batch_size, pipeline.model.config
        self.keep_values = options.codes.keep_values
        self.model = Shipment(_load_forecaster, type(pipeline), pipeline.model, device)

    def measurements(self, table: pd.DataFrame, columns: Columns) -> list[list[str]]:
        trained = [found for name in self.config.covariate_names or () for found in similar_columns(table, name)]
        return [list(columns.targets), list(dict.fromkeys([*columns.covariates, *trained]))]

    def value_names(self) -> list[str]:
        if self.options.num_samples:
            return ["sample", "value"]
        chances = dict.fromkeys(map(chance_name, self.options.limits))
        return ["predictions", *["mean"] * self.options.mean, *map(str, self.options.levels), *chances]

    def number_dtype(self, history: np.dtype, asked: np.dtype | None) -> np.dtype:
        return _with_steps(history, self.options.freq) if asked is None else asked

    def run(self, group: pd.DataFrame, columns: Columns, future: pd.DataFrame | None, codes: CodeRules) -> Answer:
        result = self.model.open().forecast(group, columns, future, replace(self.options, codes=codes), self.batch_size)
        return result.to_frame(), result.plan.deferred_errors


class FilterJob:
    bytes_per_reading = 800
    readings_in_a_group = 250_000

    def __init__(self, choice: FilterChoice, device: DeviceLike) -> None:
        chosen, options = choice.model, choice.options
        if options.save_to is not None:
            raise InputError(
                "Estimators cannot be saved from a cluster, whose workers may each have their own disk. Fit and save "
                "them from a table in memory or a single file, and then pass that folder as the model."
            )
        self.options, self.device, self.folder = options, device, None
        self.keep_values = options.codes.keep_values
        if isinstance(chosen, str | Path) and (files := _saved_for_each_series(Path(chosen).expanduser())):
            self.model, self.folder = Shipment(FolderCopy, files), str(chosen)
            return
        if isinstance(chosen, str | Path):
            chosen = load_strict(AFAForStateEstimation, locate_checkpoint(chosen), revision=options.revision)
        self.model = Shipment(_load_filter, chosen, device)

    def measurements(self, table: pd.DataFrame, columns: Columns) -> list[list[str]]:
        return [[*columns.targets, *columns.errors], list(columns.covariates)]

    def value_names(self) -> list[str]:
        return ["observed", *ESTIMATES, *(BAND if self.options.band else ()), EXPECTED, IS_OUTLIER]

    def number_dtype(self, history: np.dtype, asked: np.dtype | None) -> np.dtype:
        return np.result_type(_with_steps(history, self.options.freq), history if asked is None else asked)

    def run(self, group: pd.DataFrame, columns: Columns, at: pd.DataFrame | None, codes: CodeRules) -> Answer:
        model = self.model.open()
        choice = FilterChoice(model.path if self.folder else model, replace(self.options, codes=codes))
        try:
            with nullcontext() if architecture_of(model) is DENOISER else _estimator_lock:
                return filter_table(choice, group, columns, at, own_device(self.device)).table, ()
        except InputError as error:
            if self.folder:  # the user knows the folder by its own name
                error.args = (error.message.replace(str(model.path), self.folder),)
            raise


def _load_forecaster(pipeline_class: type, model: Any, device: DeviceLike) -> Any:
    return pipeline_class(model=model.eval(), device=own_device(choose_device(model, device)))


def _load_filter(model: Any, device: DeviceLike) -> Any:
    return None if model is None else model.eval().to(own_device(choose_device(model, device)))


def _saved_for_each_series(folder: Path) -> dict[str, bytes]:
    return {} if (folder / "config.json").exists() else read_checkpoints(folder)


def _with_steps(times: np.dtype, freq: DurationLike | None) -> np.dtype:
    is_whole = freq is None or parse_duration(freq, "freq").amount.is_integer()
    return times if is_whole else np.dtype(np.float64)
