"""The page's components, from top to bottom: the file, its result, and then the settings that refine it."""

from typing import Any

import gradio as gr

from afa_hf.app import limits
from afa_hf.app.controls import make_control
from afa_hf.app.holiday_names import calendar_list

TITLE = "Forecast, clean or check your measurements"
FORECAST, CLEANED, INCIDENTS = "forecast", "cleaned", "incidents"
_TABS = {FORECAST: "Forecast", CLEANED: "Clean signal", INCIDENTS: "Incidents"}
FINE_PRINT = (
    ("kind", "season", "aggregate"),
    ("step", "cleaning", "related"),
    ("date_order", "decimal", "sheet"),
    ("timezone", "time_format", "encoding"),
    ("missing_codes", "true_readings", "lower_bound", "upper_bound"),
)
_TAB_CONTROLS = {FORECAST: ("horizon", "totals", "holidays"), INCIDENTS: ("sensitivity",)}
_REPORT_OFFERS = """element.addEventListener("click", (event) => {
    const button = event.target.closest("[data-offer]");
    if (button) trigger("click", { offer: Number(button.dataset.offer) });
});"""


class Layout:
    """Make it inside a `gr.Blocks`."""

    def __init__(self, is_local: bool) -> None:
        self.controls: dict[str, gr.Dropdown | gr.Textbox] = {}
        self._file_chooser(is_local)
        self.status = _html(elem_id="status")

        self.tabs, self.results = {}, {}
        with gr.Column(visible=False) as self.answering, gr.Tabs() as self.tab_bar:
            for name, label in _TABS.items():
                with gr.Tab(label, id=name) as self.tabs[name]:
                    self._row(*_TAB_CONTROLS.get(name, ()))
                    self.results[name] = _html(elem_id=name)
                    if name == FORECAST:
                        self.backtest = _html(elem_id="backtest")

        with gr.Column(visible=False) as self.checking:
            self.reading = _html(elem_id="reading")
            self._row("time", "targets", "ids")
            self._row("covariates", "past_covariates")
            with gr.Accordion("More settings", open=False) as self.details:
                for names in FINE_PRINT:
                    self._row(*names)

    @property
    def outputs(self) -> list[gr.HTML]:
        """All that a change of a setting outdates."""
        return [*self.results.values(), self.backtest]

    @property
    def with_offers(self) -> list[gr.HTML]:
        return [self.status, self.reading, *self.results.values()]

    @property
    def changeable(self) -> list[Any]:
        sections = [self.answering, self.tab_bar, self.checking, self.details]
        return [self.upload, self.status, self.reading, *sections, *self.outputs, *self.controls.values()]

    def _file_chooser(self, is_local: bool) -> None:
        where = "stays on this computer" if is_local else "is sent to the computer that runs this page"
        _html(
            f"<h1>{TITLE}</h1><p class='afa-lead'>All it takes is a column of times and a column of numbers. "
            f"Gaps, uneven times and wild readings are fine.</p>{calendar_list()}"
        )
        with gr.Row(equal_height=True):
            self.upload = gr.File(show_label=False, height=110, scale=3, elem_id="upload")
            with gr.Column(scale=2, min_width=260):
                _html(
                    f"<p class='afa-hint'>Excel, CSV, ODS, Parquet or JSON, up to "
                    f"{limits.MAX_UPLOAD_BYTES // limits.MEGABYTE} MB. Your file {where}, and the app deletes its copy "
                    "when you close the page.</p>"
                    f"<p id='upload-message' class='afa-problem' role='alert' data-limit='{limits.MAX_UPLOAD_BYTES}' "
                    "hidden></p>"
                )
                self.example = gr.Button("No file at hand? Try the example", elem_id="example")

    def _row(self, *names: str) -> None:
        if names:
            with gr.Row():
                self.controls |= {name: make_control(name) for name in names}


def _html(value: str = "", elem_id: str | None = None) -> gr.HTML:
    script = _REPORT_OFFERS if elem_id else None
    return gr.HTML(value, elem_id=elem_id, elem_classes="afa", apply_default_css=False, js_on_load=script)
