"""Results as pieces of HTML. Every name from a file reaches the page through `escape`, and none through Markdown."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.app.choices import KIND_NAMES, LABELS, Choices
from afa_hf.app.guesses import Guess, Offer
from afa_hf.app.outages import Outage
from afa_hf.app.tasks import Reading
from afa_hf.app.visits import Visit
from afa_hf.app.wording import as_html
from afa_hf.data.notes import Message, in_series
from afa_hf.data.quantities.kinds import LEVEL
from afa_hf.data.results import Estimate, Forecast
from afa_hf.data.series_notes import summarize
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import count_of
from afa_hf.evaluation.cases import MODEL, RULES
from afa_hf.evaluation.verdict import rule_name
from afa_hf.plots import PANELS_PER_PAGE, describe
from afa_hf.plots.incident_chart import WatchedSensor
from afa_hf.plots.interactive import chart_html
from afa_hf.plots.parts_chart import parts_chart

MAX_CELL, MAX_COLUMNS, FIRST_ROWS, MAX_LISTED = 80, 30, 5, 2000


class Sentence(str):
    """A table's cell that is shown whole, however long."""


def problem(message: str, buttons: str = "") -> str:
    return f"<p class='afa-problem' role='alert'>{as_html(message)}{buttons}</p>"


def working(text: str) -> str:
    return f"<p class='afa-working' role='status'>{text}</p>"


def hint(html: str) -> str:
    return f"<p class='afa-hint'>{html}</p>"


def folded(summary: str, html: str, is_open: bool = False) -> str:
    return f"<details {'open' * is_open}><summary>{summary}</summary>{html}</details>"


def result(html: str, choices: Choices) -> str:
    """With the typed settings that made it, so that the page can mark it at the first key that changes one."""
    typed = {name: value or "" for name in LABELS if not isinstance(value := getattr(choices, name), tuple)}
    return f"<div class='afa-result' data-settings=\"{escape(json.dumps(typed))}\">{html}</div>"


def offers(visit: Visit, offered: Iterable[Offer]) -> str:
    return "".join(
        f" <button class='afa-offer' data-offer='{visit.offer(changes)}'>{escape(label)}</button>"
        for label, changes in offered
    )


def notes(buttons: Mapping[Message, str]) -> str:
    """The warnings first."""
    ordered = sorted(buttons, key=lambda message: -message[0])
    return _list(
        ("afa-warning" * (level >= logging.WARNING), as_html(text) + buttons[level, text]) for level, text in ordered
    )


def guesses(visit: Visit, made: Iterable[Guess], look: str = "") -> str:
    return _list((look, as_html(guess.text) + offers(visit, guess.offers)) for guess in made)


def file_name(visit: Visit) -> str:
    return f"<p class='afa-file' data-visit='{visit.key}'>{_cell(visit.name)}</p>"


def first_rows(cells: pd.DataFrame, is_open: bool) -> str:
    shown = cells.iloc[:FIRST_ROWS, :MAX_COLUMNS].astype(object)
    table = _table(list(shown.columns), shown.where(shown.notna(), "").to_numpy().tolist(), is_wide=False)
    return folded("The first rows, as written in the file", table, is_open)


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
    return _table(["Series", "Readings", "From", "To", "Last value", "Usual step", "Season", "Kind"], rows)


def outages(found: Sequence[Outage]) -> str:
    group, instants = max(found, key=lambda outage: len(outage.instants))
    first, last = map(_time, to_timestamps(instants[[0, -1]], group.targets[0].zone))
    when = f"at {first}" if first == last else f"from {first} to {last}"
    which = "There are no rows" if len(found) == 1 else f"There are {len(found):,} gaps with no rows. The longest is"
    return f"<p>{which} {when}{escape(in_series(group.id))}. <b>Clean signal</b> fills such gaps in.</p>"


def charts(results: Sequence[Forecast | Estimate | WatchedSensor]) -> str:
    shown = results[:PANELS_PER_PAGE]
    rest = f"<p>These are the first {len(shown)} of {len(results):,} series. The table holds them all.</p>"
    return "".join(map(chart_html, describe(shown))) + (rest if len(shown) < len(results) else "")


def parts(forecasts: Sequence[Forecast]) -> str:
    varied = [one for one in forecasts[:PANELS_PER_PAGE] if any(map(np.any, list(one.parts.values())[1:]))]
    return "".join(chart_html(parts_chart(one)) for one in varied) or "<p>This forecast is its level alone.</p>"


def verdict(target: str, words: str) -> str:
    return f"<p><b>{_cell(target)}</b>: {escape(words)}</p>"


def scores(table: pd.DataFrame) -> str:
    """From a backtest's scores by series, since one mean would hide the small series behind the large."""
    keys, rows = list(table.columns[: table.columns.get_loc("method")]), []
    for key, own in table.groupby(keys, sort=False, observed=True, dropna=False):
        model, rules = own[own["method"] == MODEL].iloc[0], own[own["method"].isin(RULES)]
        best = rules.loc[rules["mae"].idxmin()]
        rule = f"{_number(best['mae'])}, by {rule_name(best['method'], best['season'])}"
        rows.append([": ".join(map(str, key)), _number(model["mae"]), rule, f"{model['coverage_80']:.0%}"])
    return _table(["Series", "Average error", "That of the best naive rule", "Inside the band (80% is ideal)"], rows)


def outliers(table: pd.DataFrame, reading: Reading) -> str:
    found, (*ids, time) = table[table["is_outlier"]], reading.keys
    if found.empty:
        return "<h3>No unexpected readings</h3>"
    rows = [
        [
            ": ".join(str(row[name]) for name in (*ids, "target_name")),
            _time(row[time]),
            *(f"{row[name]:.15g}" for name in ("observed", "expected", "smoothed")),
        ]
        for row in found.head(MAX_LISTED).to_dict("records")
    ]
    rest = f" These are the first {MAX_LISTED:,}, and the download marks them all." * (len(found) > MAX_LISTED)
    return (
        f"<h3>{count_of(len(found), 'unexpected reading')}</h3>"
        + hint(f"These lay far from what the readings before and after them lead one to expect.{rest}")
        + _table(["Series", "Time", "Reading", "Expected", "Cleaned"], rows)
    )


def incidents(table: pd.DataFrame) -> str:
    if table.empty:
        return "<h3>No incidents</h3>"
    names = table.columns[: table.columns.get_loc("kind")]
    rows = [
        [
            ": ".join(str(row[name]) for name in names),
            row["kind"],
            _time(row["start"]),
            "still going" if pd.isna(row["end"]) else _time(row["end"]),
            Sentence(row["description"]),
        ]
        for row in table.head(MAX_LISTED).to_dict("records")
    ]
    rest = hint(f"These are the first {MAX_LISTED:,}, and the download holds them all.") * (len(table) > MAX_LISTED)
    header = ["Series", "Kind", "From", "To", "What happened"]
    return f"<h3>{count_of(len(table), 'incident')}</h3>{rest}{_table(header, rows)}"


def _list(items: Iterable[tuple[str, str]]) -> str:
    lines = "".join(f"<li class='{look}'>{html}</li>" for look, html in items)
    return f"<ul class='afa-notes'>{lines}</ul>" if lines else ""


def _table(header: Sequence[object], rows: Iterable[Sequence[object]], is_wide: bool = True) -> str:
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
    return escape(text if len(text) <= MAX_CELL or isinstance(value, Sentence) else f"{text[:MAX_CELL]}…")


def _label(id: object, target: str) -> str:
    return target if id is None else f"{id}: {target}"


def _time(value: Any) -> str:
    """With the month in letters, so that a swap of day and month shows, and with every digit that is not zero."""
    if not isinstance(value, str | pd.Timestamp):
        return "" if value is None else f"{value:.15g}"
    time = pd.Timestamp(value)
    clock = f" {time:%H:%M:%S.%f}".rstrip("0").removesuffix(".").removesuffix(":00").removesuffix(" 00:00")
    return f"{time.day} {time.month_name()[:3]} {time.year}{clock}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else np.format_float_positional(value, 4, fractional=False, trim="-")
