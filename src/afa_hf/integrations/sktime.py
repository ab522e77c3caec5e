"""A forecaster for sktime. Shapes: H horizon, C targets, Q quantile levels."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.notes import warn
from afa_hf.errors import InputError
from afa_hf.integrations.extras import needs_extra
from afa_hf.integrations.pipeline_cache import DEFAULT_MODEL, cached_pipeline
from afa_hf.integrations.windows import Window, forecast_windows
from afa_hf.pipeline.runners.batching import BATCH_SIZE

with needs_extra("sktime"):
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

__all__ = ["AFAForecaster"]

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class _Cutoff(NamedTuple):
    time: Hashable
    step: Any  # a pandas frequency; only datetimes need one


class AFAForecaster(BaseForecaster):
    """Forecasts a series, a panel or a hierarchy with a pretrained model.

    `fit` and `update` only keep the data. `predict` gives the median. A time in the sample is forecast from the
    readings before it. The effect of each column of `X` is learned from the history: as a known covariate if it has
    values for the future, and otherwise as a past one.

    The weights are loaded once for each process. Clones share them, and a pickle holds only `model_path`.

    Args:
        model_path: a shipped checkpoint's name, a folder or a Hub id.
        sp: the season, in steps or as a duration such as "1 week"; 1 for none, or None to detect it.
        holidays: a country's code, such as "DE" or "US-CA", to learn the effect of its holidays.
        kind: "level", "total" for a running total, "angle" in degrees, or None to detect it.
        lower_bound: a floor for the forecast. By default one at which a series has rested.
        upper_bound: a ceiling, likewise.
        batch_size: the most series in one pass of the network.
        revision: the branch, tag or commit of a checkpoint on the Hub.
        device: such as "cpu" or "cuda". By default a GPU that has float64, if there is one.

    Examples:
        >>> from sktime.datasets import load_airline
        >>> from afa_hf.integrations.sktime import AFAForecaster
        >>> forecaster = AFAForecaster().fit(load_airline())
        >>> forecaster.predict_interval(fh=[1, 6, 12], coverage=0.8).shape
        (3, 2)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "afa-hf",
        "maintainers": "afa-hf",
        "category": ["deep_learning", "foundation_model"],
        "y_inner_mtype": _TABLES,
        "X_inner_mtype": _TABLES,
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
        "capability:exogenous": True,
        "capability:insample": True,
        "capability:missing_values": True,
        "capability:multivariate": True,
        "capability:pred_int": True,
        "capability:update": True,
    }

    def __init__(
        self,
        model_path: str = DEFAULT_MODEL,
        sp: float | str | None = None,
        holidays: str | None = None,
        kind: str | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        batch_size: int = BATCH_SIZE,
        revision: str | None = None,
        device: str | None = None,
    ) -> None:
        self.model_path = model_path
        self.sp = sp
        self.holidays = holidays
        self.kind = kind
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound
        self.batch_size = batch_size
        self.revision = revision
        self.device = device
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The settings with which sktime's `check_estimator` builds its instances."""
        return [{}, {"model_path": "afa-tiny", "sp": 4, "kind": "level", "lower_bound": -100.0, "batch_size": 16}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> "AFAForecaster":
        cached_pipeline(self.model_path, self.revision, self.device)  # a wrong name should fail here
        self._cur_y, self._cur_X = y.copy(), None if X is None else _indexed_like(X, y).copy()
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> "AFAForecaster":
        if set(y.columns) != set(self._cur_y.columns):
            raise InputError(f"y had the columns {list(self._cur_y)} in fit, and now has {list(y)}. Give the same.")
        self._cur_y, self._cur_X = _pooled(self._cur_y, y), self._with_covariates(X)
        if y.index.nlevels > 1 and not self._cur_y.index.droplevel(-1).isin(y.index.droplevel(-1)).all():
            self._set_cutoff_from_y(self._cur_y)  # the series that were left out may end later
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._forecast(fh, X, [0.5], self._cur_y.columns)

    def _predict_quantiles(self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        # sktime derives levels from a coverage, and their binary noise could fall outside the model's range.
        levels = [round(level, 12) for level in alpha]
        return self._forecast(fh, X, levels, self._get_columns(method="predict_quantiles", alpha=alpha))

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, levels: Sequence[float], columns: pd.Index
    ) -> pd.DataFrame:
        # `update_predict` may turn the cutoff back, and what follows it must then stay unseen.
        y = self._cur_y.astype(np.float64).rename(columns=str)
        y[_times(y) > self.cutoff[0]] = np.nan
        targets, table, covariates = list(y.columns), y, []
        if (exogenous := self._with_covariates(X)) is not None:
            covariates = [f"X {name}" if name in targets else name for name in map(str, exogenous.columns)]
            table = y.join(exogenous.set_axis(covariates, axis="columns"), how="outer")

        tables, cutoffs = _by_series(table), self._cutoffs(y)
        absolute = cache(lambda cutoff, step: _absolute_times(fh, cutoff, step))  # most series end together
        times = {key: absolute(*cutoff) for key, cutoff in cutoffs.items()}
        known = [
            name
            for name in covariates
            if any(_is_known(tables[key][name], cutoffs[key].time, times[key][-1]) for key in times)
        ]
        if X is not None and not known:
            warn("X has no values for the times to forecast, so only its past is used. Index it by those times.")

        forecasts = forecast_windows(
            cached_pipeline(self.model_path, self.revision, self.device),
            (window for key in times for window in _windows(tables[key], targets, cutoffs[key].time, times[key])),
            targets,
            levels,
            covariates=known,
            past_covariates=[name for name in covariates if name not in known],
            season=self.sp,
            holidays=self.holidays,
            kind=self.kind,
            lower_bound=self.lower_bound,
            upper_bound=self.upper_bound,
            batch_size=self.batch_size,
        )
        values = np.concatenate(list(forecasts)).reshape(-1, len(columns))  # (H, C, Q) to (H, C * Q)
        index, *others = times.values()
        if y.index.nlevels > 1:
            labels = pd.MultiIndex.from_tuples(times).repeat(list(map(len, times.values())))
            index = pd.MultiIndex.from_arrays(
                [*map(labels.get_level_values, range(labels.nlevels)), index.append(others)]
            )
        return pd.DataFrame(values, index.set_names(y.index.names), columns)

    def _cutoffs(self, y: pd.DataFrame) -> dict[Any, _Cutoff]:
        """Each series of a panel has its own, as it would with a forecaster for each."""
        # One row of an update, or one series with gaps, does not show the step that all the data together have.
        step = getattr(self.cutoff, "freq", None) or _step(_times(self._cur_y).unique().sort_values())
        if y.index.nlevels == 1:
            return {None: _Cutoff(self.cutoff[0], step)}
        return {
            key: _Cutoff(min(own.index[-1], self.cutoff[0]), _step(own.index) or step)
            for key, own in _by_series(y).items()
        }

    def _with_covariates(self, X: pd.DataFrame | None) -> pd.DataFrame | None:
        """All that is known of the covariates once `X` is added."""
        if X is None:
            return self._cur_X
        if unseen := [name for name in X if self._cur_X is None or name not in self._cur_X]:
            raise InputError(f"X has the columns {unseen}, whose effect is unknown. Give their history to fit as well.")
        return _pooled(self._cur_X, _indexed_like(X, self._cur_y))


def _times(table: pd.DataFrame) -> pd.Index:
    return table.index.get_level_values(-1)


def _indexed_like(X: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame:
    if X.index.nlevels != y.index.nlevels or _times(X).dtype.kind != _times(y).dtype.kind:
        raise InputError(
            f"X is indexed by {_times(X).dtype} in {X.index.nlevels} level(s), and y by {_times(y).dtype} in "
            f"{y.index.nlevels}. Index both in the same way."
        )
    return X.rename_axis(y.index.names)


def _pooled(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of both. Where both have a value, the new one counts."""
    return new.rename_axis(old.index.names).combine_first(old)[old.columns] if len(new) else old


def _by_series(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """Each series' rows, indexed by time alone, under the tuple of its labels; under None if there is no panel."""
    if table.index.nlevels == 1:
        return {None: table}
    labels = [table.index.get_level_values(level) for level in range(table.index.nlevels - 1)]
    return dict(iter(table.set_axis(_times(table)).groupby(labels, sort=False, observed=True)))


def _step(times: pd.Index) -> Any:
    return times.inferred_freq if isinstance(times, pd.DatetimeIndex) else None


def _absolute_times(fh: ForecastingHorizon, cutoff: Hashable, step: Any) -> pd.Index:
    if not fh.is_relative:
        return fh.to_pandas()
    if not isinstance(cutoff, pd.Timestamp):
        return fh.to_absolute_index(pd.Index([cutoff]))
    if (step := fh.freq or step) is None and fh.to_pandas().dtype.kind == "i":
        raise InputError("The times of y have no fixed step to count. Give fh as a DatetimeIndex, or y a freq.")
    return ForecastingHorizon(fh.to_pandas(), is_relative=True, freq=step).to_absolute_index(pd.Index([cutoff]))


def _is_known(covariate: pd.Series, cutoff: Hashable, last_time: Any) -> bool:
    """Whether it has a value for the future, or for the last time asked if all are in the sample."""
    ahead = covariate.index > cutoff if last_time > cutoff else covariate.index >= last_time
    return bool(covariate[ahead].notna().any())


def _windows(table: pd.DataFrame, targets: list[str], cutoff: Hashable, times: pd.Index) -> Iterator[Window]:
    """One for each time in the sample, which hides that time's reading and the later ones, and one for the rest."""
    in_sample = np.count_nonzero(times <= cutoff)
    for position in range(in_sample):
        known = table.loc[: times[position]]
        earlier = known.loc[known.index < times[position], targets]
        yield Window(known.assign(**dict(earlier.items())), times[[position]])
    if in_sample < len(times):
        yield Window(table, times[in_sample:])
