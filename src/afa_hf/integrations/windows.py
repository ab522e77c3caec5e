"""Put other libraries' series through `predict_df` many at a time, and hand back an array for each.

Shapes: H times, C targets.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.notes import warn
from afa_hf.pipeline.afa_pipeline import AFAPipeline

# In one table. It bounds the memory, since the windows of a backtest each hold a copy of their series.
MAX_ROWS_AT_ONCE = 2_000_000
_ID, _TIME = "number of the window", "time in the window"


class Window(NamedTuple):
    """One series as it was known at one origin, and the times to forecast."""

    table: pd.DataFrame  # indexed by time; rows after the origin hold known covariates and empty targets
    times: pd.Index  # (H,), ascending


def forecast_windows(
    pipeline: AFAPipeline,
    windows: Iterable[Window],
    targets: Sequence[str],
    outputs: Sequence[float | str],
    **options: Any,
) -> Iterator[np.ndarray]:
    """An array (H, C, len(outputs)) for each window in turn, NaN for a target that has no observations.

    Each of `outputs` is a quantile level or "mean". `options` go to `predict_df`, whose messages call a window by its
    position.
    """
    levels = list(dict.fromkeys(float(output) for output in outputs if output != "mean"))
    columns = [output if output == "mean" else str(float(output)) for output in outputs]
    for chunk in _chunks(windows):
        table = pd.concat({id: window.table for id, window in chunk.items()}, names=[_ID, _TIME]).reset_index()
        lengths = [len(window.times) for window in chunk.values()]
        first, *others = (window.times for window in chunk.values())
        future = pd.DataFrame({_ID: np.repeat(list(chunk), lengths), _TIME: first.append(others)})
        starts = np.cumsum([0, *lengths])

        forecasts = np.full((len(future), len(targets), len(outputs)), np.nan)
        if table[list(targets)].isna().all(axis=None):
            # The pipeline refuses such a table, but a window's answer must not depend on its neighbours.
            warn(f"No observations, and so no forecast, in {len(chunk):,} series.")
        else:
            result = pipeline.predict_df(
                table,
                future,
                id_column=_ID,
                timestamp_column=_TIME,
                target=targets,
                quantile_levels=levels or [0.5],
                mean="mean" in outputs,
                aggregate="none",
                **options,
            )
            rows = starts[result[_ID] - min(chunk)] + result.groupby([_ID, "target_name"]).cumcount()
            forecasts[rows, pd.Index(targets).get_indexer(result["target_name"])] = result[columns]
        yield from np.split(forecasts, starts[1:-1])


def zero_where_unobserved(forecasts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """For GluonTS and fev, which refuse to score a whole data set if one forecast holds a NaN."""
    has_warned = False
    for forecast in forecasts:
        if not has_warned and np.isnan(forecast).any():
            warn("A target that has no observations is given zeros in place of a forecast.")
            has_warned = True
        yield np.nan_to_num(forecast)


def _chunks(windows: Iterable[Window]) -> Iterator[dict[int, Window]]:
    chunk: dict[int, Window] = {}
    rows = 0
    for position, window in enumerate(windows):
        chunk[position] = window
        rows += len(window.table) + len(window.times)
        if rows >= MAX_ROWS_AT_ONCE:
            yield chunk
            chunk, rows = {}, 0
    if chunk:
        yield chunk
