"""The page's components, from top to bottom."""

from typing import Any

import gradio as gr

from afa_hf.app import limits
from afa_hf.app.controls import make_control

TITLE = "Forecast or clean your measurements"
FINE_PRINT = (
    ("date_order", "decimal", "sheet"),
    ("timezone", "time_format", "encoding"),
    ("missing_codes", "true_readings", "lower_bound", "upper_bound"),
)


class Layout:
    """Make it inside a `gr.Blocks`."""

    def __init__(self, is_local: bool) -> None:
        self.controls: dict[str, gr.Dropdown | gr.Textbox] = {}
        where = (
            "Your file stays on this computer" if is_local else "Your file is sent to the computer that runs this page"
        )
        _html(
            f"<h1>{TITLE}</h1><p class='afa-lead'>All it takes is a column of times and a column of numbers. "
            "Gaps, uneven times and wild readings are fine.</p>"
        )
        _step(1, "Choose a file")
        with gr.Row(equal_height=True):
            self.upload = gr.File(show_label=False, height=130, scale=3, elem_id="upload")
            with gr.Column(scale=2, min_width=260):
                _html(
                    f"<p class='afa-hint'>Excel, CSV, ODS, Parquet or JSON, up to "
                    f"{limits.MAX_UPLOAD_BYTES // limits.MEGABYTE} MB. {where}, and the app deletes its copy when you "
                    "close the page.</p>"
                )
                self.example = gr.Button("No file at hand? Try the example")
        _html(
            f"<p id='too-large' class='afa-problem' role='alert' data-limit='{limits.MAX_UPLOAD_BYTES}' hidden>"
            "This file is too large. Split it, zip it, or use the <code>afa</code> command, which takes far more.</p>"
        )

        with gr.Column(visible=False) as self.checking:
            _step(2, "Check how it was read")
            self.reading = _html(elem_id="reading")
            self._row("time", "targets", "ids")
            self._row("kind", "season", "aggregate")
            with gr.Accordion(
                "More settings: dates, decimals, sheet, missing values, limits", open=False
            ) as self.details:
                for names in FINE_PRINT:
                    self._row(*names)

        with gr.Column(visible=False) as self.asking:
            _step(3, "Get the result")
            with gr.Tab("Forecast"):
                self._row("horizon", "holidays", "step")
                self._row("covariates", "past_covariates", "cleaning")
                self.forecast = gr.Button("Make the forecast", variant="primary")
                self.forecast_result = _html(elem_id="forecast")
                self.backtest = _html(elem_id="backtest")
            with gr.Tab("Clean the signal"):
                _html("<p>Take out the noise, fill in empty cells, and mark the readings that do not fit.</p>")
                self.clean = gr.Button("Clean it", variant="primary")
                self.clean_result = _html(elem_id="cleaned")

    @property
    def results(self) -> list[gr.HTML]:
        return [self.forecast_result, self.backtest, self.clean_result]

    @property
    def changeable(self) -> list[Any]:
        sections = [self.checking, self.details, self.asking]
        return [self.upload, self.reading, *sections, *self.results, *self.controls.values()]

    def _row(self, *names: str) -> None:
        with gr.Row():
            self.controls |= {name: make_control(name) for name in names}


def _html(value: str = "", elem_id: str | None = None) -> gr.HTML:
    return gr.HTML(value, elem_id=elem_id, elem_classes="afa", apply_default_css=False, js_on_load=None)


def _step(number: int, title: str) -> None:
    _html(f"<h2 class='afa-step'><span>{number}</span>{title}</h2>")
