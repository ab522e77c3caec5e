"""Results as pieces of HTML. Every name from a file reaches the page through `escape`, and none through Markdown."""

import logging
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.app.choices import KIND_NAMES
from afa_hf.app.tasks import Reading
from afa_hf.app.visits import Visit
from afa_hf.app.wording import as_html
from afa_hf.data.notes import Message
from afa_hf.data.quantities.kinds import LEVEL
from afa_hf.data.results import Estimate, Forecast
from afa_hf.data.series_notes import explain, summarize
from afa_hf.data.time.durations import count_of
from afa_hf.plots import PANELS_PER_PAGE, describe
from afa_hf.plots.interactive import chart_html

MAX_CELL, MAX_COLUMNS, FIRST_ROWS = 80, 30, 5
_MODEL, _BARE_MODEL = "afa", "afa_without_covariates"
_METHODS = {
    _MODEL: "This forecast",
    _BARE_MODEL: "The same without covariates or holidays",
    "naive": "Naive: repeat the last reading",
    "seasonal_naive": "Naive: repeat the last season",
    "naive_with_drift": "Naive: continue the recent trend",
}


def problem(message: str) -> str:
    return f"<p class='afa-problem' role='alert'>{as_html(message)}</p>"


def working(text: str) -> str:
    return f"<p class='afa-working' role='status'>{text}</p>"


def notes(messages: Iterable[Message]) -> str:
    """Each once, the warnings first."""
    items = [
        f"<li class='afa-warning'>{as_html(text)}</li>" if level >= logging.WARNING else f"<li>{as_html(text)}</li>"
        for level, text in sorted(dict.fromkeys(messages), key=lambda message: -message[0])
    ]
    return f"<ul class='afa-notes'>{''.join(items)}</ul>" if items else ""


def file_name(visit: Visit) -> str:
    return f"<p class='afa-file'>{_cell(visit.name)}</p>"


def first_rows(cells: pd.DataFrame, is_open: bool) -> str:
    shown = cells.iloc[:FIRST_ROWS, :MAX_COLUMNS].astype(object)
    table = _table(list(shown.columns), shown.where(shown.notna(), "").to_numpy().tolist())
    return f"<details {'open' * is_open}><summary>The first rows, as written in the file</summary>{table}</details>"


def series_found(reading: Reading) -> str:
    rows = [
        [
            _label(row["id"], row["target"]),
            f"{row['observations']:,}",
            _time(row["first_time"]),
            _time(row["last_time"]),
            "" if row["last_value"] is None else f"{row['last_value']:.10g}",
            row["spacing"],
            row["season"] or "none",
            KIND_NAMES[row.get("kind", LEVEL)],
        ]
        for row in map(summarize, reading.panel.targets)
    ]
    headings = ["Series", "Readings", "From", "To", "Last value", "Usual step", "Season", "Kind"]
    reasons = [f"<li>{_cell(one.label)}, {escape(why)}</li>" for one in reading.panel.targets for why in explain(one)]
    evidence = f"<details><summary>The evidence for each guess</summary><ul>{''.join(reasons)}</ul></details>"
    return _table(headings, rows, is_wide=True) + (evidence if reasons else "")


def charts(results: Sequence[Forecast | Estimate]) -> str:
    shown = results[:PANELS_PER_PAGE]
    rest = f"<p>These are the first {len(shown)} of {len(results):,} series. The table holds them all.</p>"
    return "".join(map(chart_html, describe(shown))) + (rest if len(shown) < len(results) else "")


def downloads(visit: Visit, stem: str, legend: str) -> str:
    return (
        "<form class='afa-downloads' method='post' action='download' target='_blank'>"
        f"<input type='hidden' name='key' value='{visit.key}'>"
        f"<button name='name' value='{stem}.csv'>Download the table (CSV)</button>"
        f"<button name='name' value='{stem}.html'>Download the chart</button></form><p class='afa-hint'>{legend}</p>"
    )


FORECAST_LEGEND = (
    "In the table, <b>predictions</b> is the median forecast. Eight readings in ten should fall between the columns "
    "<b>0.1</b> and <b>0.9</b>, which are the chart's blue band."
)
CLEANED_LEGEND = (
    "In the table, <b>smoothed</b> is the cleaned signal and <b>smoothed_std</b> its uncertainty. <b>filtered</b> is "
    "the same from earlier readings alone. <b>is_outlier</b> marks a reading far from what the others <b>expected</b>."
)


def scores(table: pd.DataFrame) -> str:
    parts = []
    for name, rows in table.groupby("target_name", sort=False):
        by_method = rows.set_index("method")
        cells = [
            [_METHODS[method], _number(row["mae"]), f"{row['coverage_80']:.0%}"] for method, row in by_method.iterrows()
        ]
        parts.append(f"<p><b>{_cell(name)}</b>: {_verdict(by_method['mae'])}</p>")
        parts.append(_table(["Method", "Average error", "Readings inside the band (80% is ideal)"], cells))
    return backtest_section(
        "<p class='afa-hint'>The same forecast was made from earlier points in your file, and compared with what "
        f"happened next.</p>{''.join(parts)}"
    )


def backtest_section(body: str) -> str:
    return f"<h3>Backtest: how well would it have done?</h3>{body}"


def outliers(table: pd.DataFrame, reading: Reading, most: int = 10) -> str:
    # Series have their own units, so each one's outliers are ranked by its usual error.
    columns, errors = reading.columns, (table["observed"] - table["expected"]).abs()
    series = [table[name] for name in (columns.id, "target_name") if name is not None]
    ranks = errors / errors.groupby(series, observed=True, dropna=False).transform("mean")
    found = table.loc[ranks[table["is_outlier"]].sort_values(ascending=False, kind="stable").index]
    rows = [
        [
            _label(row.get(columns.id), row["target_name"]),
            _time(row[columns.time]),
            f"{row['observed']:.10g}",
            _number(row["expected"]),
            _number(row["smoothed"]),
        ]
        for row in found.head(most).to_dict("records")
    ]
    if not rows:
        return "<h3>No unexpected readings</h3>"
    heading = count_of(len(found), "unexpected reading") + (f": the worst {most}" if len(found) > most else "")
    hint = "These lay far from what the readings before and after them lead one to expect."
    headings = ["Series", "Time", "Reading", "Expected", "Cleaned"]
    return f"<h3>{heading}</h3><p class='afa-hint'>{hint}</p>" + _table(headings, rows, is_wide=True)


def _verdict(errors: pd.Series) -> str:
    own, best_rule = errors[_MODEL], errors.drop([_MODEL, _BARE_MODEL], errors="ignore").min()
    if abs(own - best_rule) <= 0.02 * best_rule:
        return "the forecast did about as well as the best naive rule."
    if own < best_rule:
        return f"the forecast's error was {1 - own / best_rule:.0%} lower than the best naive rule's."
    return "a naive rule did better than the forecast, so treat the forecast with care."


def _table(header: Sequence[object], rows: Iterable[Sequence[object]], is_wide: bool = False) -> str:
    names = list(map(_cell, header))
    lines = (
        "".join(f"<td data-heading='{name}'>{_cell(value)}</td>" for name, value in zip(names, row, strict=True))
        for row in rows
    )
    head, body = "".join(f"<th>{name}</th>" for name in names), "".join(f"<tr>{line}</tr>" for line in lines)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f"<div class='afa-table {'afa-wide' * is_wide}'>{table}</div>"


def _cell(value: object) -> str:
    text = str(value)
    return escape(text if len(text) <= MAX_CELL else f"{text[:MAX_CELL]}…")


def _label(id: object, target: str) -> str:
    return target if id is None else f"{id}: {target}"


def _time(value: Any) -> str:
    """With the month in letters, so that a swap of day and month shows."""
    if not isinstance(value, str | pd.Timestamp):
        return "" if value is None else f"{value:.12g}"
    time = pd.Timestamp(value)
    clock = f" {time:%H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")
    return f"{time.day} {time.month_name()[:3]} {time.year}{clock}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else np.format_float_positional(value, 4, fractional=False, trim="-")
