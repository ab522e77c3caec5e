"""A detector of incidents for sktime."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from afa_hf.integrations.extras import needs_extra
from afa_hf.monitor.afa_monitor import AFAMonitor
from afa_hf.monitor.history import KEPT

with needs_extra("sktime"):
    from sktime.detection.base import BaseDetector

__all__ = ["AFADetector"]


class AFADetector(BaseDetector):
    """Marks the rows at which an `AFAMonitor` opens an incident.

    `fit` and `update` only keep the data. `predict` replays the latest of those readings that come before `X`, and
    then `X`. `transform_scores` gives each row's highest anomaly score. The columns form one group of sensors.

    Args:
        model_path: a pretrained filter's name, folder or Hub id.
        sensitivity: above 1 for more incidents, below 1 for fewer.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from afa_hf.integrations.sktime_detector import AFADetector
        >>> X = pd.Series(np.random.default_rng(0).normal(size=400))
        >>> X[300] = 20
        >>> AFADetector().fit_predict(X)["ilocs"].tolist()
        [300]
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "afa-hf",
        "maintainers": "afa-hf",
        "task": "anomaly_detection",
        "learning_type": "unsupervised",
        "capability:multivariate": True,
        "capability:missing_values": True,
        "capability:update": True,
    }

    def __init__(self, model_path: str = "afa-filter", sensitivity: float = 1.0) -> None:
        self.model_path, self.sensitivity = model_path, sensitivity
        super().__init__()

    def _fit(self, X: pd.DataFrame, y: Any = None) -> "AFADetector":
        self.history_ = X
        return self

    def _update(self, X: pd.DataFrame, y: Any = None) -> "AFADetector":
        return self._fit(X.combine_first(self.history_))

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": np.flatnonzero(self._replay(X)["alarm"] > 0)})

    def _predict_scores(self, X: pd.DataFrame) -> pd.Series:
        rows = self._replay(X)
        return rows.loc[rows["alarm"] > 0, "anomaly_score"].reset_index(drop=True)

    def _transform_scores(self, X: pd.DataFrame) -> pd.DataFrame:
        return self._replay(X)[["anomaly_score"]]

    def _replay(self, X: pd.DataFrame) -> pd.DataFrame:
        """Whether each row of `X` raises an alarm, and its score."""
        X, known = pd.DataFrame(X), self.history_  # `predict_points` passes a Series on
        fits = known.columns.equals(X.columns) and known.index.dtype == X.index.dtype
        whole = pd.concat([known[known.index < X.index[0]].iloc[-KEPT:], X]) if fits else X
        times = whole.index.to_timestamp() if isinstance(whole.index, pd.PeriodIndex) else whole.index
        names = [f"column {number}" for number in range(X.shape[1])]
        table = whole.set_axis(names, axis="columns").reset_index(drop=True).assign(timestamp=times)
        with AFAMonitor(self.model_path, sensitivity=self.sensitivity) as monitor:
            readings = monitor.update(table, target=names).readings
        by_time = readings.astype({"alarm": float}).groupby("timestamp")[["alarm", "anomaly_score"]].max()
        return by_time.reindex(times[-len(X) :]).set_axis(X.index)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [{}, {"sensitivity": 2.0}]
