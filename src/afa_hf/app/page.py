"""What the page does when a visitor acts. Each handler yields the components that change."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import gradio as gr
import pandas as pd

from afa_hf.app import example, limits, sections, tasks, views
from afa_hf.app.attempts import attempt
from afa_hf.app.choices import COLUMN_CHOICES, Choices
from afa_hf.app.controls import page_value, sheet_options
from afa_hf.app.layout import CLEANED, FINE_PRINT, FORECAST, INCIDENTS, TITLE, Layout
from afa_hf.app.visits import Visit, Visits
from afa_hf.app.wording import as_html, controls_named
from afa_hf.data.columns import Columns
from afa_hf.data.reading.preview import sheet_names, unparsed_table
from afa_hf.data.reading.time_columns import find_time_columns

Updates = dict[Any, Any]
_SECTIONS = {
    FORECAST: ("Forecasting…", sections.forecast),
    CLEANED: ("Cleaning…", sections.cleaned),
    INCIDENTS: ("Going through the readings in order…", sections.incidents),
}


class Page:
    def __init__(self, visits: Visits, is_local: bool) -> None:
        self.visits = visits
        with gr.Blocks(title=TITLE, analytics_enabled=False) as self.blocks:
            self.ui = ui = Layout(is_local)
            controls = list(ui.controls.values())
            edits = [
                event
                for control in controls
                for event in ([control.input] if isinstance(control, gr.Dropdown) else [control.submit, control.blur])
            ]
            self._on([ui.upload.upload], self.open_upload, [ui.upload])
            self._on([ui.example.click], self.open_example, [])
            self._on(edits, self.refresh, controls)
            self._on([part.click for part in ui.with_offers], self.accept, controls)
            self._on([tab.select for tab in ui.tabs.values()], self.open_tab, [])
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
        yield self._blank()
        with attempt() as outcome:
            path = Path(upload["path"])
            visit = self.visits.receive(request.session_hash, path, upload.get("orig_name") or path.name)
        if outcome.problem:
            yield {self.ui.status: views.problem(outcome.problem)}
        else:
            yield from self._show(visit, Choices(), Choices())

    def open_example(self, request: gr.Request) -> Iterator[Updates]:
        yield self._blank()
        visit = self.visits.begin(request.session_hash, example.NAME)
        example.example_table().to_csv(visit.source, index=False)
        yield from self._show(visit, example.CHOICES, Choices())

    def refresh(self, request: gr.Request, *values: Any) -> Iterator[Updates]:
        yield from self._act(request, values, lambda visit, choices: choices)

    def accept(self, request: gr.Request, event: gr.EventData, *values: Any) -> Iterator[Updates]:
        """A button that overrules a guess. The page sends only its number."""
        yield from self._act(request, values, lambda visit, choices: replace(choices, **visit.offered(event.offer)))

    def open_tab(self, request: gr.Request, event: gr.EventData) -> Iterator[Updates]:
        """Gradio also calls this when the tabs first appear, before the controls have been filled in."""
        with attempt() as outcome:
            visit = self.visits.of(request.session_hash)
            visit.tab = next(name for name, tab in self.ui.tabs.items() if tab is event.target)
        if outcome.problem:
            yield dict.fromkeys(self.ui.results.values(), views.problem(outcome.problem))
        else:
            yield from [gr.skip()] if visit.tab in visit.answered else self._show(visit, visit.choices, visit.choices)

    def _act(
        self, request: gr.Request, values: tuple[Any, ...], change: Callable[[Visit, Choices], Choices]
    ) -> Iterator[Updates]:
        with attempt() as outcome:
            visit = self.visits.of(request.session_hash)
            on_page = Choices.from_page(dict(zip(self.ui.controls, values, strict=True)))
            choices = change(visit, replace(on_page, overrides=visit.choices.overrides))
        if outcome.problem:
            yield dict.fromkeys(self.ui.outputs, "") | {self.ui.status: views.problem(outcome.problem)}
        elif choices == visit.choices and visit.tab in visit.answered:  # the pointer only passed through a box
            yield gr.skip()
        else:
            yield from self._show(visit, choices.after(visit.choices), on_page)

    def _blank(self) -> Updates:
        """The page as it is before a file is read. The drop zone is emptied, ready for the next file."""
        ui = self.ui
        updates: Updates = {control: page_value(getattr(Choices(), name)) for name, control in ui.controls.items()}
        hidden = {section: gr.update(visible=False) for section in (ui.answering, ui.checking)}
        emptied = dict.fromkeys([*ui.outputs, ui.status, ui.reading], "")
        return updates | hidden | emptied | {ui.upload: None, ui.tab_bar: gr.update(selected=FORECAST)}

    def _show(self, visit: Visit, choices: Choices, on_page: Choices) -> Iterator[Updates]:
        """Read the file, and answer the open tab's question. No result outlives the settings that made it."""
        ui, (doing, section) = self.ui, _SECTIONS[visit.tab]
        updates: Updates = {}
        if choices != visit.choices:
            visit.forget_results()
            updates = dict.fromkeys(ui.outputs, "")
        if not visit.has_columns_filled_in:
            updates[ui.status] = views.file_name(visit) + views.working("Reading the file…")
        yield updates | {ui.results[visit.tab]: views.working(doing)}

        reading, updates = self._read(visit, choices, on_page)
        visit.answered.add(visit.tab)
        if reading is None:
            yield updates | {ui.results[visit.tab]: ""}
            return
        yield updates
        with attempt() as outcome:
            shown = section(visit, reading, outcome.notes)
        if outcome.problem:
            yield {ui.results[visit.tab]: sections.problem(visit, outcome.problem)} | self._reveal(outcome.problem)
            return
        yield {ui.results[visit.tab]: views.result(shown, visit.choices)}
        if visit.tab == FORECAST:
            yield from self._backtest(visit, reading)

    def _backtest(self, visit: Visit, reading: tasks.Reading) -> Iterator[Updates]:
        heading = "<h3>How well would it have done?</h3>"
        yield {self.ui.backtest: heading + views.working("Forecasting from earlier points in the file…")}
        with attempt() as outcome:
            shown = sections.backtest(visit, reading, outcome.notes)
        if outcome.problem:
            shown = f"<p>{as_html(outcome.problem)}</p>"
        yield {self.ui.backtest: views.result(heading + shown, visit.choices)}

    def _read(self, visit: Visit, choices: Choices, on_page: Choices) -> tuple[tasks.Reading | None, Updates]:
        """Read the file, and bring the controls from what is `on_page` to what was found."""
        ui, reading = self.ui, None
        sheets, cells = [], pd.DataFrame()
        with attempt() as outcome:
            data = tasks.unpack(visit.source)
            sheets = sheet_names(data)
            cells = unparsed_table(data, encoding=choices.encoding, sheet=choices.sheet)
            if (possible := choices.among(cells.columns)) != choices:  # another sheet or encoding has other columns
                choices, visit.has_columns_filled_in = possible, False
            reading, choices = tasks.read(visit.source, choices), choices.with_one_role_each()
            # Only once, or a list could never be emptied on the way to another choice.
            if not visit.has_columns_filled_in:
                choices, visit.has_columns_filled_in = _filled_in(choices, reading.columns, cells), True
        visit.choices, visit.notes_shown = choices, list(outcome.notes)

        properties: dict[str, dict[str, Any]] = {name: {"choices": list(cells.columns)} for name in COLUMN_CHOICES}
        properties["sheet"] = {"choices": sheet_options(sheets)}
        for name in ui.controls:
            if getattr(choices, name) != getattr(on_page, name):
                properties.setdefault(name, {})["value"] = page_value(getattr(choices, name))
        updates: Updates = {ui.controls[name]: gr.update(**changes) for name, changes in properties.items()}

        warnings = [note for note in outcome.notes if note[0] >= logging.WARNING]
        updates |= self._reveal(outcome.problem, is_needed=len(sheets) > 1)
        updates[ui.status] = views.file_name(visit) + sections.doubts(visit, reading, outcome.problem, warnings)
        others = [note for note in outcome.notes if note not in warnings]
        updates[ui.reading] = sections.how_it_was_read(visit, reading, cells, others)
        return reading, updates | {ui.checking: gr.update(visible=True), ui.answering: gr.update(visible=bool(reading))}

    def _reveal(self, problem: str | None, is_needed: bool = False) -> Updates:
        """Open the fine print if a problem names a setting in it."""
        is_needed = is_needed or any(controls_named(problem or "") & set(names) for names in FINE_PRINT)
        return {self.ui.details: gr.update(open=True)} if is_needed else {}


def _filled_in(choices: Choices, found: Columns, cells: pd.DataFrame) -> Choices:
    time = choices.time or ((found.time,) if found.time in cells else tuple(find_time_columns(cells)))
    ids = choices.ids or ((found.id,) if found.id is not None and found.id in cells else ())
    return replace(choices, time=time, targets=tuple(name for name in found.targets if name in cells), ids=ids)
