"""A model for fev, the library behind fev-bench. Shapes: N series, H horizon, C targets."""

from pathlib import Path

import datasets
import numpy as np
import pandas as pd

from afa_hf.integrations.extras import needs_extra
from afa_hf.integrations.pipeline_cache import DEFAULT_MODEL, cached_pipeline
from afa_hf.integrations.windows import Window, forecast_windows, zero_where_unobserved
from afa_hf.pipeline.runners.batching import BATCH_SIZE

with needs_extra("fev"):
    import fev
    from fev.metrics import get_metric

__all__ = ["AFAForecastingModel"]

# The mean minimises these. For the other metrics the point forecast is the median.
_SQUARED_ERRORS = ("MSE", "RMSE", "RMSSE")


class AFAForecastingModel(fev.ForecastingModel):
    """Forecasts every window of a `fev.Task` with a pretrained model. It is registered with fev as "afa".

    `fit_predict(task)` returns what `task.evaluation_summary` takes, and sets `inference_time`. The point forecast
    is the mean if the task's `eval_metric` is a squared error, and otherwise the median. The model is not told the
    task's `seasonality`, and does not use static columns.

    Args:
        model_path: a shipped checkpoint's name, a folder or a Hub id.
        use_covariates: learn the effects of the task's known and past dynamic columns from each series' history.
        batch_size: the most series in one pass of the network.
        revision: the branch, tag or commit of a checkpoint on the Hub.
        device: such as "cpu" or "cuda". By default a GPU that has float64, if there is one.
    """

    model_name = "afa"

    def __init__(
        self,
        model_path: str | Path = DEFAULT_MODEL,
        *,
        use_covariates: bool = True,
        batch_size: int = BATCH_SIZE,
        revision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__()
        self.use_covariates = use_covariates
        self.batch_size = batch_size
        self.pipeline = cached_pipeline(model_path, revision, device)

    def _fit_predict(self, task: fev.Task) -> list[datasets.DatasetDict]:
        return [self._predict_window(task, window) for window in task.iter_windows()]

    def _predict_window(self, task: fev.Task, window: fev.EvaluationWindow) -> datasets.DatasetDict:
        past, future, _ = fev.convert_input_data(window, adapter="pandas")
        point = "mean" if get_metric(task.eval_metric).name in _SQUARED_ERRORS else 0.5
        outputs: dict[str, float | str] = {"predictions": point, **{str(q): q for q in task.quantile_levels}}

        # Targets that go in together share one season, which only a model that mixes them has reason to accept.
        is_joint = self.pipeline.model.config.channel_mixing
        groups = [task.target_columns] if is_joint else [[target] for target in task.target_columns]
        with self._record_inference_time():
            rows = pd.concat([past, future]).set_index(task.timestamp_column)
            forecasts = [own for group in groups for own in self._forecast(task, rows, group, list(outputs.values()))]

        return datasets.DatasetDict(
            {
                target: datasets.Dataset.from_dict(dict(zip(outputs, own, strict=True)))
                for target, own in zip(task.target_columns, forecasts, strict=True)
            }
        )

    def _forecast(
        self, task: fev.Task, rows: pd.DataFrame, targets: list[str], outputs: list[float | str]
    ) -> np.ndarray:
        """(C, outputs, N, H), from each series' past `rows` and then its future ones."""
        known, past = (task.known_dynamic_columns, task.past_dynamic_columns) if self.use_covariates else ([], [])
        series = rows.groupby(task.id_column, sort=False)[targets + known + past]
        forecasts = forecast_windows(
            self.pipeline,
            (Window(table, table.index[-task.horizon :]) for _, table in series),
            targets,
            outputs,
            covariates=known,
            past_covariates=past,
            batch_size=self.batch_size,
        )
        return np.stack(list(zero_where_unobserved(forecasts))).transpose(2, 3, 0, 1)
