"""A Gradio component for each of the `Choices`."""

from typing import Any

import gradio as gr

from afa_hf.app.choices import COLUMN_CHOICES, KIND_NAMES, LABELS
from afa_hf.data.aggregation import AS_READINGS, WAYS

_DETECT = ("Detect", "")
_HINTS = {
    "time": "Or several, such as a date and an hour",
    "targets": "The columns to forecast or clean",
    "ids": "The column that tells shops or sensors apart, if any",
    "kind": "A meter's count is a running total",
    "season": "How often the pattern repeats, such as 1 week, or none",
    "aggregate": "For a row for each order or request",
    "date_order": "What 01/02/2025 means",
    "decimal": "How one and a half is written",
    "sheet": "Of a workbook",
    "timezone": "Such as Europe/Berlin or +01:00",
    "time_format": "Such as %d.%m.%y, unix, excel or number",
    "encoding": "Such as cp1252, if letters look wrong",
    "missing_codes": "Such as -999, n/a",
    "true_readings": "Numbers wrongly taken for such codes",
    "lower_bound": "Such as 0, or none",
    "upper_bound": "Such as 100, or none",
    "horizon": "Such as 3 days, 6 months or 24 steps",
    "step": "Such as 1 hour, if not the file's own",
    "covariates": "Those that help, such as a price, with future values in the last rows",
    "past_covariates": "Those that help, but stop where the measurements stop",
    "holidays": "Type a country, a region or a code like US-CA",
    "cleaning": "Spikes, stuck readings and short gaps",
    "totals": "Add the forecast up, as for sales or energy",
    "related": "Which series may inform each other",
    "sensitivity": "How readily an incident is reported",
}
_EMPTY_MEANS = {"horizon": "24 steps", "step": "The file's own", "holidays": "None", "true_readings": "None"}
_OPTIONS: dict[str, list[tuple[str, str]]] = {
    "kind": [_DETECT, *((name, kind) for kind, name in KIND_NAMES.items())],
    "date_order": [_DETECT, ("Day first: 1 February", "day"), ("Month first: 2 January", "month")],
    "decimal": [_DETECT, ("Point: 1.5", "."), ("Comma: 1,5", ",")],
    "aggregate": [_DETECT, *((f"By their {how}", how) for how in WAYS if how != AS_READINGS), ("None", AS_READINGS)],
    "sheet": [_DETECT],
    "cleaning": [("Clean where needed", ""), ("Always clean", "always"), ("Believe every reading", "never")],
    "totals": [("None: each step", ""), *((f"By {period}", f"1 {period}") for period in ("day", "week", "month"))],
    "related": [("The columns of one series", ""), ("All series", "all"), ("None", "none")],
    "sensitivity": [("Low: fewer incidents", "0.5"), ("Usual", ""), ("High: more incidents", "2")],
}


def make_control(name: str) -> gr.Dropdown | gr.Textbox:
    common: dict[str, Any] = {"label": LABELS[name], "info": _HINTS[name], "interactive": True, "min_width": 230}
    common["elem_id"] = f"control-{name}"
    if name in COLUMN_CHOICES:
        return gr.Dropdown([], value=[], multiselect=True, **common)
    if name in _OPTIONS:
        return gr.Dropdown(_OPTIONS[name], value="", filterable=False, **common)
    empty = _EMPTY_MEANS.get(name, "Detect")
    return gr.Textbox("", placeholder=empty, max_lines=1, max_length=500, elem_classes="afa-typed", **common)


def highlight_rule(name: str) -> str:
    """CSS that lights up a control while a problem names it."""
    look = "outline: 2px solid #d1495b; outline-offset: -3px;"
    return f"\nbody:has(.afa-problem [data-control={name}]) #control-{name} {{ {look} }}"


def page_value(choice: tuple[str, ...] | str | None) -> list[str] | str:
    return list(choice) if isinstance(choice, tuple) else choice or ""


def sheet_options(sheets: list[str]) -> list[tuple[str, str]]:
    return [_DETECT, *((name, name) for name in sheets)]
