"""What the page does when a visitor acts. Each handler returns the components that change."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gradio as gr
import pandas as pd

from afa_hf.app import example, limits, tasks, views
from afa_hf.app.choices import COLUMN_CHOICES, Choices
from afa_hf.app.controls import page_value, sheet_options
from afa_hf.app.layout import FINE_PRINT, TITLE, Layout
from afa_hf.app.visits import GONE, Visit, Visits
from afa_hf.app.wording import controls_named
from afa_hf.data.columns import Columns
from afa_hf.data.notes import Message, collect_notes, logger
from afa_hf.data.reading.preview import sheet_names, unparsed_table
from afa_hf.data.reading.time_columns import find_time_columns
from afa_hf.data.writing import write_table
from afa_hf.errors import InputError
from afa_hf.plots import save_plot

Updates = dict[Any, Any]
_FORECAST_ONLY = ("horizon", "step", "holidays", "cleaning")
_BRING_INTO_VIEW = """() => { setTimeout(() => document.querySelector("#%s :is(figure, p)")?.scrollIntoView(
    { behavior: "smooth", block: "nearest" }), 100); }"""


@dataclass
class Outcome:
    notes: list[Message] = field(default_factory=list)
    problem: str | None = None


@contextmanager
def attempt() -> Iterator[Outcome]:
    """Collect this visitor's notes, and end any failure with words for it."""
    outcome = Outcome()
    try:
        with collect_notes() as outcome.notes:
            yield outcome
    except (InputError, FloatingPointError) as error:
        outcome.problem = error.message if isinstance(error, InputError) else str(error)
    except FileNotFoundError:  # the visit ended while its request ran
        outcome.problem = GONE
    except MemoryError:
        outcome.problem = "There is not enough memory. Try fewer series or rows at a time."
    except Exception:
        logger.exception("The app failed on a visitor's request.")
        outcome.problem = "This is a fault in the app. Please report it, with what its terminal or log shows."


class Page:
    def __init__(self, visits: Visits, is_local: bool) -> None:
        self.visits = visits
        with gr.Blocks(title=TITLE, analytics_enabled=False) as self.blocks:
            self.ui = ui = Layout(is_local)
            controls = list(ui.controls.values())
            edits = [
                event
                for name, control in ui.controls.items()
                if name not in _FORECAST_ONLY
                for event in ([control.input] if isinstance(control, gr.Dropdown) else [control.submit, control.blur])
            ]
            self._on([ui.upload.upload], self.open_upload, [ui.upload])
            self._on([ui.example.click], self.open_example, [])
            self._on(edits, self.read_again, controls)
            self._on([ui.forecast.click], self.forecast, controls)
            self._on([ui.clean.click], self.clean, controls)
            for result in (ui.forecast_result, ui.clean_result):
                result.change(None, js=_BRING_INTO_VIEW % result.elem_id)
            self.blocks.unload(self.leave)
        self.blocks.queue(max_size=2 * limits.MAX_VISITS)
        self.blocks.state_session_capacity = 2 * limits.MAX_VISITS

    def _on(self, events: list[Any], handler: Callable, inputs: list[Any]) -> None:
        # One queue keeps a visitor's events in order. Gradio's own checks would quote names in a toast, as HTML.
        gr.on(
            events,
            handler,
            inputs,
            self.ui.changeable,
            preprocess=False,
            concurrency_id="work",
            trigger_mode="always_last",
            show_progress="hidden",
            api_visibility="private",
        )

    def open_upload(self, request: gr.Request, upload: dict[str, Any]) -> Iterator[Updates]:
        yield self._blank() | {self.ui.reading: views.working("Reading the file…")}
        with attempt() as outcome:
            path = Path(upload["path"])
            visit = self.visits.receive(request.session_hash, path, upload.get("orig_name") or path.name)
        yield {self.ui.reading: views.problem(outcome.problem)} if outcome.problem else self._read(visit, Choices())

    def open_example(self, request: gr.Request) -> Iterator[Updates]:
        yield self._blank() | {self.ui.reading: views.working("Reading the example…")}
        visit = self.visits.begin(request.session_hash, example.NAME)
        example.example_table().to_csv(visit.source, index=False)
        yield self._read(visit, example.CHOICES, shown=Choices())

    def read_again(self, request: gr.Request, *values: Any) -> Updates:
        choices = self._choices(values)
        with attempt() as outcome:
            visit = self.visits.of(request.session_hash)
        if outcome.problem:
            return {self.ui.reading: views.problem(outcome.problem)}
        if _for_reading(choices) == visit.last_read:  # the pointer only passed through a box
            return gr.skip()
        return dict.fromkeys(self.ui.results, "") | self._read(visit, choices)

    def forecast(self, request: gr.Request, *values: Any) -> Iterator[Updates]:
        ui = self.ui
        yield {ui.forecast_result: views.working("Forecasting…"), ui.backtest: ""}
        with attempt() as outcome:
            visit = self.visits.of(request.session_hash)
            reading = self._read_quietly(visit, self._choices(values))
            table, forecasts = tasks.forecast(reading)
            result = self._offer(visit, "forecast", table, forecasts, views.FORECAST_LEGEND)
        if outcome.problem:
            yield {ui.forecast_result: views.problem(outcome.problem)}
            return
        said = outcome.notes
        yield {
            ui.forecast_result: result + self._new_notes(visit, said),
            ui.backtest: views.backtest_section(views.working("Forecasting from earlier points in the file…")),
        }
        with attempt() as outcome:
            scores = views.scores(tasks.score(reading))
        if outcome.problem:
            scores = views.backtest_section(views.problem(outcome.problem))
        yield {ui.backtest: scores + self._new_notes(visit, [note for note in outcome.notes if note not in said])}

    def clean(self, request: gr.Request, *values: Any) -> Iterator[Updates]:
        yield {self.ui.clean_result: views.working("Cleaning…")}
        with attempt() as outcome:
            visit = self.visits.of(request.session_hash)
            reading = self._read_quietly(visit, self._choices(values).with_one_role_each().without_forecast())
            table, estimates = tasks.clean(reading)
            result = self._offer(visit, "cleaned", table, estimates, views.CLEANED_LEGEND)
            result += self._new_notes(visit, outcome.notes) + views.outliers(table, reading)
        yield {self.ui.clean_result: views.problem(outcome.problem) if outcome.problem else result}

    def leave(self, request: gr.Request) -> None:
        self.visits.end(request.session_hash)

    def _choices(self, values: tuple[Any, ...]) -> Choices:
        return Choices.from_page(dict(zip(self.ui.controls, values, strict=True)))

    def _blank(self) -> Updates:
        """The page as it is before a file is read. The drop zone is emptied, ready for the next file."""
        ui = self.ui
        updates: Updates = {control: page_value(getattr(Choices(), name)) for name, control in ui.controls.items()}
        sections = {ui.checking: gr.update(visible=True), ui.asking: gr.update(visible=False)}
        return updates | sections | dict.fromkeys(ui.results, "") | {ui.upload: None}

    def _read(self, visit: Visit, choices: Choices, shown: Choices | None = None) -> Updates:
        """Read the file, and bring the controls from what they have `shown` to what was found."""
        ui, shown = self.ui, shown or choices
        sheets, cells, found = [], pd.DataFrame(), ""
        with attempt() as outcome:
            data = tasks.unpack(visit.source)
            sheets = sheet_names(data)
            cells = unparsed_table(data, encoding=choices.encoding, sheet=choices.sheet)
            if (possible := choices.among(cells.columns)) != choices:  # another sheet or encoding has other columns
                choices, visit.has_columns_filled_in = possible, False
            reading = tasks.read(visit.source, _for_reading(choices))
            found, choices = views.series_found(reading), choices.with_one_role_each()
            # Only once, or a list could never be emptied on the way to another choice.
            if not visit.has_columns_filled_in:
                choices, visit.has_columns_filled_in = _filled_in(choices, reading.columns, cells), True
        visit.last_read, visit.notes_shown = _for_reading(choices), outcome.notes

        properties: dict[str, dict[str, Any]] = {name: {"choices": list(cells.columns)} for name in COLUMN_CHOICES}
        properties["sheet"] = {"choices": sheet_options(sheets)}
        for name in ui.controls:
            if getattr(choices, name) != getattr(shown, name):
                properties.setdefault(name, {})["value"] = page_value(getattr(choices, name))
        updates: Updates = {ui.controls[name]: gr.update(**changes) for name, changes in properties.items()}

        urgent = [outcome.problem or "", *(text for level, text in outcome.notes if level >= logging.WARNING)]
        if len(sheets) > 1 or any(controls_named(text) & set(names) for text in urgent for names in FINE_PRINT):
            updates[ui.details] = gr.update(open=True)
        report = views.file_name(visit) + (views.problem(outcome.problem) if outcome.problem else found)
        report += views.notes(outcome.notes) + ("" if cells.empty else views.first_rows(cells, bool(outcome.problem)))
        # A covariate may be the cause of the problem, so its control must stay in reach.
        can_go_on = not outcome.problem or bool(choices.covariates or choices.past_covariates)
        return updates | {ui.reading: report, ui.asking: gr.update(visible=can_go_on)}

    def _read_quietly(self, visit: Visit, choices: Choices) -> tasks.Reading:
        """The notes of reading are on the page already."""
        with collect_notes():
            return tasks.read(visit.source, choices)

    def _new_notes(self, visit: Visit, notes: list[Message]) -> str:
        return views.notes(note for note in notes if note not in visit.notes_shown)

    def _offer(self, visit: Visit, stem: str, table: pd.DataFrame, results: Any, legend: str) -> str:
        """Write the downloads, and return the charts with the buttons for them."""
        write_table(table, visit.results / f"{stem}.csv")
        with collect_notes():  # about how many charts the file holds
            save_plot(results, visit.results / f"{stem}.html")
        return views.charts(results) + views.downloads(visit, stem, legend)


def _filled_in(choices: Choices, found: Columns, cells: pd.DataFrame) -> Choices:
    time = choices.time or ((found.time,) if found.time in cells else tuple(find_time_columns(cells)))
    return replace(
        choices, time=time, targets=found.targets, ids=choices.ids or (() if found.id is None else (found.id,))
    )


def _for_reading(choices: Choices) -> Choices:
    return replace(choices, horizon=None, step=None, holidays=None)
