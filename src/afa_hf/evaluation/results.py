"""The outcome of a backtest, as tables. Shapes: N scored readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.panel import Panel
from afa_hf.data.results import id_table, result_table
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError
from afa_hf.evaluation.cases import DRIFT, SEASONAL, Case, Prediction
from afa_hf.metrics.scores import summarise

BREAKDOWNS = ("series", "step", "origin")


def read_breakdown(by: str | Sequence[str] | None) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in names if name not in BREAKDOWNS]:
        raise InputError(f"Scores cannot be given by {unknown[0]!r}. Choose from: {', '.join(BREAKDOWNS)}.")
    return list(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class Backtest:
    """`cases` are in order of id, origin and target. Without the `panel`, ids cannot be shown."""

    cases: Sequence[Case]
    panel: Panel | None = None

    @cached_property
    def readings(self) -> pd.DataFrame:
        """For each scored reading: "target_name", "step", "origin", "observed", and numbers for "case" and "series"."""
        cases = self.cases
        numbers = np.repeat(np.arange(len(cases)), [len(case.observed) for case in cases])[self._is_scored]
        origins = np.concatenate([case.origin for case in cases])[numbers]
        return pd.DataFrame(
            {
                "target_name": pd.Index([str(case.series.name) for case in cases])[numbers],
                "step": self._joined([case.steps for case in cases]),
                "origin": to_timestamps(origins, cases[0].series.zone),
                "observed": self._joined([case.observed for case in cases]),
                "case": numbers,
                "series": pd.factorize(pd.Series([case.series.id for case in cases]), use_na_sentinel=False)[0][
                    numbers
                ],
            }
        )

    @cached_property
    def predictions(self) -> dict[str, Prediction]:
        """Each method's, for the rows of `readings`."""
        parts = {
            method: zip(*(case.methods[method] for case in self.cases), strict=True) for method in self.cases[0].methods
        }
        return {method: Prediction(*map(self._joined, own)) for method, own in parts.items()}

    def scores(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each target and method, and for each series, step or origin if those are named."""
        by, readings = read_breakdown(by), self.readings
        observed, numbers = readings["observed"].to_numpy(), readings["case"].to_numpy()
        scales = np.array([case.scale for case in self.cases])[numbers]
        keys = readings[by].assign(target=pd.factorize(readings["target_name"])[0])
        groups = keys.groupby(list(keys)).ngroup().to_numpy()
        scores, firsts = [], []
        for rows in np.split(groups.argsort(kind="stable"), np.bincount(groups).cumsum()[:-1]):
            season = self.seasons(rows)
            for method, (point, deciles) in self.predictions.items():
                summary = summarise(deciles[rows], observed[rows], scales[rows], point[rows])
                scores.append({"method": method, **summary, "season": season if method in (SEASONAL, DRIFT) else ""})
                firsts.append(rows[0])
        labels = [self._ids() if name == "series" else readings[[name]] for name in (*by, "target_name")]
        return _side_by_side(*(label.iloc[firsts].reset_index(drop=True) for label in labels), pd.DataFrame(scores))

    def forecasts(self) -> pd.DataFrame:
        """The table of `predict_df` for every origin, with the columns "origin" and "observed"."""
        assert self.panel is not None
        table = result_table(self.panel, [case.forecast for case in self.cases])[self._is_scored].reset_index(drop=True)
        time, values = (table.columns.get_loc("target_name") + shift for shift in (-1, 1))
        origin, observed = self.readings[["origin"]], self.readings[["observed"]]
        return _side_by_side(table.iloc[:, :time], origin, table.iloc[:, time:values], observed, table.iloc[:, values:])

    def rows_by_target(self) -> dict[str, np.ndarray]:
        names = self.readings["target_name"]
        return {name: np.flatnonzero(names == name) for name in names.unique()}

    def seasons(self, rows: np.ndarray) -> str:
        """That of the seasonal rule in some `rows` of `readings`."""
        names, counts = np.unique(self._seasons[self.readings["case"].to_numpy()[rows]], return_counts=True)
        commonest = "mostly " * (len(names) > 1) + str(names[counts.argmax()])
        return commonest if 2 * counts.max() > counts.sum() else "each series' own"

    @cached_property
    def _seasons(self) -> np.ndarray:
        return np.array([case.season for case in self.cases])

    @cached_property
    def _is_scored(self) -> np.ndarray:
        return ~np.isnan(np.concatenate([case.observed for case in self.cases]))

    def _ids(self) -> pd.DataFrame:
        assert self.panel is not None
        return id_table(self.panel, [case.series.id for case in self.cases]).iloc[self.readings["case"]]

    def _joined(self, parts: Sequence[Any]) -> np.ndarray:
        return np.concatenate(parts)[self._is_scored]


def _side_by_side(*tables: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(tables, axis="columns")
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"The id or time column has a name that the result needs, {name!r}. Rename it.")
    return table
