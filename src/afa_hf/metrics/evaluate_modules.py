"""The metrics as `evaluate` modules. They need no download.

Shapes: B series, H horizon, T history, C channels, Q quantile levels. References are (H,), (B, H) or (B, H, C).
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import evaluate
import numpy as np
from datasets import Features, List, Value

from afa_hf.errors import InputError
from afa_hf.metrics import scores as metrics
from afa_hf.metrics.baselines import seasonal_scale
from afa_hf.metrics.scores import DECILES


class _ForecastMetric(evaluate.Metric):
    """Keeps one row for each channel of each series, so that batches of any shape add up."""

    key: ClassVar[str]
    takes_quantiles: ClassVar[bool] = False
    extra_inputs: ClassVar[tuple[str, ...]] = ()
    _score: Callable[..., float]

    def _info(self) -> evaluate.MetricInfo:
        series = List(Value("float64"))
        columns = {"predictions": List(series) if self.takes_quantiles else series, "references": series}
        return evaluate.MetricInfo(
            description=self.__doc__ or "",
            citation="",
            inputs_description=f"\n{self.__doc__} A reference that is NaN or None is left out.",
            features=Features(columns | dict.fromkeys(self.extra_inputs, series)),
        )

    def add(self, *, prediction: Any = None, reference: Any = None, **inputs: Any) -> None:
        """Add one series."""
        inputs |= {"predictions": prediction, "references": reference}
        self.add_batch(**{name: _as_array(values)[None] for name, values in inputs.items()})

    def add_batch(self, **inputs: Any) -> None:
        """Add several series."""
        if missing := [name for name in self._feature_names() if inputs.get(name) is None]:
            raise InputError(f"{self.key} also needs {' and '.join(missing)}.")
        arrays = {name: _as_array(values) for name, values in inputs.items()}
        shape, given = arrays["references"].shape, arrays["predictions"].shape
        if not 1 <= len(shape) <= 3 or (given[:-1] if self.takes_quantiles else given) != shape:
            raise InputError(
                f"{self.key} takes references of shape (H,), (B, H) or (B, H, C), and predictions of the same shape"
                f"{' with a last axis of quantiles' if self.takes_quantiles else ''}, but got {shape} and {given}."
            )
        super().add_batch(**{name: _as_rows(array, len(shape)).tolist() for name, array in arrays.items()})

    def _compute(self, *, predictions: list, references: list, **options: Any) -> dict[str, float]:
        return {self.key: self._score(np.concatenate(predictions), np.concatenate(references), **options)}


class Mae(_ForecastMetric):
    """Mean absolute error."""

    key = "mae"
    _score = staticmethod(metrics.mean_absolute_error)


class Mse(_ForecastMetric):
    """Mean squared error."""

    key = "mse"
    _score = staticmethod(metrics.mean_squared_error)


class Smape(_ForecastMetric):
    """Symmetric mean absolute percentage error, as a fraction from 0 to 2."""

    key = "smape"
    _score = staticmethod(metrics.symmetric_mean_absolute_percentage_error)


class Mase(_ForecastMetric):
    """Mean absolute error over that of seasonal naive on each series' `past_values`, with `season_length` in steps."""

    key = "mase"
    extra_inputs = ("past_values",)

    def _compute(self, *, predictions: list, references: list, **options: Any) -> dict[str, float]:
        # Each series has its own scale, so the rows must stay apart.
        return {self.key: self._score(predictions, references, **options)}

    def _score(self, predictions: list, references: list, past_values: list, season_length: int = 1) -> float:
        scales = [seasonal_scale(np.array(history), season_length) for history in past_values]
        return metrics.mean_absolute_scaled_error(
            np.concatenate(predictions), np.concatenate(references), np.repeat(scales, list(map(len, references)))
        )


class WeightedQuantileLoss(_ForecastMetric):
    """Twice the mean pinball loss at `quantile_levels`, by default the deciles, over the references' mean size."""

    key = "weighted_quantile_loss"
    takes_quantiles = True

    def _score(self, quantiles: np.ndarray, targets: np.ndarray, quantile_levels: Sequence[float] = DECILES) -> float:
        if quantiles.shape[-1] != len(quantile_levels):
            raise InputError(
                f"The predictions hold {quantiles.shape[-1]} quantiles, but there are {len(quantile_levels)} levels. "
                "Pass quantile_levels, such as model.config.quantile_levels."
            )
        return metrics.weighted_quantile_loss(quantiles, targets, quantile_levels)


class Coverage(_ForecastMetric):
    """The share of references from the first to the last quantile of their prediction, ends included."""

    key = "coverage"
    takes_quantiles = True

    def _score(self, quantiles: np.ndarray, targets: np.ndarray) -> float:
        return metrics.coverage(quantiles[:, 0], quantiles[:, -1], targets)


METRICS = {module.key: module for module in (Mae, Mse, Smape, Mase, WeightedQuantileLoss, Coverage)}


def load_metric(name: str, **options: Any) -> evaluate.Metric:
    """A forecasting score as an `evaluate` module. It needs no network.

    Args:
        name: "mae", "mse", "smape", "mase", "weighted_quantile_loss" or "coverage".
        options: those of `evaluate.load`, such as `num_process`.
    """
    if name not in METRICS:
        raise InputError(f"There is no metric {name!r}. Choose from: {', '.join(METRICS)}.")
    # On disk, two programs that score at once would have to agree on an `experiment_id`.
    return METRICS[name](**{"keep_in_memory": options.get("num_process", 1) == 1} | options)


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu().double() if hasattr(values, "detach") else values, dtype=np.float64)


def _as_rows(array: np.ndarray, reference_axes: int) -> np.ndarray:
    """(B * C, time, ...)."""
    if reference_axes == 3:
        return np.concatenate(np.moveaxis(array, 2, 1))
    return array if reference_axes == 2 else array[None]
