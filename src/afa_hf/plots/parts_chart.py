"""Describe what a forecast is made of: each of its parts, around its level."""

from itertools import cycle

import numpy as np

from afa_hf.data.results import Forecast
from afa_hf.data.time.clocks import to_wall
from afa_hf.plots.chart import GREY, ORANGE, PALE_GREY, RED, Chart, Line, Mark, title_of
from afa_hf.plots.forecast_chart import curve

COLOURS = ("#2a9d8f", "#7b4fb3", ORANGE, RED, "#6b8e23", "#c25ba6", "#8c564b", "#17becf")


def parts_chart(forecast: Forecast) -> Chart:
    """The level itself lies on the forecast's own chart."""
    series, parts = forecast.series, dict(forecast.parts)
    x = to_wall(forecast.instants, series.zone)
    del parts["level"]
    marks: list[Mark] = [
        Line(x, np.zeros(len(x)), "", PALE_GREY),
        curve(Line(x, parts.pop("rest"), "rest", GREY, 1, "dotted")),
    ]
    # The series of a table have the same parts, and so the same colours.
    for (name, part), colour in zip(parts.items(), cycle(COLOURS)):
        if part.any():
            marks.append(curve(Line(x, part, title_of(None, name.replace("_", ": ", 1)), colour, 1.4)))
    return Chart(f"{title_of(series.id, series.name)}: what is added to the level", marks, (x[0], x[-1]), series.zone)
