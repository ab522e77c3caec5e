"""The files that a visitor can take away, and the buttons for them."""

import codecs
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from afa_hf.app.visits import Visit
from afa_hf.data.notes import collect_notes
from afa_hf.data.results import Estimate, Forecast
from afa_hf.data.writing import write_table
from afa_hf.plots import MAX_PAGES, PANELS_PER_PAGE, save_plot
from afa_hf.plots.incident_chart import WatchedSensor


def save_table(visit: Visit, stem: str, table: pd.DataFrame) -> dict[str, str]:
    """Returns the button's label by the file's name."""
    write_table(table, path := visit.results / f"{stem}.csv")
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())  # without it, Excel garbles "München"
    return {path.name: "Download the table (CSV)"}


def save_charts(visit: Visit, stem: str, results: Sequence[Forecast | Estimate | WatchedSensor]) -> dict[str, str]:
    with collect_notes():  # the button says how many charts the file holds
        save_plot(results, visit.results / f"{stem}.html")
    most = PANELS_PER_PAGE * MAX_PAGES[".html"]
    some = f"s of the first {most} of {len(results):,} series" if len(results) > most else "s" * (len(results) > 1)
    return {f"{stem}.html": f"Download the chart{some}"}


def buttons(visit: Visit, labels: Mapping[str, str]) -> str:
    each = "".join(f"<button name='name' value='{name}'>{escape(label)}</button>" for name, label in labels.items())
    return (
        "<form class='afa-downloads' method='post' action='download' target='_blank'>"
        f"<input type='hidden' name='key' value='{visit.key}'>{each}</form>"
    )


def rounded(table: pd.DataFrame, uncertainty: pd.Series, keys: Sequence[str]) -> pd.DataFrame:
    """Each series to a thousandth of its usual `uncertainty` or finer. The `keys` and the readings stay as they are."""
    groups = [table[name] for name in keys[:-1]] + [table["target_name"]]
    usual = uncertainty.where(uncertainty > 0).groupby(groups, observed=True, dropna=False).transform("median")
    factor = 10 ** np.ceil(3 - np.log10(usual.fillna(1e-3).to_numpy())).clip(0, 22)
    numbers = table.select_dtypes("float").drop(columns=[*keys, "observed"], errors="ignore")
    factors = {name: 100 if name == "anomaly_score" else factor for name in numbers}
    return table.assign(**{name: (numbers[name] * own).round() / own + 0.0 for name, own in factors.items()})
