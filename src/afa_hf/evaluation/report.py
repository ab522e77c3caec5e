"""A backtest as HTML: `report_html` for any page that has the charts' script and style, or a file that stands alone.

Every name from the user's table reaches the page through `escape`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf.data.time.durations import count_of
from afa_hf.data.writing import atomic_path, check_writable
from afa_hf.errors import InputError
from afa_hf.evaluation.cases import BARE_MODEL, MODEL, RULES
from afa_hf.evaluation.report_charts import METHODS, coverage_by_step, error_by_step, past_forecasts
from afa_hf.evaluation.results import Backtest
from afa_hf.evaluation.verdict import absolute_errors, judge, rule_name
from afa_hf.metrics.scores import DECILES
from afa_hf.plots.chart import title_of
from afa_hf.plots.interactive import chart_html, whole_page

MAX_TARGETS, MAX_LARGEST, MAX_LOSSES = 8, 3, 25  # that are shown in detail


def check_report_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {path} is not named like one. End the name in .html.")
    check_writable(path)


def save_report(backtest: Backtest, path: str | Path) -> None:
    title = f"Backtest of {title_of(None, ', '.join(backtest.readings['target_name'].unique()))}"
    with atomic_path(path) as temporary:
        temporary.write_text(whole_page(title, report_html(backtest, title)), encoding="utf-8")


def report_html(backtest: Backtest, title: str = "") -> str:
    targets, scores = backtest.rows_by_target(), backtest.scores()
    parts = [f"<h1>{escape(title)}</h1>" if title else ""]
    for name, rows in targets.items():
        label = f"<b>{escape(name)}</b>: " if len(targets) > 1 else ""
        parts.append(f"<p class='afa-verdict'>{label}{escape(str(judge(backtest, rows)))}</p>")
    parts.append(_hint(_method(backtest)))
    for name, rows in list(targets.items())[:MAX_TARGETS]:
        parts.append(f"<h2 class='afa-target'>{escape(name)}</h2>" if len(targets) > 1 else "")
        parts += _target(backtest, rows, scores[scores["target_name"] == name])
    if len(targets) > MAX_TARGETS:
        parts.append(_hint(f"The details are those of the first {MAX_TARGETS} of {len(targets):,} targets."))
    return f"<article class='afa-report'>{''.join(parts)}</article>"


def _method(backtest: Backtest) -> str:
    readings, case = backtest.readings, backtest.cases[-1]
    first, last = (str(time).removesuffix(" 00:00:00") for time in readings["origin"].agg(["min", "max"]))
    step = case.series.profile.clock.describe(case.forecast.period or case.series.profile.spacing)
    return (
        f"The table was cut off at {first if first == last else f'past moments from {first} to {last}'}. From the "
        f"earlier readings alone the model made {count_of(len(backtest.cases), 'forecast')} of "
        f"{readings['series'].nunique():,} series, up to {count_of(readings['step'].max(), 'step')} of {step} ahead. "
        f"They are compared with {count_of(len(readings), 'reading' if case.forecast.period is None else 'total')}. "
        "The seasonal rule repeats, for each series, the season that turned out best, unless one was given."
    ) + " Covariates that are known ahead had their recorded values." * (BARE_MODEL in case.methods)


def _target(backtest: Backtest, rows: np.ndarray, scores: pd.DataFrame) -> list[str]:
    readings = backtest.readings.iloc[rows]
    errors = pd.DataFrame(absolute_errors(backtest, rows)).groupby(readings["series"].to_numpy()).mean()
    rules = errors[[rule for rule in RULES if rule in errors]]
    excess = (errors[MODEL] - rules.min(axis=1)).sort_values(ascending=False)
    losses = excess.index[excess > 1e-9 * errors[MODEL][excess.index]]
    cases = defaultdict(list)
    for series, number in readings[["series", "case"]].drop_duplicates().to_numpy().tolist():
        cases[series].append(backtest.cases[number])

    assert backtest.panel is not None
    records = {(one.id, one.name): one for one in backtest.panel.targets}
    largest = readings["observed"].abs().groupby(readings["series"]).mean().nlargest(MAX_LARGEST).index
    drawn = [cases[series] for series in dict.fromkeys([*largest, *losses[:1]])]
    which = f" These are the {len(largest)} largest series"
    which += ", and the one where a naive rule gains most." if len(losses) else "."
    lost = [
        [
            title_of(cases[series][0].series.id, cases[series][0].series.name),
            rule_name(rules.loc[series].idxmin(), cases[series][0].season),
            _number(errors.loc[series, MODEL]),
            _number(rules.loc[series].min()),
        ]
        for series in losses[:MAX_LOSSES]
    ]
    return [
        "<h3>Scores</h3>",
        _scores(scores),
        "<h3>Past forecasts, and what happened</h3>",
        _hint("Forecasts that would overlap are left out." + which * (len(drawn) < len(cases))),
        *(chart_html(past_forecasts(records[own[0].series.id, own[0].series.name], own)) for own in drawn),
        "<h3>Error by step</h3>",
        chart_html(error_by_step(backtest, rows)),
        "<h3>How well the bands hold</h3>",
        _bands(readings["observed"].to_numpy(), backtest.predictions[MODEL].deciles[rows]),
        chart_html(coverage_by_step(backtest, rows)),
        "<h3>Series on which a naive rule wins</h3>",
        f"<p>A naive rule had the lower error on {len(losses):,} of {len(errors):,} series."
        + f" These are the {MAX_LOSSES} where it gained most." * (len(losses) > MAX_LOSSES)
        + " With few origins, some of that is luck.</p>"
        if len(losses)
        else "<p>There are none.</p>",
        _table(["Series", "Best rule", "The model's mean error", "The rule's"], lost, words=2) if lost else "",
    ]


def _scores(scores: pd.DataFrame) -> str:
    rows = [
        [
            METHODS[row["method"]][0] + f" ({row['season']})" * bool(row["season"]),
            _number(row["mae"]),
            *(_percent(row[name], sign) for name, sign in (("wape", ""), ("bias", "+"), ("coverage_80", ""))),
        ]
        for row in scores.to_dict("records")
    ]
    return _table(["Method", "Mean absolute error", "WAPE", "Bias", "Inside the 80% band"], rows) + _hint(
        "WAPE is the summed error as a share of the summed readings. A bias above zero means too high a forecast."
    )


def _bands(observed: np.ndarray, deciles: np.ndarray) -> str:
    below, above = (observed[:, None] < deciles).mean(axis=0), (observed[:, None] > deciles).mean(axis=0)[::-1]
    rows = [
        [f"{1 - 2 * level:.0%}", *map(_percent, (1 - below[edge] - above[edge], below[edge], above[edge]))]
        for edge, level in enumerate(DECILES[:4])
    ]
    ties = np.mean(observed == deciles[:, 0])
    return _table(["Band", "Readings inside", "Below", "Above"], rows) + _hint(
        f"{ties:.0%} of the readings lie exactly on the lower edge, as zeros do. They count as inside."
    ) * bool(ties > 0.05)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> str:
    """The first `words` columns hold words, and the others numbers."""

    def line(tag: str, cells: Sequence[str]) -> str:
        kinds = [""] * words + [" class='afa-number'"] * (len(cells) - words)
        row = "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))
        return f"<tr>{row}</tr>"

    return (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def _hint(text: str) -> str:
    return f"<p class='afa-hint'>{escape(text)}</p>"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _percent(share: float, sign: str = "") -> str:
    return "-" if np.isnan(share) else f"{share:{sign}z.1%}"
