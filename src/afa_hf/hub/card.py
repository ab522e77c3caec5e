"""The model card of a saved checkpoint. Of the user's data it holds column names and summary scores, never rows."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afa_hf.hub import snippets

if TYPE_CHECKING:
    from afa_hf.model import AFAConfig

CARD = "README.md"
# Where the card goes in a folder whose README.md is the user's own.
SECOND_CARD = "MODEL_CARD.md"
MAX_SCORE_ROWS = 60

_SEAL = "<!-- Written by afa_hf, which replaces this file only while it is unedited. Checksum "
_FORECASTER_FIELDS = (
    *("target_names", "covariate_names", "prediction_length", "context_length", "season_length", "time_unit"),
    *("attention_type", "hidden_size", "num_hidden_layers", "num_attention_heads", "channel_mixing"),
)
_ESTIMATOR_FIELDS = ("target_names", "num_input_channels", "num_modes", "attention_type", "time_step", "time_unit")


@dataclass(frozen=True)
class TrainingReport:
    """What a run has to say in its card.

    Attributes:
        settings: how the model was trained.
        scores: a row for each target and method, baselines included.
        scores_note: our own Markdown on how the scores were measured, or on why there are none.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    scores: Sequence[Mapping[Any, Any]] = ()
    scores_note: str = "No scores were recorded when this checkpoint was saved."


def render_card(model: Any, checkpoint: str, report: TrainingReport | None = None) -> str:
    """The card of a forecaster or an estimator, with snippets that load it from `checkpoint`."""
    config, report = model.config, report or TrainingReport()
    is_estimator = hasattr(model, "smooth")
    facts = {name: getattr(config, name) for name in (_ESTIMATOR_FIELDS if is_estimator else _FORECASTER_FIELDS)}
    facts |= {"parameters": model.num_parameters(), "format_version": config.format_version}
    versions = ", ".join(f"{name} {version(name)}" for name in ("afa-hf", "transformers", "torch"))
    sections = [
        *(_estimator_opening(checkpoint) if is_estimator else _forecaster_opening(config, checkpoint)),
        "## Model",
        _settings_table(facts),
        "## Training",
        _settings_table(report.settings) or "No settings were recorded when this checkpoint was saved.",
        f"Saved with {versions}.",
        "## Scores",
        report.scores_note,
        _scores_table(report.scores),
    ]
    return _sealed("\n\n".join(filter(None, sections)) + "\n\n")


def retarget_card(card: str, checkpoint: str) -> str:
    """`card` with its snippets loading from `checkpoint`."""
    if _is_sealed(card):
        return _sealed(snippets.point_at(card.rpartition(_SEAL)[0], checkpoint))
    return snippets.point_at(card, checkpoint)


def is_generated(path: Path) -> bool:
    """Whether `path` is a card of ours that nobody has edited, so that nothing is lost by replacing it."""
    return path.is_file() and _is_sealed(path.read_text("utf-8", errors="replace"))


def _forecaster_opening(config: AFAConfig, checkpoint: str) -> list[str]:
    return [
        _metadata("time-series-forecasting", "probabilistic-forecasting"),
        "# Adaptive Filter Attention forecaster",
        "Quantile forecasts at any times, from readings that may be uneven, gappy or noisy. "
        "Before relying on it for other data, backtest it there with `afa evaluate`.",
        "## Use",
        "With the `afa_hf` package, pass it to `afa forecast FILE --model`, or:",
        _python(snippets.pipeline_snippet(config, checkpoint)),
        "With Transformers alone, which then runs the code in this folder:",
        _python(snippets.forecaster_snippet(checkpoint)),
    ]


def _estimator_opening(checkpoint: str) -> list[str]:
    return [
        _metadata("other", "state-estimation", "anomaly-detection"),
        "# Adaptive Filter Attention state estimator",
        "Recovers a signal from noisy, uneven readings with outliers. It holds the level, scale and dynamics of the "
        "readings that it was fitted to, so it suits only readings of the same process.",
        "## Use",
        "With the `afa_hf` package, pass it to `afa filter FILE --model`. "
        "Transformers alone can run the code in this folder:",
        _python(snippets.estimator_snippet(checkpoint)),
    ]


def _metadata(task: str, *tags: str) -> str:
    listed = ", ".join(("afa", "time-series", *tags))
    return f"---\nlibrary_name: transformers\npipeline_tag: {task}\ntags: [{listed}]\n---"


def _python(code: str) -> str:
    return f"```python\n{code}\n```"


def _settings_table(settings: Mapping[str, Any]) -> str:
    rows = [(name, value) for name, value in settings.items() if value is not None]
    return _table(("setting", "value"), rows) if rows else ""


def _scores_table(scores: Sequence[Mapping[Any, Any]]) -> str:
    if not scores:
        return ""
    table = _table(list(scores[0]), [row.values() for row in scores[:MAX_SCORE_ROWS]])
    hidden = len(scores) - MAX_SCORE_ROWS
    return f"{table}\n\n{hidden:,} more rows are left out." if hidden > 0 else table


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *(map(_cell, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return "-" if math.isnan(value) else f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
        case list() | tuple():
            return ", ".join(map(_cell, value))
    # Markdown interprets nothing inside a code span.
    return f"`{snippets.escape(str(value)) or ' '}`"


def _sealed(body: str) -> str:
    return f"{body}{_SEAL}{hashlib.sha256(body.encode()).hexdigest()[:16]} -->\n"


def _is_sealed(card: str) -> bool:
    return card == _sealed(card.rpartition(_SEAL)[0])
