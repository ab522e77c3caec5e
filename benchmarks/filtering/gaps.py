"""Fill gaps in real series, clean and with spikes: the pretrained filter beside classical methods.

Errors are the MAE at the hidden readings over that of linear interpolation of the clean readings.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean
from statsmodels.tsa.statespace.structural import UnobservedComponents

from afa_hf import AFAPipeline
from afa_hf.data.time.durations import DAY, WEEK, YEAR
from benchmarks.common import argument_parser, print_table
from benchmarks.filtering.gaps_series import Case, load_cases

HAMPEL_WINDOW, HAMPEL_DEVIATIONS = 11, 3.0
MAX_HARMONICS = 6
BAND, ALARM = 0.8, 4.0

Method = Callable[[Case, np.ndarray], pd.DataFrame]


def linear(case: Case, readings: np.ndarray) -> pd.DataFrame:
    seen = ~np.isnan(readings)
    return pd.DataFrame({"smoothed": np.interp(case.seconds, case.seconds[seen], readings[seen])})


def hampel(case: Case, readings: np.ndarray) -> pd.DataFrame:
    """Drop the readings far from their window's median, and interpolate the rest."""
    seen = ~np.isnan(readings)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(readings[seen], HAMPEL_WINDOW // 2, "reflect"), HAMPEL_WINDOW
    )
    medians = np.median(windows, 1)
    deviations = 1.4826 * np.median(np.abs(windows - medians[:, None]), 1)
    scores = np.full(len(readings), np.nan)
    scores[seen] = np.abs(readings[seen] - medians) / (deviations + 0.01 * deviations.mean())
    return linear(case, np.where(scores > HAMPEL_DEVIATIONS, np.nan, readings)).assign(anomaly_score=scores)


def unobserved_components(case: Case, readings: np.ndarray) -> pd.DataFrame:
    """A local linear trend and two calendar cycles, fitted by maximum likelihood on the readings' own grid."""
    step = np.median(np.diff(case.seconds))
    slots = np.rint(case.seconds / step).astype(int)
    grid = pd.Series(readings).groupby(slots).mean().reindex(range(slots[-1] + 1))
    # The two shortest that the readings can show, as the pretrained filter is given.
    periods = [cycle / step for cycle in (DAY, WEEK, YEAR) if 2 <= cycle / step <= len(grid)][:2]
    seasons = [{"period": period, "harmonics": min(MAX_HARMONICS, int(period / 2))} for period in periods]
    center, size = grid.mean(), grid.std()
    with warnings.catch_warnings(action="ignore"):
        fitted = UnobservedComponents(((grid - center) / size).to_numpy(), "lltrend", freq_seasonal=seasons).fit(disp=0)
    states = fitted.smoother_results
    smoothed = center + size * states.smoothed_forecasts[0, slots]
    reach = 1.2816 * size * np.sqrt(states.smoothed_forecasts_error_cov[0, 0, slots].clip(min=0))
    scores = np.abs(states.standardized_forecasts_error[0, slots])
    columns = {"smoothed": smoothed, "reading_lower": smoothed - reach, "reading_upper": smoothed + reach}
    return pd.DataFrame(columns | {"anomaly_score": scores})


def afa(pipeline: AFAPipeline, fit: bool, case: Case, readings: np.ndarray) -> pd.DataFrame:
    return pipeline.filter_df(pd.DataFrame({"timestamp": case.times, "target": readings}), fit=fit, band=BAND)


def score(case: Case, method: Method) -> dict[str, float]:
    start = time.process_time()
    clean, spiky = (method(case, case.readings(spiky)) for spiky in (False, True))
    scores = {"seconds": (time.process_time() - start) / 2}
    yardstick = np.abs(linear(case, case.readings(False)).smoothed - case.truth)[case.hidden].mean()
    for name, result in (("clean", clean), ("spiky", spiky)):
        scores[name] = np.abs(result.smoothed - case.truth)[case.hidden].mean() / yardstick
    if "reading_lower" in clean:
        scores["in band"] = ((clean.reading_lower <= case.truth) & (case.truth <= clean.reading_upper))[
            case.hidden
        ].mean()
    if "anomaly_score" in clean:
        is_spike, alarms = case.spikes != 0, spiky.anomaly_score.to_numpy()
        margins = alarms[is_spike, None] - alarms[~is_spike & ~case.hidden]
        scores["AUC"] = (np.sign(margins).mean() + 1) / 2
        scores["spikes flagged"] = (alarms[is_spike] > ALARM).mean()
        scores["clean flagged"] = (clean.anomaly_score[~case.hidden] > ALARM).mean()
    return scores


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="afa-filter")
    parser.add_argument("--draws", type=int, default=6, help="of the hidden readings and the spikes")
    parser.add_argument("--cache", type=Path, help="a folder in which the slow baselines' scores are kept")
    args = parser.parse_args()
    cases, pipeline = load_cases(args.data, args.split, args.draws), AFAPipeline.from_pretrained(args.model)
    methods: dict[str, Method] = {
        "pretrained": partial(afa, pipeline, False),
        "fitted": partial(afa, pipeline, True),
        "statsmodels": unobserved_components,
        "Hampel": hampel,
        "linear": linear,
    }
    tables = {}
    for name, method in methods.items():
        kept = args.cache / f"{name}-{args.split}-{args.draws}.csv" if args.cache and name != "pretrained" else None
        if kept and kept.exists():
            tables[name] = pd.read_csv(kept, index_col="series")
            continue
        rows = pd.DataFrame([{"series": case.name, **score(case, method)} for case in cases])
        tables[name] = rows.groupby("series", sort=False).mean()
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            tables[name].to_csv(kept)

    print_table(tables["pretrained"].reset_index())
    print_table(pd.DataFrame({name: table.clean for name, table in tables.items()}).reset_index())
    print_table(
        [
            {"method": name, **table.mean(), **table[["clean", "spiky"]].apply(gmean), "worst": table.clean.max()}
            for name, table in tables.items()
        ]
    )


if __name__ == "__main__":
    main()
