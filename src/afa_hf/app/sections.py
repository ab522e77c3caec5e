"""The sections of the page as HTML. Those with a result do its work, and write its downloads."""

from collections.abc import Iterable
from dataclasses import replace
from html import escape

import pandas as pd

from afa_hf.app import downloads, guesses, tasks, views
from afa_hf.app.holiday_names import calendar_label
from afa_hf.app.outages import Outage
from afa_hf.app.tasks import Reading
from afa_hf.app.visits import Visit
from afa_hf.data.notes import Message
from afa_hf.evaluation.report import report_html, save_report
from afa_hf.evaluation.verdict import judge
from afa_hf.plots.incident_chart import watched_sensors

_FORECAST_LEGEND = (
    "In the table, <b>predictions</b> is the middle of the forecast. Eight {} in ten should fall between the columns "
    "<b>0.1</b> and <b>0.9</b>, which are the chart's blue band."
)
_BACKTEST_METHOD = (
    "Forecasts with these settings were made from earlier points in your file, and compared with what happened next."
)
_CLEANED_LEGEND = (
    "In the table, <b>smoothed</b> is the cleaned signal and <b>smoothed_std</b> its uncertainty. <b>filtered</b> is "
    "the same from earlier readings alone. <b>is_outlier</b> marks a reading far from what the others <b>expected</b>."
)
_PARTS_LEGEND = (
    "The forecast is a slowly moving level plus these parts. They describe the forecast, and do not prove a cause."
)
_INCIDENTS_METHOD = (
    "Each reading was judged by the earlier ones alone, as if it had just arrived, so a series' first readings only "
    "teach what is normal. The command <code>afa watch</code> does the same while a file grows."
)


def doubts(visit: Visit, reading: Reading | None, failure: str | None, warnings: list[Message]) -> str:
    """What may make every result wrong stands above them."""
    offers = views.guesses(visit, guesses.known_ahead(reading), "afa-warning") if reading else ""
    return (problem(visit, failure) if failure else "") + _notes(visit, warnings) + offers


def problem(visit: Visit, text: str) -> str:
    return views.problem(text, views.offers(visit, guesses.offers_in(text, visit.choices)))


def how_it_was_read(visit: Visit, reading: Reading | None, cells: pd.DataFrame, notes: list[Message]) -> str:
    parts = ["<h2>How your file was read</h2>"]
    if reading:
        parts += [
            views.series_found(reading),
            _outages(reading.outages),
            views.guesses(visit, guesses.guesses(reading)),
        ]
    return "".join([*parts, _notes(visit, notes), "" if cells.empty else views.first_rows(cells, not reading)])


def forecast(visit: Visit, reading: Reading, notes: list[Message]) -> str:
    explained, choices = tasks.forecast(reading), reading.choices
    result = replace(explained, forecasts=[replace(one, parts={}) for one in explained.forecasts])
    table = result.to_frame()
    table = downloads.rounded(table, table["0.9"] - table["0.1"], reading.keys)
    files = downloads.save_table(visit, "forecast", table) | downloads.save_charts(visit, "forecast", result.forecasts)
    calendar = (
        f"<p>With the public holidays of <b>{escape(calendar_label(choices.calendar))}</b>.</p>"
        if choices.calendar
        else ""
    )
    legend = views.hint(_FORECAST_LEGEND.format("totals" if choices.totals else "readings"))
    return (
        calendar
        + views.charts(result.forecasts)
        + _new_notes(visit, notes)
        + downloads.buttons(visit, files)
        + legend
        + views.folded("What explains this forecast", views.hint(_PARTS_LEGEND) + views.parts(explained.forecasts))
    )


def backtest(visit: Visit, reading: Reading, notes: list[Message]) -> str:
    result = tasks.backtest(reading)
    save_report(result, visit.results / "backtest.html")
    verdicts = (views.verdict(name, str(judge(result, rows))) for name, rows in result.rows_by_target().items())
    return (
        views.hint(_BACKTEST_METHOD)
        + "".join(verdicts)
        + views.scores(result.scores("series"))
        + _new_notes(visit, notes)
        + views.folded("The full report, with past forecasts over what happened", report_html(result))
        + downloads.buttons(visit, {"backtest.html": "Download the report"})
    )


def cleaned(visit: Visit, reading: Reading, notes: list[Message]) -> str:
    table, estimates = tasks.clean(reading)
    table = downloads.rounded(table, table["smoothed_std"], reading.keys)
    files = downloads.save_table(visit, "cleaned", table) | downloads.save_charts(visit, "cleaned", estimates)
    steps = sum(len(outage.instants) for outage in reading.outages or ())
    filled = f"<p>The file has no rows for {steps:,} of its steps. They are filled in.</p>" if steps else ""
    return (
        views.charts(estimates)
        + filled
        + _new_notes(visit, notes)
        + downloads.buttons(visit, files)
        + views.hint(_CLEANED_LEGEND)
        + views.outliers(table, reading)
    )


def incidents(visit: Visit, reading: Reading, notes: list[Message]) -> str:
    update = tasks.watch(reading)
    sensors, found = watched_sensors(update.readings, update.incidents), update.incidents.round({"severity": 2})
    files = downloads.save_table(visit, "incidents", found) | downloads.save_charts(visit, "incidents", sensors)
    return (
        views.charts(sensors)
        + views.incidents(found)
        + _new_notes(visit, notes)
        + downloads.buttons(visit, files)
        + views.hint(_INCIDENTS_METHOD)
    )


def _outages(outages: list[Outage] | None) -> str:
    if outages is None:
        return "<p>The file lacks rows for more steps than this page can fill in.</p>"
    return views.outages(outages) if outages else ""


def _new_notes(visit: Visit, notes: list[Message]) -> str:
    new = [note for note in notes if note not in visit.notes_shown]
    visit.notes_shown += new
    return _notes(visit, new)


def _notes(visit: Visit, notes: Iterable[Message]) -> str:
    return views.notes({note: views.offers(visit, guesses.offers_in(note[1], visit.choices)) for note in notes})
